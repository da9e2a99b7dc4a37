"""The batched Poisson quasi-maximum-likelihood fitter.

One kernel call works through a queue of segments of any lengths. A fixed number of lanes each run a
damped, constrained Newton iteration; a lane that converges takes the next segment, so none waits for
the slowest. Rows are read in tiles and only where a segment lies, so the cost is the total length.
The kernel knows a design matrix only as an intercept and further non-negative columns.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gpuinar.fitter.newton import newton_step, times
from gpuinar.model.criterion import ALPHA_CEILING, GAMMA_FLOOR
from gpuinar.model.loss import half_deviance
from gpuinar.model.table import DESIGN, KAPPA, OFFSET, RESPONSE, TILE

_MAX_EVALUATIONS = 100


class Queue(NamedTuple):
    """Segments to fit. Entries from ``size`` on are padding."""

    segments: Array  # (queue, 3): first row, row past the last, order
    theta: Array  # (queue, width): the starting point (gamma, alpha_1, ...)
    size: Array


class _Lanes(NamedTuple):
    entry: Array  # index into the queue, or its length when idle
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


def _tile_sums(data: Array, design: Array, inside: Array, theta: Array, level: Array, fisher: Array) -> Array:
    """Half-deviance, gradient and flattened Hessian of each tile, side by side.

    ``data`` has the table's columns before the design, and ``design`` ``(tiles, width, TILE)``.
    """
    counts, kappa, offset = data[:, RESPONSE], data[:, KAPPA], data[:, OFFSET]
    means = jnp.where(inside, offset + jnp.einsum("gpt,gp->gt", design, theta, precision="highest"), 1)
    inverse = 1 / (means * (1 + kappa * means))
    # Zero counts have no curvature; a trace of it keeps the Hessian of a sparse segment regular.
    # For kappa > 0 the true curvature can be negative, and this weight has its expectation.
    trace = 1e-6 * jnp.where(kappa > 0, inverse, (1 / level)[:, None])
    weight = jnp.where(fisher[:, None], 1, counts * inverse * (1 + kappa * means)) * inverse + trace
    weighted = design * jnp.where(inside, weight, 0)[:, None]
    residual = jnp.where(inside, (means - counts) * inverse, 0)
    loss = jnp.where(inside, half_deviance(counts, means, kappa), 0)
    # Matrix products pay off on a CPU only when they are wide.
    products = partial(jnp.einsum, "gpt,gt->gp", design, precision="highest")
    if design.shape[1] <= 2:
        hessian = [products(weighted[:, column]) for column in range(design.shape[1])]
    else:
        hessian = [jnp.einsum("gpt,gqt->gpq", weighted, design, precision="highest").reshape(len(design), -1)]
    deviance = jnp.matmul(loss, jnp.ones((TILE, 1), loss.dtype), precision="highest")
    return jnp.concatenate([deviance, products(residual), *hessian], axis=1)


def _evaluate(
    table: Array, segments: Array, theta: Array, level: Array, fisher: Array, page: int
) -> tuple[Array, Array, Array]:
    """Half-deviance, gradient and Hessian of each lane, summed over its tiles, ``page`` tiles at a time."""
    lanes, width = theta.shape
    start, stop = segments[:, 0], segments[:, 1]
    ends = jnp.cumsum((stop + TILE - 1) // TILE - start // TILE)
    shift = (stop + TILE - 1) // TILE - ends
    theta, level = theta.astype(table.dtype), level.astype(table.dtype)

    def add_page(index: Array, totals: Array) -> Array:
        item = index * page + jnp.arange(page)
        lane = jnp.minimum(jnp.sum(item[:, None] >= ends[None], axis=1), lanes - 1)
        tile = item + shift[lane]
        row = tile[:, None] * TILE + jnp.arange(TILE)[None]
        inside = (row >= start[lane, None]) & (row < stop[lane, None])

        def read(first: int, count: int) -> Array:
            return jax.vmap(lambda at: lax.dynamic_slice(table, (at, first, 0), (1, count, TILE))[0])(tile)

        sums = _tile_sums(
            read(0, DESIGN), read(DESIGN, width), inside, theta[lane], level[lane], fisher[lane]
        )
        # Tiles are added in order, so on a CPU a lane's sums do not depend on the other lanes.
        return totals.at[lane].add(
            sums.astype(totals.dtype), indices_are_sorted=True, mode="promise_in_bounds"
        )

    totals = lax.fori_loop(
        0, (ends[-1] + page - 1) // page, add_page, jnp.zeros((lanes, 1 + width + width**2))
    )
    return totals[:, 0], totals[:, 1 : 1 + width], totals[:, 1 + width :].reshape(lanes, width, width)


def _direction(
    theta: Array, gradient: Array, hessian: Array, used: Array, ridge: float
) -> tuple[Array, Array]:
    width = theta.shape[1]
    hessian = hessian + jnp.eye(width)[None] * (ridge * hessian + 1e-30)
    # Where a positive count rests on gamma alone, a step to the floor would take dozens to undo.
    gamma = theta[:, 0]
    floor = jnp.maximum(jnp.where(hessian[:, 0, 0] * gamma**2 > 0.5, 0.1 * gamma, 0), GAMMA_FLOOR)
    lowest = jnp.where(jnp.arange(width)[None] == 0, floor[:, None], 0) - theta
    return newton_step(gradient, hessian, lowest, ALPHA_CEILING - theta[:, 1:].sum(axis=1), used)


def _feasible(theta: Array) -> Array:
    """Remove the rounding errors that could cross a bound."""
    alpha = jnp.maximum(theta[:, 1:], 0)
    alpha *= ALPHA_CEILING / jnp.maximum(alpha.sum(axis=1, keepdims=True), ALPHA_CEILING)
    return jnp.concatenate([jnp.maximum(theta[:, :1], GAMMA_FLOOR), alpha], axis=1)


def _iterate(table: Array, queue: Queue, lanes: _Lanes, page: int) -> tuple[_Lanes, Array, Array]:
    """One trial point in every lane. Returns the lanes, which have finished, and their rows of output."""
    accuracy = _ACCURACY[table.dtype.name]
    busy = lanes.entry < queue.size
    segments = jnp.where(busy[:, None], queue.segments.at[lanes.entry].get(mode="clip"), 0)
    initial = queue.theta.at[lanes.entry].get(mode="clip")
    first = lanes.evaluations == 0
    trial = _feasible(jnp.where(first[:, None], initial, lanes.theta + lanes.step[:, None] * lanes.direction))
    # The first step uses the expected Hessian: from alpha = 0 that is constrained least squares.
    deviance, gradient, hessian = _evaluate(table, segments, trial, initial[:, 0] + 1e-3, first, page)

    noise = accuracy.rounding * deviance
    accepted = first | (deviance <= lanes.deviance + 1e-4 * lanes.step * lanes.slope + noise + 1e-7)
    used = (jnp.arange(trial.shape[1])[None] <= segments[:, 2:]) & (busy & accepted)[:, None]
    direction, solved = _direction(trial, gradient, hessian, used, accuracy.ridge)
    slope = jnp.sum(gradient * direction, axis=1)
    # Scoring converges linearly where Newton's method does quadratically, so it must come closer.
    decrement = accuracy.decrement * jnp.where(table[segments[:, 0] // TILE, KAPPA, 0] > 0, 0.02, 1)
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


def fit_queue(table: Array, queue: Queue, *, lanes: int, page: int) -> Array:
    """Fit every segment of the queue. Rows are summed in the table's precision, the rest in float64.

    Returns shape ``(queue, 2 + width)``: the half-deviance, 1 if the lane converged, and the parameters.
    """
    length, width = queue.theta.shape

    def advance(state: tuple[_Lanes, Array, Array]) -> tuple[_Lanes, Array, Array]:
        current, taken, output = state
        current, finished, rows = _iterate(table, queue, current, page)
        output = output.at[current.entry].set(rows, mode="drop")
        entry = jnp.where(finished, taken + jnp.cumsum(finished) - 1, current.entry)
        current = current._replace(entry=entry, evaluations=jnp.where(finished, 0, current.evaluations))
        return current, taken + finished.sum(), output

    vector, matrix = jnp.zeros(lanes), jnp.zeros((lanes, width))
    first = _Lanes(jnp.arange(lanes), matrix, vector, matrix, vector, vector, jnp.zeros(lanes, int))
    state = (first, jnp.array(lanes, int), jnp.zeros((length, 2 + width)))
    return lax.while_loop(lambda state: jnp.any(state[0].entry < queue.size), advance, state)[2]
