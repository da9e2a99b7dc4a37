"""A whole "ga" run at n=1000, under the paper's criterion."""

import time

import numpy as np
from harness import start, table, timed

import gpuinar


def one_run(seed: int, device: str | None) -> tuple[float, ...]:
    counts, begun = gpuinar.simulate("anneal", 1000, seed=seed).counts, time.process_time()
    result, seconds = timed(gpuinar.fit, counts, method="ga", dispersion=1, device=device, progress=False)
    search = result.search
    return seconds, time.process_time() - begun, len(search.history) - 1, search.fits, search.round_trips


def main() -> None:
    args = start(__doc__, runs=5)
    one_run(0, args.device)  # compiles
    mean = np.mean([one_run(seed + 1, args.device) for seed in range(args.runs)], axis=0)
    table(
        ("Seconds", "CPU seconds", "Generations", "Segments fitted", "Waits for the device"),
        [(*(f"{x:.2f}" for x in mean[:2]), *(f"{x:,.0f}" for x in mean[2:]))],
    )


if __name__ == "__main__":
    main()
