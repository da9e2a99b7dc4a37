"""The genetic algorithm's operators, for study and reuse. Each is a pure JAX function of its arguments.

They work on one chromosome, or one island; map them with ``jax.vmap`` and compile them with ``jax.jit``.
``score`` takes a whole population.

>>> import jax
>>> from gpuinar import operators
>>> rules = operators.rules(200)
>>> father, mother = operators.encode([80], [1, 3], rules), operators.encode([120], [2, 1], rules)
>>> child, overflowed = operators.uniform_crossover(jax.random.key(0), father, mother, rules)
>>> set(operators.decode(child)[0]) <= {80, 120}
True
"""

from collections.abc import Iterable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gpuinar.common import DataError, OptionError, is_number, whole_number
from gpuinar.engine.devices import hardware_of, select_devices
from gpuinar.model import MAX_LENGTH, MAX_ORDER, Options, checked_segmentation, padded_rows, validate_counts
from gpuinar.model.options.genetic import GASettings
from gpuinar.segments.genetic.method import chromosome_for, rates_for, rules_for
from gpuinar.segments.genetic.operators import (
    Chromosome,
    Population,
    Rates,
    Rules,
    anneal_leading_orders,
    anneal_locations,
    anneal_orders,
    keep_elite,
    migrate,
    mutate,
    mutate_starts,
    one_point_crossover,
    random_chromosome,
    select_distinct_parent,
    select_parent,
    uniform_crossover,
)
from gpuinar.segments.genetic.scores import Scores, call, is_traced, scores, segment_autocovariances
from gpuinar.segments.problem import criterion_for

__all__ = [
    "Chromosome",
    "Population",
    "Rates",
    "Rules",
    "Scores",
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
    "score",
    "select_distinct_parent",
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
    return jax.tree.map(jnp.asarray, chromosome_for(np.append(0, positions), orders, size, n, lowest))


def decode(chromosome: Chromosome) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The change points and orders of one chromosome."""
    starts, orders, valid = map(np.asarray, chromosome)
    if valid.ndim != 1:
        raise OptionError("decode takes one chromosome. Pick it out of a population with jax.tree.map.")
    return tuple(starts[valid][1:].tolist()), tuple(orders[valid].tolist())


def score(counts: Any, chromosomes: Chromosome, *, dispersion: Any = 1.0) -> Scores:
    """The PQML fits and the MDLs, under the paper's criterion, of chromosomes with any leading axes.

    It runs on the device, also inside your own ``jit``, ``vmap`` and ``lax.scan``, and fits each distinct
    segment once. It computes in float64, and returns float32 unless you have enabled x64.

    Args:
        counts: One series, with NaN where a count is missing. Chromosomes count only the others.
        chromosomes: Fields of shape ``(..., capacity)``. One that is not admissible for this series has an
            infinite MDL, as have all if traced counts are not counts.
        dispersion: What the likelihood is divided by.

    >>> import gpuinar
    >>> coal = gpuinar.example("coal")
    >>> scores = score(coal, encode([41], [1, 1], rules(len(coal))))
    >>> bool(abs(scores.mdl - gpuinar.score(coal, [41], [1, 1]).mdl) < 1e-3)
    True
    """
    if np.ndim(dispersion) or not (
        is_traced(dispersion) or is_number(np.asarray(dispersion).item(), 1e-6, 1e15)
    ):
        raise OptionError(f"dispersion must be one positive number (1e-6 to 1e15), not {dispersion!r}.")
    parts, chromosomes = _as_parts(counts), _as_arrays(chromosomes)
    if not is_traced(parts, chromosomes):
        n = np.sum(~np.isnan(parts[0]))
        lengths = np.asarray(chromosomes.starts)[~np.asarray(chromosomes.valid)]
        if np.any(lengths != n):
            raise DataError(
                f"A chromosome is for {lengths[lengths != n][0]} observations, and this series has {n}. "
                f"Make chromosomes under operators.rules({n})."
            )
    kernel = partial(scores, hardware=hardware_of(select_devices(None)))
    return call(kernel, chromosomes, parts, dispersion)


def autocovariances(counts: Any, chromosome: Chromosome) -> jax.Array:
    """Each segment's autocovariances at lags 0 to 20, shape ``(..., capacity, 21)``, for order annealing.

    Like ``score``, it takes any leading axes, and works inside your own transformations.
    """
    parts, chromosome = _as_parts(counts), _as_arrays(chromosome)
    if not is_traced(parts, chromosome):
        n = np.sum(~np.isnan(parts[0]))
        if np.any(np.asarray(chromosome.starts)[np.asarray(chromosome.valid)] >= n):
            raise DataError(f"The chromosome is for a longer series than these {n} observations.")
    return call(segment_autocovariances, chromosome, parts)


def _as_parts(counts: Any) -> Any:
    """Counts as the kernels take them. Known ones are checked, and padded with gaps to a size class."""
    if not is_traced(counts):
        values = validate_counts(counts)
        values = np.pad(values, (0, padded_rows(len(values), 2048) - len(values)), constant_values=np.nan)
        leading = values.astype(np.float32)
        return np.stack([leading, (values - leading).astype(np.float32)])
    counts = jnp.asarray(counts)
    if counts.ndim != 1:
        raise DataError(f"The counts must be one series, not shape {counts.shape}. Use jax.vmap for several.")
    return counts[None]


def _as_arrays(chromosomes: Any) -> Chromosome:
    if isinstance(chromosomes, Chromosome):
        starts, orders, valid = fields = [f if is_traced(f) else np.asarray(f) for f in chromosomes]
        kinds = starts.dtype.kind + orders.dtype.kind + valid.dtype.kind
        are_alike = starts.shape == orders.shape == valid.shape
        if kinds == "iib" and are_alike and starts.ndim and starts.shape[-1]:
            return Chromosome._make(fields)
    raise OptionError(
        "Pass a Chromosome of integer starts, integer orders and a boolean mask, each (..., capacity). "
        "Make one with operators.encode, and stack several with jax.tree.map."
    )
