"""Fitting a padded list of segments of any orders, inside a kernel."""

from collections.abc import Sequence
from typing import Any, Generic, NamedTuple

import jax.numpy as jnp
from jax import Array

from gpuinar.common.hardware import CPU, Hardware
from gpuinar.common.loops import batch_total
from gpuinar.fitter.pqml import Queue, fit_queue
from gpuinar.fitter.queues import Either
from gpuinar.fitter.queues import positions as positions
from gpuinar.model.table import TILE, WIDTH, Tiled

# An accelerator's lanes, and tiles a page, for each of ``Hardware.lanes``. Hessians cost the width squared.
SHAPES = {5: (32, 32), 12: (16, 32), WIDTH: (8, 16)}
# Every width compiles a loop of its own.
_WIDTHS = (5, WIDTH)
_FEW_PAGES = 8


class Fits(NamedTuple, Generic[Either]):
    """Fitted segments."""

    deviance: Either  # (segments,): the half-deviance
    theta: Either  # (segments, 21): gamma, then alpha padded with zeros
    converged: Either


def lanes_for(width: int, hardware: Hardware, segments: int) -> dict[str, int]:
    """The shape of a fitter for a queue of this length."""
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
        own = Queue(segments, theta, level, size)
        fitted = fit_queue(tiles, own, **lanes_for(width, hardware, count), leniency=leniency)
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
    segments, level = jnp.stack([start, stop, order], axis=1).astype(int), table.level(start, stop)
    given = jnp.zeros((len(start), WIDTH)) if initial is None else initial.astype(float)
    queue = Queue(segments, _starting_point(given, order, level), level, len(start))
    output = fit_chosen(table.tiles, queue, stop > start, _WIDTHS, hardware, leniency)
    return Fits(output[:, 0], output[:, 2:], output[:, 1] > 0)


def _starting_point(theta: Array, order: Array, level: Array) -> Array:
    """The given lags up to ``order``, with the gamma that keeps the segment's level, clear of its floor."""
    column = jnp.arange(theta.shape[1])[None]
    alpha = jnp.where((column > 0) & (column <= order[:, None]), theta, 0)
    return jnp.where(column == 0, (level * jnp.maximum(1 - alpha.sum(axis=1), 0.02))[:, None], alpha)
