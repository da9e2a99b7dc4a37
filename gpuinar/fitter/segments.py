"""Fitting a padded list of segments of any orders, inside a kernel."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from gpuinar.common.hardware import CPU, Hardware
from gpuinar.fitter.pqml import Queue, fit_queue
from gpuinar.fitter.queues import positions as positions
from gpuinar.model.table import WIDTH, Table

# An accelerator's lanes, and tiles a page, for each of ``Hardware.lanes``. Hessians cost the width squared.
SHAPES = {5: (32, 32), 12: (16, 32), WIDTH: (8, 16)}
# Every width compiles a loop of its own.
_WIDTHS = (5, WIDTH)


class Fits(NamedTuple):
    """Fitted segments."""

    deviance: Any  # (segments,): the half-deviance
    theta: Any  # (segments, 21): gamma, then alpha padded with zeros
    converged: Any


def lanes_for(width: int, hardware: Hardware, segments: int) -> dict[str, int]:
    """The shape of a fitter for a queue of this length."""
    lanes, page = SHAPES[width] if hardware.wide else (1, 1)
    return {"lanes": min(lanes * hardware.lanes, segments), "page": page * hardware.lanes}


def fit_segments(
    table: Table,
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
    count = len(start)
    segments, level = jnp.stack([start, stop, order], axis=1).astype(int), table.level(start, stop)
    output, below = jnp.zeros((count, 2 + WIDTH)), 0
    for width in _WIDTHS:
        members, size = positions((stop > start) & (order >= below) & (order < width), count)
        own, own_level = segments.at[members].get(mode="clip"), level.at[members].get(mode="clip")
        given = (
            jnp.zeros((count, width)) if initial is None else initial[:, :width].at[members].get(mode="clip")
        )
        queue = Queue(own, _starting_point(given.astype(float), own[:, 2], own_level), own_level, size)
        fitted = fit_queue(table.tiles, queue, **lanes_for(width, hardware, count), leniency=leniency)
        output, below = output.at[members, : 2 + width].set(fitted, mode="drop"), width
    return Fits(output[:, 0], output[:, 2:], output[:, 1] > 0)


def _starting_point(theta: Array, order: Array, level: Array) -> Array:
    """The given lags up to ``order``, with the gamma that keeps the segment's level, clear of its floor."""
    column = jnp.arange(theta.shape[1])[None]
    alpha = jnp.where((column > 0) & (column <= order[:, None]), theta, 0)
    return jnp.where(column == 0, (level * jnp.maximum(1 - alpha.sum(axis=1), 0.02))[:, None], alpha)
