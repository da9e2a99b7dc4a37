"""A second solver, for the rare segment that Newton leaves unconverged."""

import jax.numpy as jnp
from jax import Array, lax

from gpuinar.common.hardware import Hardware
from gpuinar.model.criterion import ALPHA_CEILING, GAMMA_FLOOR
from gpuinar.model.loss import half_deviance
from gpuinar.model.table import DESIGN, KAPPA, RESPONSE
from gpuinar.segments.fitter.pqml import fit_chosen
from gpuinar.segments.fitter.sums import Queue, positions

_MAX_STEPS = 500


def _lbfgs_fit(counts: Array, design: Array, inside: Array, used: Array, kappa: Array) -> Array:
    """Fit one segment by L-BFGS and return its parameters ``(width,)``.

    ``design`` has shape ``(rows, width)``, ``used`` ``(width,)`` and the other arrays ``(rows,)``.
    The variables are square roots of the parameters and of the slack, so every bound can be reached.
    """
    import optax

    level = jnp.sum(counts * inside) / jnp.sum(design[:, 0] * inside) + GAMMA_FLOOR
    shares = used.at[0].set(True)

    def parameters(roots: Array) -> Array:
        weights = jnp.where(shares, roots[1:] ** 2, 0)
        return (ALPHA_CEILING * weights / weights.sum()).at[0].set(GAMMA_FLOOR + level * roots[0] ** 2)

    def loss(roots: Array) -> Array:
        means = jnp.where(inside, design @ parameters(roots), 1)
        return jnp.sum(jnp.where(inside, half_deviance(counts, means, kappa), 0))

    solver = optax.lbfgs(memory_size=20)
    value_and_grad = optax.value_and_grad_from_state(loss)

    def advance(carry: tuple) -> tuple:
        roots, state, _, steps = carry
        value, gradient = value_and_grad(roots, state=state)
        updates, state = solver.update(gradient, state, roots, value=value, grad=gradient, value_fn=loss)
        moved = optax.apply_updates(roots, updates)
        improved = optax.tree.get(state, "value") < value
        return jnp.where(improved, moved, roots), state, improved, steps + 1

    roots = jnp.full(len(used) + 1, 0.7)
    carry = (roots, solver.init(roots), jnp.array(True), 0)
    return parameters(lax.while_loop(lambda c: c[2] & (c[3] < _MAX_STEPS), advance, carry)[0])


def second_opinion(tiles: Array, queue: Queue, output: Array, failed: Array, hardware: Hardware) -> Array:
    """Solve the failed entries of one series by L-BFGS, let Newton finish them, and keep the better fit."""
    columns, width = tiles.swapaxes(1, 2).reshape(-1, tiles.shape[1]), queue.theta.shape[1]
    row, (members, size) = jnp.arange(len(columns)), positions(failed, len(failed))

    def solve(turn: Array, theta: Array) -> Array:
        start, stop, order = queue.segments[members[turn]]
        inside, used = (row >= start) & (row < stop), jnp.arange(width) <= order
        data = columns[:, RESPONSE], columns[:, DESIGN:]
        return theta.at[members[turn]].set(_lbfgs_fit(*data, inside, used, columns[0, KAPPA]))

    solved = queue._replace(theta=lax.fori_loop(0, size, solve, queue.theta))
    again = fit_chosen(tiles, solved, failed, (width,), hardware)
    better = failed & ((again[:, 1] > 0) | (again[:, 0] < output[:, 0]))
    return jnp.where(better[:, None], again, output)
