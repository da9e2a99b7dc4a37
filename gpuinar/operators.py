"""The genetic algorithm's operators, for study and reuse. Each is a pure JAX function of its arguments.

They work on one chromosome, or one island; map them with ``jax.vmap`` and compile them with ``jax.jit``.

>>> import jax
>>> from gpuinar import operators
>>> rules = operators.rules(200)
>>> father, mother = operators.encode([80], [1, 3], rules), operators.encode([120], [2, 1], rules)
>>> child, overflowed = operators.uniform_crossover(jax.random.key(0), father, mother, rules)
>>> set(operators.decode(child)[0]) <= {80, 120}
True
"""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gpuinar.checks import whole_number
from gpuinar.errors import DataError, OptionError
from gpuinar.ga_settings import GASettings
from gpuinar.model.counts import MAX_LENGTH, validate_counts
from gpuinar.model.criterion import MAX_ORDER
from gpuinar.model.series import CountSeries
from gpuinar.options import Options, checked_segmentation
from gpuinar.search.genetic.annealing import (
    Autocovariances,
    anneal_leading_orders,
    anneal_locations,
    anneal_orders,
)
from gpuinar.search.genetic.chromosome import Chromosome, Rules
from gpuinar.search.genetic.evolution import rates_for, rules_for
from gpuinar.search.genetic.islands import Population, keep_elite, migrate
from gpuinar.search.genetic.operators import (
    Rates,
    mutate,
    mutate_starts,
    one_point_crossover,
    random_chromosome,
    select_parent,
    uniform_crossover,
)
from gpuinar.search.genetic.population import segments_of
from gpuinar.search.problem import criterion_for

__all__ = [
    "Chromosome",
    "Population",
    "Rates",
    "Rules",
    "anneal_leading_orders",
    "anneal_locations",
    "anneal_orders",
    "autocovariances",
    "decode",
    "encode",
    "keep_elite",
    "migrate",
    "mutate",
    "mutate_starts",
    "one_point_crossover",
    "random_chromosome",
    "rates",
    "rules",
    "select_parent",
    "uniform_crossover",
]


def rules(n: int, *, min_order: int = 1, max_order: int = MAX_ORDER, min_span: int | None = None) -> Rules:
    """Which chromosomes are admissible for ``n`` observations."""
    options = Options(min_order=min_order, max_order=max_order, min_span=min_span)
    return jax.tree.map(jnp.asarray, rules_for(criterion_for(whole_number("n", n, 1, MAX_LENGTH), options)))


def rates(n: int, *, settings: GASettings | None = None) -> Rates:
    """The operators' probabilities for ``n`` observations; by default the paper's."""
    return jax.tree.map(jnp.asarray, rates_for(settings or GASettings(), whole_number("n", n, 10)))


def encode(
    change_points: Iterable[int], orders: Iterable[int], rules: Rules, *, capacity: int | None = None
) -> Chromosome:
    """A chromosome. By default it has room for the most segments that fit, so no child of it overflows."""
    n, lowest, spans = int(rules.n), int(rules.min_order), np.asarray(rules.spans)
    positions, orders = checked_segmentation(change_points, orders, np.arange(n), n, spans)
    if orders.min() < lowest or orders.max() > rules.max_order:
        raise OptionError(f"orders must lie from {lowest} to {int(rules.max_order)}, not {orders.tolist()}.")
    size = n // spans[lowest] if capacity is None else whole_number("capacity", capacity, len(orders))
    padding = (0, size - len(orders))
    starts = np.pad(np.append(0, positions), padding, constant_values=n)
    return Chromosome(
        *map(jnp.asarray, (starts, np.pad(orders, padding, constant_values=lowest), starts < n))
    )


def decode(chromosome: Chromosome) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The change points and orders of one chromosome."""
    starts, orders, valid = map(np.asarray, chromosome)
    if valid.ndim != 1:
        raise OptionError("decode takes one chromosome. Pick it out of a population with jax.tree.map.")
    return tuple(starts[valid][1:].tolist()), tuple(orders[valid].tolist())


def autocovariances(counts: Any, chromosome: Chromosome) -> jax.Array:
    """Each segment's autocovariances at lags 0 to 20, shape ``(capacity, 21)``, for ``anneal_orders``."""
    observed = CountSeries(validate_counts(counts)).response
    start, stop, _ = segments_of(chromosome, len(observed))
    if np.any(stop <= start):
        raise DataError(f"The chromosome is for a longer series than these {len(observed)} observations.")
    values = np.zeros((len(chromosome.valid), MAX_ORDER + 1))
    values[: len(start)] = Autocovariances(observed)(start, stop)
    return jnp.asarray(values)
