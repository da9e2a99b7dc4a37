"""The exact search's fits, each started from the last one of a segment like it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gpuinar.fitter.pqml import Queue
from gpuinar.fitter.retry import second_opinion
from gpuinar.fitter.segments import SHAPES, Fits, fit_chosen
from gpuinar.model.table import Tiled
from gpuinar.search.exact.goal import STEP, ExactGoal, ExactShape

# A fit that starts with gamma on its floor may take dozens of steps to leave it.
_LEAST_GAMMA = 0.02


class StartForms(NamedTuple):
    """Starts and forms. With the stops of a block, each stands for ``STEP`` segments."""

    start: Array  # (pairs,)
    form: Array

    @property
    def cell(self) -> Array:
        return (self.start + STEP - 1) // STEP


def fit_pairs(
    table: Tiled,
    pairs: StartForms,
    stops: Array,
    chosen: Array,
    guesses: Array,
    goal: ExactGoal,
    shape: ExactShape,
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
    widths = [width for width in SHAPES if width <= shape.width]
    output = fit_chosen(table.tiles, queue, chosen.ravel(), widths, shape.hardware)
    if shape.second_solver:
        failed = chosen.ravel() & (output[:, 1] == 0)
        output = second_opinion(table.tiles, queue, output, failed, shape.hardware)
    output = output.reshape(*chosen.shape, -1)
    return Fits(output[..., 0], output[..., 2:], output[..., 1] > 0)


def remember(guesses: Array, pairs: StartForms, fits: Fits, usable: Array) -> Array:
    """Keep, for each form and cell, the parameters of the last ``usable`` segment ``(pairs, STEP)``."""
    forms, cells, _ = guesses.shape
    entry = jnp.max(jnp.where(usable, jnp.arange(usable.size).reshape(usable.shape), -1), axis=1)
    # One writer for each place, or an accelerator would choose among them by chance.
    last = jnp.full((forms, cells), -1).at[pairs.form, pairs.cell].max(entry, mode="drop")
    writes = (entry >= 0) & (last[pairs.form, pairs.cell] == entry)
    theta = fits.theta.reshape(usable.size, -1)[entry].astype(guesses.dtype)
    return guesses.at[jnp.where(writes, pairs.form, forms), pairs.cell].set(theta, mode="drop")
