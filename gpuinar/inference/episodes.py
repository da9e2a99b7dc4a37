"""Stretches in which the counts lie far from the drawn level, whatever the lags and the spikes make of them."""

from typing import NamedTuple

import numpy as np

from gpuinar.inference.fitted import FittedModel

# An episode is sought at this many times the level, or as many times less. Half of that breaks even.
_RATIO = 4.0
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
    """The clearest surge or slump: one that strays, if there is any."""
    series, found = model.series, []
    positions = np.flatnonzero(series.counts >= 0)
    counts, level = series.counts[positions], model.level[positions].clip(1e-9)
    lags = min(model.lengths @ model.persistence / series.n, 0.99)
    least = _CLEAR * np.log(series.n) * min((1 + lags) / (1 - lags), _MOST_ECHO) * model.dispersion
    is_row = np.ones(len(series.counts), bool)
    is_row[series.spikes] = False
    for ratio in (_RATIO, 1 / _RATIO):
        gains = counts * np.log(ratio) - (ratio - 1) * level
        if kappa := series.kappa:
            gains = counts * np.log(ratio) - (counts + 1 / kappa) * np.log1p(kappa * (ratio - 1) * level / (1 + kappa * level))
        for strays in (True, False)[: 1 + bool(series.spikes.size)]:
            totals = np.append(0, np.cumsum(gains * is_row[positions] if strays else gains))
            stop = int((rises := totals - np.minimum.accumulate(totals)).argmax())
            if rises[stop] > least and stop - (first := stop - int(totals[stop::-1].argmin())) > 1 + strays:
                sums = float(counts[first:stop].sum()), float(level[first:stop].sum())
                found.append((strays, rises[stop], Episode(int(positions[first]), int(positions[stop - 1]), *sums, strays)))
    return max(found)[2] if found else None
