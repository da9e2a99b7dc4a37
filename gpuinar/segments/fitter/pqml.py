"""The batched quasi-maximum-likelihood fitter, for segments of any orders.

One loop works through a queue of segments of any lengths. A fixed number of lanes each run a damped,
constrained Newton iteration; a lane that converges takes the next segment, so none waits for the slowest.
A CPU has one lane.
"""

from collections.abc import Sequence
from typing import Any, Generic, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gpuinar.common import CPU, Hardware
from gpuinar.common.loops import batch_total, in_one_piece, with_part
from gpuinar.model import ALPHA_CEILING, GAMMA_FLOOR, KAPPA, TILE, WIDTH, Tiled
from gpuinar.segments.fitter.newton import nested_minima, newton_step, times
from gpuinar.segments.fitter.sums import Either, LaneLayout, Point, Queue, evaluate, through
from gpuinar.segments.fitter.sums import positions as positions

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
    tiles: Array, queue: Queue, lanes: _Lanes, leniency: Array, layout: LaneLayout
) -> tuple[_Lanes, Array, Array]:
    """One trial point in every lane. Returns the lanes, which have finished, and their rows of output."""
    accuracy = _ACCURACY[tiles.dtype.name]
    busy, first = lanes.entry < queue.size, lanes.evaluations == 0
    start, stop, order, initial, level = _read(queue, lanes.entry)
    trial = _feasible(jnp.where(first[:, None], initial, lanes.theta + lanes.step[:, None] * lanes.direction))
    # The first step uses the expected Hessian: from alpha = 0 that is constrained least squares.
    deviance, gradient, hessian = evaluate(tiles, Point(start, stop, order, trial, level, first), layout)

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
    return through(_fit_all, tiles, queue, leniency, LaneLayout(lanes, page))


def _fit_all(tiles: Array, queue: Queue, leniency: Array, layout: LaneLayout) -> Array:
    length, width = queue.theta.shape
    lanes, page, _ = layout

    def advance(state: tuple[_Lanes, Array, Array]) -> tuple[_Lanes, Array, Array]:
        current, taken, output = state
        current, finished, rows = _iterate(tiles, queue, current, leniency, layout)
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
    return through(_screen_all, tiles, queue, fisher, LaneLayout(lanes, page))


def _screen_all(tiles: Array, queue: Queue, fisher: Array, layout: LaneLayout) -> Array:
    length, width = queue.theta.shape
    lanes, page, _ = layout

    def screen(turn: Array, output: Array) -> Array:
        entry = turn * lanes + jnp.arange(lanes)
        start, stop, order, theta, level = _read(queue, entry)
        point = Point(start, stop, order, theta, level, fisher.at[entry].get(mode="clip"))
        _, gradient, hessian = evaluate(tiles, point, layout)
        used = (jnp.arange(width)[None] <= order[:, None]) & (stop > start)[:, None]
        problem = _quadratic(theta, gradient, hessian, _ACCURACY[tiles.dtype.name].ridge)
        return _written(output, entry, nested_minima(*problem, used), page)  # type: ignore[call-arg]

    turns, blank = (queue.size + lanes - 1) // lanes, jnp.zeros((length, width))
    return in_one_piece(lambda: lax.fori_loop(0, turns, screen, blank), unless=page > 1)


# An accelerator's lanes, and tiles a page, for each of ``Hardware.lanes``. Hessians cost the width squared.
SHAPES = {5: (32, 32), 12: (16, 32), WIDTH: (8, 16)}
# Every width compiles a loop of its own.
_WIDTHS = (5, WIDTH)
_FEW_PAGES = 8


class Fits(NamedTuple, Generic[Either]):
    deviance: Either  # (segments,): the half-deviance
    theta: Either  # (segments, 21): gamma, then alpha padded with zeros
    converged: Either


def lanes_for(width: int, hardware: Hardware, segments: int) -> dict[str, int]:
    lanes, page = SHAPES[width] if hardware.wide else (1, 1)
    return {"lanes": min(lanes * hardware.lanes, segments), "page": page * hardware.lanes}


def _is_little(queue: Queue, chosen: Array, *, lanes: int, page: int) -> Array:
    """Whether the widest loop has room for all at once. Another loop would then only add its launches."""
    tiles = jnp.where(chosen, (queue.segments[:, 1] - queue.segments[:, 0]) // TILE + 1, 0)
    load = jnp.stack([chosen.sum(), tiles.sum()])
    everyone = batch_total(load)
    return jnp.all((load if everyone is None else everyone) <= jnp.array([lanes, _FEW_PAGES * page]))


def fit_chosen(
    tiles: Array, queue: Queue, chosen: Array, widths: Sequence[int], hardware: Hardware, leniency: Any = 1.0
) -> Array:
    """``fit_queue``'s output for the chosen entries, as a rule in the narrowest loop for each order."""
    count, order = len(chosen), queue.segments[:, 2]
    if hardware.wide:
        is_little = _is_little(queue, chosen, **lanes_for(widths[-1], hardware, count))
        order = jnp.where(is_little, widths[-1] - 1, order)
    output, below = jnp.zeros((count, 2 + widths[-1])), 0
    for width in widths:
        members, size = positions(chosen & (order >= below) & (order < width), count)
        fields = (queue.segments, queue.theta[:, :width], queue.level)
        segments, theta, level = (field.at[members].get(mode="clip") for field in fields)
        selected = Queue(segments, theta, level, size)
        fitted = fit_queue(tiles, selected, **lanes_for(width, hardware, count), leniency=leniency)
        output, below = output.at[members, : 2 + width].set(fitted, mode="drop"), width
    return output


def fit_segments(
    table: Tiled,
    start: Array,
    stop: Array,
    order: Array,
    initial: Array | None = None,
    *,
    hardware: Hardware = CPU,
    leniency: Any = 1.0,
) -> Fits:
    """Fit the segments that have rows; the others cost nothing, and get zeros.

    Args:
        start, stop, order: Shape ``(segments,)``.
        initial: Parameters ``(segments, 21)`` to start from. By default, and where all are 0, order 0's.
        leniency: As in ``fit_queue``.
    """
    segments = jnp.stack([start, stop, order], axis=1).astype(int)
    level = table.level(start, stop)
    given = jnp.zeros((len(start), WIDTH)) if initial is None else initial.astype(float)
    queue = Queue(segments, _starting_point(given, order, level), level, len(start))
    output = fit_chosen(table.tiles, queue, stop > start, _WIDTHS, hardware, leniency)
    return Fits(output[:, 0], output[:, 2:], output[:, 1] > 0)


def _starting_point(theta: Array, order: Array, level: Array) -> Array:
    """The given lags up to ``order``, with the gamma that keeps the segment's level, clear of its floor."""
    column = jnp.arange(theta.shape[1])[None]
    alpha = jnp.where((column > 0) & (column <= order[:, None]), theta, 0)
    return jnp.where(column == 0, (level * jnp.maximum(1 - alpha.sum(axis=1), 0.02))[:, None], alpha)
