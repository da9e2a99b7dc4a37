"""Default fits beside fastcpd AR, and the host's share of a batch."""

import cProfile
import os
import pstats
from collections.abc import Iterator
from functools import partial
from typing import Any
from unittest.mock import patch

import jax
import numpy as np
from harness import in_fresh_process, report_to_parent, start, table, timed
from peers import fastcpd_ar
from workloads import paper_series

import gpuinar

TURNS = 3


def counts_of(count: int, n: int) -> list[np.ndarray]:
    return [counts for counts, _ in paper_series(count, n)]


def beside_fastcpd(device: str | None) -> Iterator[tuple]:
    """The two take turns, so that a drift in the machine's speed favours neither."""
    options: dict[str, Any] = {"device": device, "progress": False}
    one_by_one = lambda series: [gpuinar.fit(counts, **options) for counts in series]  # noqa: E731
    many = partial(gpuinar.fit_many, **options)
    for label, ours, series in (
        ("`fit`, n=1000", one_by_one, counts_of(42, 1000)),
        ("`fit_many`, 256 series of 1000", many, counts_of(256, 1000)),
        ("`fit_many`, 1,024 series of 100", many, counts_of(1024, 100)),
    ):
        sample = series[: len(series) if len(series[0]) < 1000 else 42]
        theirs = lambda sample=sample: [fastcpd_ar(counts) for counts in sample]  # noqa: E731
        ours(sample), fastcpd_ar(sample[0])
        turns = [(timed(ours, series)[1] / len(series), timed(theirs)[1] / len(sample)) for _ in range(TURNS)]
        own, unit = 1e3 * np.median(turns, axis=0)
        yield label, f"{own:.1f}", f"{unit:.1f}", f"{own / unit:.2f}"


def host_work(device: str | None) -> dict[str, float]:
    """Calls and the share of time outside kernels. On one core no thread is used, so all is seen."""
    from gpuinar.engine import launch

    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    series, inside, compiled = counts_of(256, 1000), [], launch.executable

    def timed_executable(program: Any) -> Any:
        kernel = compiled(program)

        def run(*arguments: Any) -> Any:
            outputs, seconds = timed(lambda: jax.block_until_ready(kernel(*arguments)))
            inside.append(seconds)
            return outputs

        return run

    batch = partial(gpuinar.fit_many, series, device=device, progress=False)
    with patch.object(launch, "executable", timed_executable):
        batch()
        profile = cProfile.Profile()
        profile.runcall(batch)
        inside.clear()
        seconds = timed(batch)[1]
    return {"calls": pstats.Stats(profile).total_calls / len(series), "share": 1 - sum(inside) / seconds}


def main() -> None:
    args = start(__doc__, ("fastcpd", "host"))
    if args.child:
        return report_to_parent(**host_work(args.device))
    if "fastcpd" in args.only:
        table(("Work", "ms a series", "fastcpd AR", "Ratio"), beside_fastcpd(args.device))
    if "host" in args.only and hasattr(os, "sched_setaffinity"):
        work = in_fresh_process(args, "host")
        row = ("`fit_many`, 256 series of 1000", f"{work['calls']:,.0f}", f"{work['share']:.1%}")
        table(("Work", "Python and NumPy calls a series", "Host's share of the time"), [row])


if __name__ == "__main__":
    main()
