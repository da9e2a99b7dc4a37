"""The exact search's fits, each started from the last one of a segment like it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gpuinar.fitter.pqml import Queue, fit_queue
from gpuinar.fitter.segments import SHAPES, Fits, lanes_for, positions
from gpuinar.model.table import DESIGN, KAPPA, OFFSET, RESPONSE, Table
from gpuinar.search.exact.goal import STEP, Goal, Shape

# A fit that starts with gamma on its floor may take dozens of steps to leave it.
_LEAST_GAMMA = 0.02


class Pairs(NamedTuple):
    """Starts and forms. With the stops of a block, each stands for ``STEP`` segments."""

    start: Array  # (pairs,)
    form: Array

    @property
    def cell(self) -> Array:
        return (self.start + STEP - 1) // STEP


def _newton(tiles: Array, queue: Queue, chosen: Array, shape: Shape) -> Array:
    """``fit_queue``'s output for the chosen entries, each in the narrowest loop that holds its order."""
    count, order = len(chosen), queue.segments[:, 2]
    output, below = jnp.zeros((count, 2 + shape.width)), 0
    for width in (width for width in SHAPES if width <= shape.width):
        members, size = positions(chosen & (order >= below) & (order < width), count)
        fields = (queue.segments, queue.theta[:, :width], queue.level)
        segments, theta, level = (field.at[members].get(mode="clip") for field in fields)
        fitted = fit_queue(
            tiles, Queue(segments, theta, level, size), **lanes_for(width, shape.hardware, count)
        )
        output, below = output.at[members, : 2 + width].set(fitted, mode="drop"), width
    return output


def _second_opinion(tiles: Array, queue: Queue, output: Array, failed: Array, shape: Shape) -> Array:
    """Solve the failed entries by L-BFGS, let Newton finish and judge them, and keep the better fit."""
    from gpuinar.fitter.retry import lbfgs_fit

    columns = tiles.swapaxes(1, 2).reshape(-1, tiles.shape[1])
    row, (members, size) = jnp.arange(len(columns)), positions(failed, len(failed))

    def solve(turn: Array, theta: Array) -> Array:
        start, stop, order = queue.segments[members[turn]]
        inside, used = (row >= start) & (row < stop), jnp.arange(shape.width) <= order
        data = columns[:, RESPONSE], columns[:, OFFSET], columns[:, DESIGN:]
        return theta.at[members[turn]].set(lbfgs_fit(*data, inside, used, columns[0, KAPPA]))

    again = _newton(tiles, queue._replace(theta=lax.fori_loop(0, size, solve, queue.theta)), failed, shape)
    better = failed & ((again[:, 1] > 0) | (again[:, 0] < output[:, 0]))
    return jnp.where(better[:, None], again, output)


def fit_pairs(
    table: Table, pairs: Pairs, stops: Array, chosen: Array, guesses: Array, goal: Goal, shape: Shape
) -> Fits:
    """Fit the ``chosen`` segments ``(pairs, STEP)``. The fields have those leading axes.

    ``guesses`` ``(forms, cells, width)`` are parameters to start from, or zeros.
    """
    first = goal.first_row[pairs.form][:, None]
    fields = first + pairs.start[:, None], first + stops[None], goal.order[pairs.form][:, None]
    segments = jnp.stack(jnp.broadcast_arrays(*fields), axis=2).reshape(-1, 3).astype(int)
    level = table.level(segments[:, 0], segments[:, 1])
    theta = jnp.repeat(guesses[pairs.form, pairs.cell].astype(float), STEP, axis=0)
    gamma = jnp.where(theta[:, 0] > 0, jnp.maximum(theta[:, 0], _LEAST_GAMMA * level), level)
    queue = Queue(segments, theta.at[:, 0].set(gamma), level, len(level))
    output = _newton(table.tiles, queue, chosen.ravel(), shape)
    if shape.second_solver:
        output = _second_opinion(table.tiles, queue, output, chosen.ravel() & (output[:, 1] == 0), shape)
    output = output.reshape(*chosen.shape, -1)
    return Fits(output[..., 0], output[..., 2:], output[..., 1] > 0)


def remember(guesses: Array, pairs: Pairs, fits: Fits, usable: Array) -> Array:
    """Keep, for each form and cell, the parameters of the last ``usable`` segment ``(pairs, STEP)``."""
    forms, cells, _ = guesses.shape
    entry = jnp.max(jnp.where(usable, jnp.arange(usable.size).reshape(usable.shape), -1), axis=1)
    # One writer for each place, or an accelerator would choose among them by chance.
    last = jnp.full((forms, cells), -1).at[pairs.form, pairs.cell].max(entry, mode="drop")
    writes = (entry >= 0) & (last[pairs.form, pairs.cell] == entry)
    theta = fits.theta.reshape(usable.size, -1)[entry].astype(guesses.dtype)
    return guesses.at[jnp.where(writes, pairs.form, forms), pairs.cell].set(theta, mode="drop")
