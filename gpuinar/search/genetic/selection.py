"""Section 4.3: parents by rank roulette."""

import jax
import jax.numpy as jnp
from jax import Array


def ranking(mdl: Array) -> Array:
    """The indices of ``mdl`` from best to worst, with NaN last."""
    return jnp.argsort(jnp.where(jnp.isnan(mdl), jnp.inf, mdl))


def roulette(uniform: Array, mdl: Array, distinct: Array | bool) -> Array:
    """Where a uniform number falls on the wheel of ``select_distinct_parent``, or of ``select_parent``."""
    order = ranking(mdl)
    ranked = jnp.asarray(mdl)[order]
    has_slot = jnp.logical_not(distinct) | jnp.append(True, ranked[1:] != ranked[:-1])
    wheel = jnp.cumsum(jnp.where(has_slot, 1 / jnp.cumsum(has_slot), 0))
    return order[jnp.sum(wheel[:-1] <= uniform * wheel[-1])]


def select_parent(key: Array, mdl: Array) -> Array:
    """Rank roulette: an index into ``mdl``, with chance proportional to 1 / rank. NaN ranks last."""
    return roulette(jax.random.uniform(key), mdl, False)


def select_distinct_parent(key: Array, mdl: Array) -> Array:
    """As ``select_parent``, but equal MDLs have one rank and one chance between them.

    Copies of the best chromosome then cannot take every high rank, and so crowd out the other genes.
    """
    return roulette(jax.random.uniform(key), mdl, True)
