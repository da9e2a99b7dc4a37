"""The kernel: for one series, the evidence for a step at every place, and for an outbreak in every window.

Steps are tested in a weighted regression, linear about the series' own fit, whose columns are its terms and
its pieces (steps and bends). The score at every place then comes from reversed cumulative sums. The own fit
may have found a shared step already, at a rough date or as a slope, so each place is also tested in
exchange for one piece.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from gpuinar.common.linear import inverse_root

LENGTHS = np.array([1, 2, 3, 4, 5, 6, 8, 10, 13, 16])  # of a window
FEWEST_ROWS = 5  # on either side of a step
NEAR = 2  # A series' sharp step may lie this far from the shared date.
_SURE = 50.0  # a squared z that no chance gives
_NEAR_COST = np.log(4 * NEAR)


class Working(NamedTuple):
    """One series on the panel's calendar, which is padded to ``rows``."""

    counts: Any  # (rows,), 0 where not seen
    baseline: Any  # (rows,), 0 where not seen
    log_course: Any  # (rows,), held level beyond the series' ends
    weights: Any  # (rows,): the information of a row about a lasting change; 0 at spikes too
    dependence: Any  # (rows,): the sum of the lags' coefficients
    terms: Any  # (rows, columns), padded with zeros
    starts: Any  # (pieces,), padded with ``rows``
    is_bend: Any  # (pieces,)
    is_own: Any  # (pieces,): whether a shared change may take its place
    dispersion: Any
    kappa: Any
    rate: Any  # how many events of its own such a series has
    length: Any  # of the panel


class Steps(NamedTuple):
    """By place, where place 0 stands for a slope throughout. A size is its score over its information."""

    score: Any
    information: Any
    exchanged_score: Any  # the same, without the best piece to give up
    exchanged_information: Any
    bonus: Any  # that piece's cost, less the likelihood that goes with it
    piece: Any


class Windows(NamedTuple):
    """By length and start, in counts scaled so that their variance is ``mean * (1 + kappa * mean)``."""

    excess: Any
    expected: Any
    kappa: Any
    gain: Any  # the log likelihood ratio


class Scan(NamedTuple):
    steps: Steps
    windows: Windows
    residuals: Any


def scan(data: Working) -> Scan:
    time = jnp.arange(len(data.counts))
    since = (time[:, None] - data.starts[None, :]) / data.length
    pieces = jnp.where(since >= 0, jnp.where(data.is_bend[None, :], since, 1.0), 0.0)
    columns = jnp.concatenate([pieces, data.terms], axis=1)
    weighted = data.weights[:, None] * columns
    gram = weighted.T @ columns
    ridge = 1e-10 * jnp.diag(gram) + 1e-8
    root = inverse_root(gram + jnp.diag(ridge), ridge)
    inverse = root.T @ root
    mean = data.baseline * jnp.exp(data.log_course)
    response = data.log_course + (data.counts - mean) / jnp.where(mean > 0, mean, 1.0)
    centre = jnp.sum(data.weights * response) / jnp.maximum(jnp.sum(data.weights), 1e-300)
    coefficients = inverse @ (weighted.T @ (response - centre))
    residuals = data.weights * (response - centre - columns @ coefficients)
    # A piece with few counts has no reliable line, so the level stays near the series' own.
    moved = centre + pieces @ coefficients[: len(data.starts)] - data.log_course
    level = jnp.exp(data.log_course + jnp.clip(moved, -0.5, 0.5))
    return Scan(_steps(data, weighted, inverse, coefficients, residuals), _windows(data, level), residuals)


def _steps(data: Working, weighted: Array, inverse: Array, coefficients: Array, residuals: Array) -> Steps:
    time, count = jnp.arange(len(residuals)), len(data.starts)
    ramp = time / data.length

    def tails(values: Array, power: int = 1) -> Array:
        return jnp.cumsum(values[::-1], axis=0)[::-1].at[0].set(ramp**power @ values)

    crossed, after = tails(weighted), jnp.cumsum((data.weights > 0)[::-1])[::-1]
    explained = crossed @ inverse
    has_room = ((after >= FEWEST_ROWS) & (after[0] - after >= FEWEST_ROWS)) | (time == 0)
    information = tails(data.weights, 2) - jnp.sum(explained * crossed, axis=1)
    least = 1e-7 * jnp.sum(data.weights) + 1e-6  # Less is what the ridge leaves of a column already there.
    is_new = has_room & (information > least)
    score, information = jnp.where(is_new, tails(residuals), 0.0), jnp.where(is_new, information, 0.0)

    size, variance = coefficients[None, :count], jnp.diag(inverse)[None, :count]
    # A regression underrates a huge step, as to or from nothing, on whose low side the rows weigh little.
    is_huge = (jnp.abs(size) > 2) & ~data.is_bend[None, :]
    trusted = jnp.where(is_huge, jnp.minimum(variance, size**2 / _SURE), variance)
    squared = size**2 / trusted
    # An own piece pays for its size, and for its place as closely as that is known. A first slope has none.
    places = jnp.where(data.starts[None, :] > 0, jnp.maximum(1 / (1 / data.length + 2 / (squared + 1)), 1), 1)
    bonus = jnp.log(places / data.rate) + jnp.log(4 * jnp.sqrt(squared + 1)) - squared / 2
    exact = (
        score[:, None] + explained[:, :count] * size / variance,
        information[:, None] + explained[:, :count] ** 2 / variance,
        bonus,
    )
    distance = jnp.abs(time[:, None] - data.starts[None, :])
    is_near = (distance <= NEAR) & ~data.is_bend[None, :]
    kept = (size / trusted, 1 / trusted, bonus - _NEAR_COST * (distance > 0))

    def gain(score: Array, information: Array, bonus: Array) -> Array:
        return score**2 / (2 * information + 1e-300) + bonus

    stays = is_near & (gain(*kept) > gain(*exact))
    options = [jnp.where(stays, near, far) for near, far in zip(kept, exact, strict=True)]
    is_open = data.is_own[None, :] & has_room[:, None] & (options[1] > least)
    piece = jnp.argmax(jnp.where(is_open, gain(*options), -jnp.inf), axis=1)
    chosen = [
        jnp.where(is_open.any(axis=1), jnp.take_along_axis(option, piece[:, None], axis=1)[:, 0], blank)
        for option, blank in zip(options, (0.0, 0.0, -1e300), strict=True)
    ]
    return Steps(score, information, chosen[0], chosen[1], chosen[2], piece)


def _windows(data: Working, level: Array) -> Windows:
    """Spikes count, and a window is measured from the levels on its two sides, not from a piece within."""
    rows = len(level)
    starts, lengths = jnp.arange(rows)[None, :], LENGTHS[:, None]

    def sums(values: Array) -> Array:
        running = jnp.concatenate([jnp.zeros(1), jnp.cumsum(values)])
        return running[jnp.minimum(starts + lengths, rows)] - running[starts]

    observed, baseline, seen = sums(data.counts), sums(data.baseline), sums(1.0 * (data.baseline > 0))
    before = level[jnp.maximum(starts - NEAR - 1, 0)]
    after = level[jnp.minimum(starts + lengths + NEAR, data.length - 1)]
    expected = jnp.clip(
        observed, baseline * jnp.minimum(before, after), baseline * jnp.maximum(before, after)
    )
    # The variance of a sum of rows that depend on each other, as for a first-order autoregression.
    rho, span = data.dependence[None, :], jnp.maximum(seen, 1)
    inflation = (1 + rho) / (1 - rho) - 2 * rho * (1 - rho**span) / (span * (1 - rho) ** 2)
    scale = data.dispersion * inflation / (1 - rho**2)
    observed, expected = (jnp.where(seen > 0, each / scale, 0.0) for each in (observed, expected))
    kappa = jnp.maximum(data.kappa * scale / span, 1e-14)
    ratio = jnp.where(observed > 0, observed / jnp.maximum(expected, 1e-300), 1.0)
    spread = jnp.log1p(kappa * (observed - expected) / (1 + kappa * expected))
    gain = observed * jnp.log(ratio) - (observed + 1 / kappa) * spread
    return Windows(*(each.astype(jnp.float32) for each in (observed - expected, expected, kappa, gain)))
