"""The batched quasi-maximum-likelihood fitter.

One loop works through a queue of segments of any lengths. A fixed number of lanes each run a damped,
constrained Newton iteration; a lane that converges takes the next segment, so none waits for the slowest.
A CPU has one lane.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gpuinar.common.loops import in_one_piece, with_part
from gpuinar.fitter.newton import nested_minima, newton_step, times
from gpuinar.fitter.queues import Crew, through
from gpuinar.fitter.queues import Queue as Queue
from gpuinar.fitter.sums import Point, evaluate
from gpuinar.model.criterion import ALPHA_CEILING, GAMMA_FLOOR
from gpuinar.model.table import KAPPA, TILE

_MAX_EVALUATIONS = 100


class _Lanes(NamedTuple):
    entry: Array  # index into the queue, past its size when idle
    theta: Array
    deviance: Array
    direction: Array
    slope: Array
    step: Array
    evaluations: Array


class _Accuracy(NamedTuple):
    decrement: float  # the loss is self-concordant, so the last step leaves an error below decrement**1.5
    rounding: float
    ridge: float


_ACCURACY = {"float64": _Accuracy(1e-4, 1e-13, 1e-14), "float32": _Accuracy(1e-3, 2e-6, 1e-6)}


def _quadratic(theta: Array, gradient: Array, hessian: Array, ridge: float) -> tuple[Array, ...]:
    """The arguments of ``newton_step``, but for the mask."""
    width = theta.shape[1]
    hessian = hessian + jnp.eye(width)[None] * (ridge * hessian + 1e-30)
    # Where a positive count rests on gamma alone, a step to the floor would take dozens to undo.
    gamma = theta[:, 0]
    floor = jnp.maximum(jnp.where(hessian[:, 0, 0] * gamma**2 > 0.5, 0.1 * gamma, 0), GAMMA_FLOOR)
    lowest = jnp.where(jnp.arange(width)[None] == 0, floor[:, None], 0) - theta
    return gradient, hessian, lowest, ALPHA_CEILING - theta[:, 1:].sum(axis=1)


def _feasible(theta: Array) -> Array:
    """Remove the rounding errors that could cross a bound."""
    is_lag = jnp.arange(theta.shape[1])[None] > 0
    alpha = jnp.where(is_lag, jnp.maximum(theta, 0), 0)
    alpha *= ALPHA_CEILING / jnp.maximum(alpha.sum(axis=1, keepdims=True), ALPHA_CEILING)
    return jnp.where(is_lag, alpha, jnp.maximum(theta, GAMMA_FLOOR))


def _read(queue: Queue, entry: Array) -> tuple[Array, ...]:
    """The start, stop, order, parameters and level of these entries. Padding has no rows."""
    segments, theta, level = (field.at[entry].get(mode="clip") for field in queue[:3])
    return *jnp.where((entry < queue.size)[:, None], segments, 0).T, theta, level


def _iterate(
    tiles: Array, queue: Queue, lanes: _Lanes, leniency: Array, crew: Crew
) -> tuple[_Lanes, Array, Array]:
    """One trial point in every lane. Returns the lanes, which have finished, and their rows of output."""
    accuracy = _ACCURACY[tiles.dtype.name]
    busy, first = lanes.entry < queue.size, lanes.evaluations == 0
    start, stop, order, initial, level = _read(queue, lanes.entry)
    trial = _feasible(jnp.where(first[:, None], initial, lanes.theta + lanes.step[:, None] * lanes.direction))
    # The first step uses the expected Hessian: from alpha = 0 that is constrained least squares.
    deviance, gradient, hessian = evaluate(tiles, Point(start, stop, order, trial, level, first), crew)

    noise = accuracy.rounding * deviance
    accepted = first | (deviance <= lanes.deviance + 1e-4 * lanes.step * lanes.slope + noise + 1e-7)
    used = (jnp.arange(trial.shape[1])[None] <= order[:, None]) & (busy & accepted)[:, None]
    direction, solved = newton_step(*_quadratic(trial, gradient, hessian, accuracy.ridge), used)  # type: ignore[call-arg]
    slope = jnp.sum(gradient * direction, axis=1)
    # Scoring converges linearly where Newton's method does quadratically, so it must come closer.
    decrement = accuracy.decrement * leniency.at[lanes.entry].get(mode="clip")
    decrement *= jnp.where(tiles[start // TILE, KAPPA, 0] > 0, 0.02, 1)
    converged = accepted & solved & ~first & (jnp.abs(slope) < decrement + 10 * noise)

    lanes = _Lanes(
        lanes.entry,
        jnp.where(accepted[:, None], trial, lanes.theta),
        jnp.where(accepted, deviance, lanes.deviance),
        jnp.where(accepted[:, None], direction, lanes.direction),
        jnp.where(accepted, slope, lanes.slope),
        jnp.where(accepted, 1, 0.5 * lanes.step),
        lanes.evaluations + 1,
    )
    # A converged lane takes its last step on trust, which saves a pass over its rows.
    gain = slope + jnp.sum(times(hessian, direction) * direction, axis=1) / 2
    theta = _feasible(lanes.theta + jnp.where(converged[:, None], direction, 0))
    summary = jnp.stack([lanes.deviance + jnp.where(converged, gain, 0), converged], axis=1)
    finished = ~busy | converged | (lanes.evaluations >= _MAX_EVALUATIONS)
    return lanes, finished, jnp.concatenate([summary, theta], axis=1)


def _written(output: Array, entry: Array, rows: Array, page: int) -> Array:
    return output.at[entry].set(rows, mode="drop") if page > 1 else with_part(output, rows[0], entry[0])


def fit_queue(tiles: Array, queue: Queue, *, lanes: int, page: int, leniency: Any = 1.0) -> Array:
    """Fit every segment of the queue. Rows are summed in the table's precision, the rest in float64.

    Returns shape ``(queue, 2 + width)``: the half-deviance, 1 if the lane converged, and the parameters.
    ``leniency`` multiplies the last gain that counts as convergence.
    """
    return through(_fit_all, tiles, queue, leniency, Crew(lanes, page))


def _fit_all(tiles: Array, queue: Queue, leniency: Array, crew: Crew) -> Array:
    (length, width), (lanes, page, _) = queue.theta.shape, crew

    def advance(state: tuple[_Lanes, Array, Array]) -> tuple[_Lanes, Array, Array]:
        current, taken, output = state
        current, finished, rows = _iterate(tiles, queue, current, leniency, crew)
        output = _written(output, current.entry, rows, page)
        entry = jnp.where(finished, taken + jnp.cumsum(finished) - 1, current.entry)
        current = current._replace(entry=entry, evaluations=jnp.where(finished, 0, current.evaluations))
        return current, taken + finished.sum(), output

    def run() -> Array:
        vector, matrix = jnp.zeros(lanes), jnp.zeros((lanes, width))
        first = _Lanes(jnp.arange(lanes), matrix, vector, matrix, vector, vector, jnp.zeros(lanes, int))
        state = (first, jnp.array(lanes, int), jnp.zeros((length, 2 + width)))
        return lax.while_loop(lambda state: jnp.any(state[0].entry < queue.size), advance, state)[2]

    return in_one_piece(run, unless=page > 1)


def screen_queue(tiles: Array, queue: Queue, fisher: Array, *, lanes: int, page: int) -> Array:
    """A score test of every order up to each entry's, from one pass over its rows at ``theta``.

    Returns shape ``(queue, width)``: the half-deviance that a quadratic predicts, plus a constant a segment.
    With ``fisher`` it has the expected Hessian, and errs towards too large a gain where counts are sparse.
    """
    return through(_screen_all, tiles, queue, fisher, Crew(lanes, page))


def _screen_all(tiles: Array, queue: Queue, fisher: Array, crew: Crew) -> Array:
    (length, width), (lanes, page, _) = queue.theta.shape, crew

    def screen(turn: Array, output: Array) -> Array:
        entry = turn * lanes + jnp.arange(lanes)
        start, stop, order, theta, level = _read(queue, entry)
        _, gradient, hessian = evaluate(
            tiles, Point(start, stop, order, theta, level, fisher.at[entry].get(mode="clip")), crew
        )
        used = (jnp.arange(width)[None] <= order[:, None]) & (stop > start)[:, None]
        problem = _quadratic(theta, gradient, hessian, _ACCURACY[tiles.dtype.name].ridge)
        return _written(output, entry, nested_minima(*problem, used), page)  # type: ignore[call-arg]

    turns, blank = (queue.size + lanes - 1) // lanes, jnp.zeros((length, width))
    return in_one_piece(lambda: lax.fori_loop(0, turns, screen, blank), unless=page > 1)
