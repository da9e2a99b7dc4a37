"""Stretches in which the counts lie far from the drawn level, whatever the lags make of them."""

from typing import NamedTuple

import numpy as np

from gpuinar.inference.fitted import FittedModel

# An episode is sought at this many times the level, or as many times less. Half of that breaks even.
_RATIO = 4.0
# Strong lags make milder ones by themselves.
_LEAST_RATIO = 3.0
# Its gain must be so many times log n, and more under lags, up to this factor.
_CLEAR, _MOST_ECHO = 3.0, 4.0


class Episode(NamedTuple):
    """From ``first`` to ``last`` inclusive, in positions."""

    first: int
    last: int
    observed: float
    expected: float
    strays: bool  # it is clear without its spikes, so the model has no account of it


def find_episode(model: FittedModel) -> Episode | None:
    """The clearest surge, or else slump: one that strays, if there is any."""
    series, found = model.series, []
    positions = np.flatnonzero(series.counts >= 0)
    counts, level = series.counts[positions], model.level[positions].clip(1e-9)
    lags = min(model.lengths @ model.persistence / series.n, 0.99)
    least = _CLEAR * np.log(series.n) * min((1 + lags) / (1 - lags), _MOST_ECHO)
    least *= max(model.dispersion, float(np.mean(model.residuals**2)))
    is_row = np.ones(len(series.counts), bool)
    is_row[series.spikes] = False

    def best(ratio: float, counted: np.ndarray | bool) -> tuple[float, slice]:
        step = (ratio - 1) * level
        if kappa := series.kappa:
            step = (counts + 1 / kappa) * np.log1p(kappa * step / (1 + kappa * level))
        totals = np.append(0, np.cumsum((counts * np.log(ratio) - step) * counted))
        stop = int((rises := totals - np.minimum.accumulate(totals)).argmax())
        return rises[stop], slice(stop - int(totals[stop::-1].argmin()), stop)

    for ratio in (_RATIO, 1 / _RATIO):
        for strays in (True, False)[: 1 + bool(series.spikes.size)]:
            gain, rows = best(ratio, counted := is_row[positions] if strays else True)
            size = counts[rows].sum() / max(level[rows].sum(), 1e-9)
            if (
                not 1 / _LEAST_RATIO < size < _LEAST_RATIO
                and gain > least
                and rows.stop - rows.start > 1 + strays
            ):
                if ratio > 1 and not strays:  # A towering surge is sought again at its own height.
                    rows = best(
                        max(counts[rows] ** 2 @ (1 / level[rows]) / counts[rows].sum(), ratio), counted
                    )[1]
                ends, sums = (
                    positions[[rows.start, rows.stop - 1]].tolist(),
                    (counts[rows].sum(), level[rows].sum()),
                )
                found.append(
                    (strays, ratio > 1, Episode(ends[0], ends[1], float(sums[0]), float(sums[1]), strays))
                )
    return max(found)[2] if found else None
