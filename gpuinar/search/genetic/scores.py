"""The kernels behind the functions of ``gpuinar.operators`` that read raw counts.

Counts come as ``(parts, length)`` and are the sum of their parts, so that float32 can carry any count.
Chromosomes have one leading axis.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gpuinar.common.hardware import Hardware
from gpuinar.model.counts import MAX_COUNT
from gpuinar.model.criterion import MAX_ORDER, MIN_SPANS
from gpuinar.model.deviance import saturated_likelihoods
from gpuinar.model.lags import lag_place, past_of, presample, sources
from gpuinar.model.table import DESIGN, RESPONSE, TILE, Compact, expand
from gpuinar.search.genetic.annealing import autocovariances, moments_of
from gpuinar.search.genetic.chromosome import Chromosome, Rules, stops
from gpuinar.search.genetic.fitness import Scorer


class Scores(NamedTuple):
    """Fitted chromosomes. Each field starts with the chromosomes' leading axes, and is 0 in their padding."""

    mdl: Array  # infinite for a chromosome that is not admissible
    relative_mdl: Array  # the MDL less a constant of the series; float32 resolves it even for large counts
    gamma: Array  # (..., capacity)
    alpha: Array  # (..., capacity, 20)
    converged: Array  # (..., capacity); where a segment's fit did not converge, the MDL is an upper bound


def _series(parts: Array) -> tuple[Compact, Rules]:
    """``compact`` of a plain ``CountSeries``, on the device, and the widest rules for it."""
    counts = parts.astype(float).sum(axis=0)
    counts = jnp.pad(counts, (0, -len(counts) % TILE), constant_values=jnp.nan)
    known, rows = ~jnp.isnan(counts), len(counts)
    n, (positions,) = known.sum(), jnp.nonzero(known, size=rows)
    is_row = jnp.arange(rows) < n
    response = jnp.where(is_row, counts[positions], 0)
    past = past_of(counts, presample(counts, known, jnp), sources(known, jnp), jnp)
    columns = jnp.zeros((DESIGN + 1, rows)).at[RESPONSE].set(response).at[DESIGN].set(is_row)
    rules = Rules(n, jnp.asarray(MIN_SPANS), jnp.array(0), jnp.array(MAX_ORDER))
    return Compact(columns, lag_place(positions, 1), past), rules


def _admissible(chromosomes: Chromosome, rules: Rules) -> Array:
    starts, orders, valid = chromosomes
    roomy = starts + rules.spans[orders.clip(0, MAX_ORDER)] <= stops(chromosomes, rules)
    entries = jnp.where(valid, roomy & (orders >= 0) & (orders <= MAX_ORDER), starts == rules.n)
    return entries.all(axis=1) & (starts[:, 0] == 0)


def scores(chromosomes: Chromosome, parts: Array, dispersion: Array, *, hardware: Hardware) -> Scores:
    """See ``gpuinar.operators.score``."""
    series, rules = _series(parts)
    counts, dispersion = series.columns[RESPONSE], dispersion.astype(float)
    sound = jnp.all((counts >= 0) & (counts <= MAX_COUNT) & (counts == jnp.floor(counts))) & (dispersion > 0)
    valid = chromosomes.valid & (sound & _admissible(chromosomes, rules))[:, None]
    scorer = Scorer(expand(series, float), rules, dispersion, hardware)
    objective, fits = scorer.fit(chromosomes._replace(valid=valid))
    saturated = jnp.sum(saturated_likelihoods(counts, 0, jnp))
    mdl = objective - jnp.where(sound, saturated / dispersion, 0)
    theta = fits.theta.reshape(*valid.shape, -1)
    return Scores(mdl, objective, theta[..., 0], theta[..., 1:], fits.converged.reshape(valid.shape))


def segment_autocovariances(chromosomes: Chromosome, parts: Array) -> Array:
    """See ``gpuinar.operators.autocovariances``."""
    series, rules = _series(parts)
    chromosomes = chromosomes._replace(starts=jnp.where(chromosomes.valid, chromosomes.starts, rules.n))
    moments = moments_of(series.columns[RESPONSE], rules.n)
    return jax.vmap(autocovariances, (None, 0, None))(moments, chromosomes, rules)
