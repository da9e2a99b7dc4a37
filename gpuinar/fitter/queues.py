"""Queues of segments, and how the series of a batch come to share one.

Under ``vmap``, each series would have lanes of its own, and most would idle while the busiest worked through
its queue. Instead their tables are laid end to end and their queues are joined.
"""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap

from gpuinar.common.loops import running_total
from gpuinar.model.table import TILE

# A group's lanes, and its tiles a page for each 1,024 rows of a series: for narrow and for wide fits.
_NARROW, _NARROW_GROUP, _WIDE_GROUP = 5, (32, 128), (12, 64)
_MOST_GROUPS = 1024
# The host has NumPy's arrays where a kernel has JAX's.
Either = TypeVar("Either", Array, np.ndarray)


class Queue(NamedTuple, Generic[Either]):
    """Segments to fit. Entries from ``size`` on are padding."""

    segments: Either  # (queue, 3): first row, row past the last, order
    theta: Either  # (queue, width): the starting point (gamma, alpha_1, ...)
    level: Either  # (queue,): the gamma of order 0
    size: Either | int


class Crew(NamedTuple):
    """The static sizes of a loop over a queue."""

    lanes: int  # the segments in hand
    page: int  # the tiles that a group sums at once; 1 on a CPU, which has one lane
    groups: int = 1  # the lanes are dealt among these


# From tiles, a queue, a setting for each entry and a crew, to a row of output for each entry.
Work = Callable[[Array, Queue, Array, Crew], Array]


def positions(chosen: Array, size: int) -> tuple[Array, Array]:
    """The first ``size`` indices at which a mask holds, padded with its length, and how many hold in all."""
    place = running_total(chosen.astype(jnp.int32))
    indices = jnp.full(size, len(chosen), jnp.int32)
    everyone = jnp.arange(len(chosen), dtype=jnp.int32)
    return indices.at[jnp.where(chosen, place - 1, size)].set(everyone, mode="drop"), place[-1]


def with_axis(size: int, arguments: Any, is_mapped: Any) -> Any:
    """The arguments of a ``custom_vmap`` rule, each with the mapped axis."""

    def spread(leaf: Array, has_axis: bool) -> Array:
        return leaf if has_axis else jnp.broadcast_to(leaf, (size, *leaf.shape))

    return jax.tree.map(spread, tuple(arguments), tuple(is_mapped))


def _shared_crew(lanes: int, rows: int, width: int) -> Crew:
    """A crew of at most about ``lanes``, for series of this many rows."""
    (each, page), scale = _NARROW_GROUP if width <= _NARROW else _WIDE_GROUP, max(rows // 1024, 1)
    groups = max(min(lanes // each, _MOST_GROUPS) // scale, 1)
    return Crew(groups * each, page * scale, groups)


def through(work: Work, tiles: Array, queue: Queue, setting: Any, crew: Crew) -> Array:
    """``work`` with one ``setting`` for the whole queue. Under ``vmap``, all the series share one loop."""
    settings = jnp.broadcast_to(setting, len(queue.level))
    if crew.page == 1:
        return work(tiles, queue, settings, crew)

    @custom_vmap
    def alone(tiles: Array, queue: Queue, settings: Array) -> Array:
        return work(tiles, queue, settings, crew)

    @alone.def_vmap
    def together(count: int, is_mapped: Any, tiles: Array, *own: Any) -> tuple[Array, bool]:
        (segments, theta, level, size), settings = with_axis(count, own, is_mapped[1:])
        (_, length, width), rows = theta.shape, tiles.shape[-3] * TILE
        if is_mapped[0]:
            segments += jnp.arange(count)[:, None, None] * jnp.array([[[rows, rows, 0]]])
        # The series take turns, so that the groups get much the same load.
        wanted = (jnp.arange(length)[:, None] < size[None]).ravel()
        members, total = positions(wanted, count * length)
        segments, theta, level, settings = (
            field.at[members % count, members // count].get(mode="clip")
            for field in (segments, theta, level, settings)
        )
        shared = _shared_crew(count * crew.lanes, rows, width)
        joined = Queue(segments, theta, level, total)
        output = work(tiles.reshape(-1, *tiles.shape[-2:]), joined, settings, shared)
        place = jnp.where(wanted, jnp.cumsum(wanted) - 1, len(wanted)).reshape(length, count).T
        return output.at[place].get(mode="fill", fill_value=0), True

    return alone(tiles, jax.tree.map(jnp.asarray, queue), settings)
