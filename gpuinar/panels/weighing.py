"""The evidence of all the series for one candidate: a log Bayes factor, and who takes part.

Each series takes part with one chance, and the sizes of those that do scatter about one size. The factor
is a mean over chances from two series to all, and over sizes, so it serves a faint change in many and a
strong one in a few. A series that does not take part follows the shared wobble, or has an event of its own.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp

from gpuinar.panels.scan import Steps, Windows
from gpuinar.panels.sizes import best_form

_SIZES = 0.01 * 1.25 ** np.arange(33)  # of the log ratio, up to 13
_GRID = np.concatenate([-_SIZES, _SIZES])
_GENERIC = np.tile(np.minimum(_SIZES / 0.2, 1), 2) / (2 * np.minimum(_SIZES / 0.2, 1).sum())


def _priors() -> np.ndarray:
    """Shape (grid, priors): near each of some falls and rises; any fall; any rise; and last, any size."""
    centres = np.outer([-1, 1], 0.02 * 1.8 ** np.arange(11)).ravel()
    ratio = _GRID[:, None] / centres
    near, far = (
        (ratio > 0) * np.exp(-0.5 * (np.log(np.abs(ratio)) / 0.3) ** 2),
        (ratio > 0) * _GENERIC[:, None],
    )
    near, far = near / near.sum(axis=0), far / far.sum(axis=0)
    return np.column_stack([0.9 * near + 0.1 * far, far[:, [0, -1]], _GENERIC])


_PRIORS = _priors()


class Likelihood(NamedTuple):
    """Each series' log likelihood for a candidate."""

    at: Callable[[float], np.ndarray]  # of one log ratio
    cells: np.ndarray  # (series, grid), about each log ratio of the grid
    covered: np.ndarray  # whether the series says anything
    rises: np.ndarray  # whether its own estimate is above 0


class Verdict(NamedTuple):
    """``evidence`` has not yet paid for the candidate's place."""

    evidence: float
    probability: np.ndarray  # that each series takes part
    named: np.ndarray  # where that is likelier than not, and the series' own counts agree


def step_likelihood(steps: Steps) -> Likelihood:
    """For the steps of one place, with an entry a series."""

    def at(size: np.ndarray, width: np.ndarray) -> np.ndarray:
        def normal(score: np.ndarray, information: np.ndarray) -> np.ndarray:
            score, information = score[:, None], information[:, None]
            spread = 1 + information * width**2
            value = (score**2 * width**2 + 2 * score * size - information * size**2) / spread
            return (value - np.log(spread)) / 2

        exchanged = normal(steps.exchanged_score, steps.exchanged_information) + steps.bonus[:, None]
        return np.maximum(normal(steps.score, steps.information), exchanged)

    return Likelihood(
        lambda size: at(np.array([size]), np.zeros(1))[:, 0],
        at(_GRID, 0.12 * _GRID),
        steps.information + steps.exchanged_information > 0,
        best_form(steps)[0] > 0,
    )


def window_likelihood(windows: Windows) -> Likelihood:
    """For one window, with an entry a series: the negative binomial's."""
    excess, expected, kappa = (each.astype(float)[:, None] for each in windows[:3])

    def at(size: np.ndarray) -> np.ndarray:
        spread = np.log1p(kappa * expected * np.expm1(size) / (1 + kappa * expected))
        return (expected + excess) * size - (expected + excess + 1 / kappa) * spread

    return Likelihood(
        lambda size: at(np.array([size]))[:, 0], at(_GRID), windows.expected > 0, windows.excess > 0
    )


def weigh(likelihood: Likelihood, wobble: float, own_chance: np.ndarray) -> Verdict:
    """``wobble`` is the shared noise's variance here; ``own_chance`` is that of a series' own event."""
    covered, probability = likelihood.covered, np.zeros(len(likelihood.covered))
    if covered.sum() < 2:
        return Verdict(-np.inf, probability, probability > 0)
    cells, chance = likelihood.cells[covered], np.minimum(own_chance[covered], 0.5)
    top = cells.max(axis=1, keepdims=True)
    inside = top + np.log(np.exp(cells - top) @ _PRIORS + 1e-300)

    def outside(shift: float) -> np.ndarray:
        return np.logaddexp(np.log1p(-chance) + likelihood.at(shift)[covered], np.log(chance) + inside[:, -1])

    def cost(shift: float) -> float:
        return shift**2 / (2 * wobble)

    reach = 12 * np.sqrt(wobble)
    null = minimize_scalar(
        lambda shift: cost(shift) - outside(shift).sum(),
        bounds=(-reach, reach),
        method="bounded",
        options={"xatol": reach / 2000},
    )
    shifts = null.x * np.array([0, 0.3, 0.65, 1])
    rests = np.array([outside(shift) for shift in shifts])
    offsets = rests.sum(axis=1) - [cost(shift) for shift in shifts]
    factors = np.exp(np.clip(inside[None] - rests[:, :, None], -200, 200))  # (shifts, series, priors)
    shares = np.array([1, 0.7, *(0.45 / 2 ** np.arange(max(np.log2(0.45 * len(cells)), 0)))])
    table = np.array([np.log(1 - share + share * factors).sum(axis=1) for share in shares])
    table += (offsets - max(offsets.max(), -null.fun))[None, :, None]
    share, shift, prior = np.unravel_index(table.argmax(), table.shape)
    # An event of a series' own is no evidence for the date, but once the date is known it takes part.
    factor = np.exp(np.clip(inside[:, prior] - likelihood.at(shifts[shift])[covered], -200, 200))
    probability[covered] = shares[share] * factor / (1 - shares[share] + shares[share] * factor)
    named = probability > 0.5
    named[covered] &= factor > 1
    named &= np.where(likelihood.rises, _PRIORS[_GRID > 0, prior].any(), _PRIORS[_GRID < 0, prior].any())
    evidence = logsumexp(table.max(axis=1)) - np.log(len(shares) * _PRIORS.shape[1])
    return Verdict(float(evidence) if named.sum() > 1 else -np.inf, probability, named)
