"""A scenario's baseline and spikes at one length and seed. All replicates share the baseline."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gpuinar.common.errors import OptionError
from gpuinar.simulation.scenarios import LARGEST_MEAN, Scenario
from gpuinar.simulation.terms import Exposure, leading

if TYPE_CHECKING:
    import pandas as pd

_COVARIATES, _SPIKES = 0, 1  # Their streams of random numbers.
_SMALLEST = 1e-100


class Baseline(NamedTuple):
    """Each array has shape ``(n,)``."""

    values: np.ndarray
    exposure: np.ndarray | None
    covariates: dict[str, np.ndarray]
    spike_means: dict[int, float]  # by position, in order

    def covariate_frame(self) -> "pd.DataFrame | None":
        """The covariates as ``fit`` takes them."""
        if not self.covariates:
            return None
        import pandas as pd

        return pd.DataFrame(self.covariates)


def baseline_of(scenario: Scenario, n: int, seed: int) -> Baseline:
    """The terms of ``scenario``, or an ``OptionError`` if they do not suit a series of ``n``."""
    bounds = np.array([0, *scenario.change_points_at(n)])
    exposure = _exposure(scenario.exposure, n)
    covariates = {
        covariate.name: covariate.at(n, _generator(seed, _COVARIATES, place))
        for place, covariate in enumerate(scenario.covariates)
    }
    values = np.broadcast_to(1.0, n) if exposure is None else exposure
    with np.errstate(over="ignore", invalid="ignore"):
        if scenario.trend or covariates:
            logs = sum(np.log(term.ratio) * covariates[term.name] for term in scenario.covariates)
            values = values * np.exp(logs + scenario.trend * np.arange(n))
        for season in scenario.seasons:
            values = values * season.at(n)
        levels = np.array([regime.mean for regime in scenario.regimes])
        grown = values if scenario.slopes is None else values * scenario.growth_at(n)
        spike_means = {
            at: spike.ratio * grown[at] * levels[np.searchsorted(bounds, at, side="right") - 1]
            for spike in scenario.spikes
            for at in spike.at(n)
        }
        largest = np.max([*(np.maximum.reduceat(grown, bounds) * levels), *spike_means.values()])
    if not (grown.min() >= _SMALLEST and largest <= LARGEST_MEAN):
        raise OptionError(
            f"At n={n}, scenario {scenario.name!r} has a baseline as low as {grown.min():.3g} and a mean as "
            f"high as {largest:.3g}. Keep them within 1e-100 and 1e12; a trend or slope is for each step."
        )
    return Baseline(values, exposure, covariates, dict(sorted(spike_means.items())))


def lay_spikes(counts: np.ndarray, baseline: Baseline, replicates: range, seed: int) -> None:
    """Overwrite the spikes' positions in ``counts``, of shape ``(len(replicates), n)``."""
    if baseline.spike_means:
        positions, means = list(baseline.spike_means), list(baseline.spike_means.values())
        for row, replicate in zip(counts, replicates, strict=True):
            row[positions] = _generator(seed, _SPIKES, replicate).poisson(means)


def _exposure(given: Exposure | Sequence[float] | None, n: int) -> np.ndarray | None:
    if given is None:
        return None
    return given.at(n) if isinstance(given, Exposure) else leading("exposure", given, n)


def _generator(seed: int, *stream: int) -> np.random.RandomState:
    # NumPy keeps this generator's draws the same in every version, which a resumed study relies on.
    return np.random.RandomState(np.random.MT19937(np.random.SeedSequence(seed, spawn_key=stream)))
