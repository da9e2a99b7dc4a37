"""The exact search on the paper's scenarios at dispersion 1: share of segments fitted, time and memory.

Then penQLIK with the slope heuristic, in one batch, as a study runs it.
"""

import numpy as np
from harness import in_fresh_process, report_to_parent, start, table, timed
from workloads import paper_series

import gpuinar
from gpuinar.model.criterion import MIN_SPANS
from gpuinar.questions.fit import penqlik_many


def admissible(n: int) -> int:
    """The (start, stop, order) triples that some segmentation with orders 1 to 20 can hold."""
    starts = np.append(0, np.arange(10, n - 9))
    return sum(
        int(np.sum(np.maximum(n - 10 - (starts + span) + 1, 0) + (starts + span <= n)))
        for span in MIN_SPANS[1:]
    )


def penqlik_row(n: int, order: int, device: str | None) -> tuple[int, int, int, str]:
    series = [counts for counts, _ in paper_series(28, n)]
    penqlik_many(series, order=order, device=device)
    _, seconds = timed(penqlik_many, series, order=order, device=device)
    return n, order, len(series), f"{1000 * seconds / len(series):.0f}"


def main() -> None:
    args = start(__doc__)
    if args.child:
        n = int(args.child)
        series = [counts for counts, _ in paper_series(7, n)][:: 1 if n <= 1000 else 3]
        options = {"method": "exact", "dispersion": 1, "device": args.device, "progress": False}
        gpuinar.fit(series[0], **options)
        runs = [timed(gpuinar.fit, counts, **options) for counts in series]
        shares = [result.search.fits / admissible(n) for result, _ in runs]
        return report_to_parent(shares=shares, seconds=np.mean([seconds for _, seconds in runs]))
    runs = ((n, in_fresh_process(args, str(n))) for n in (500, 1000, 5000))
    rows = (
        (
            n,
            len(r["shares"]),
            f"{np.mean(r['shares']):.2%}",
            f"{max(r['shares']):.2%}",
            f"{r['seconds']:.2f}",
            f"{r['memory']:.2f}",
        )
        for n, r in runs
    )
    table(("n", "Series", "Share fitted, mean", "Share fitted, most", "Mean seconds", "Peak GB"), rows)
    batches = (penqlik_row(n, order, args.device) for n, order in ((100, 1), (1000, 1), (1000, 6)))
    table(("n", "penQLIK's order", "Series", "Milliseconds a series"), batches)


if __name__ == "__main__":
    main()
