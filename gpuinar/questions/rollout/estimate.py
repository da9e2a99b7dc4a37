"""The touched cells of a roll-out, against what the untouched cells lead one to expect.

    E y[i, t] = exposure[i, t] * a[i] * b[t] * exp(x[i, t] . beta + season[i](t))

is fitted to the untouched cells by Poisson quasi-likelihood: the imputation of Borusyak, Jaravel & Spiess
(2024). The variance of a log ratio is the jackknife's, over the series. That cannot see the noise of a few
touched series, so it is bounded below by placebo errors, rescaled by size as in Ferman & Pinto (2019).
"""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from functools import cache
from numbers import Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import linalg, sparse, special

from gpuinar.common.errors import DataError, GpuinarError, OptionError, whole_number
from gpuinar.common.lazy import pd
from gpuinar.common.loops import inverse_root
from gpuinar.common.wording import WARNING, names, plural, quote
from gpuinar.data.calendars.time_index import common_calendar
from gpuinar.data.positions import covered, is_dated, last_position_of
from gpuinar.engine.devices import Devices
from gpuinar.engine.launch import launch
from gpuinar.inference.drift.laws import LEAST_P
from gpuinar.model import SeasonWaves, size_class
from gpuinar.questions.inputs import Dated, Given, dated
from gpuinar.results.answers import Failure


class Design(NamedTuple):
    """``N`` series of ``T`` periods."""

    names: list[Hashable]
    index: Any
    counts: np.ndarray  # (N, T), with 0 in the cells that are not used
    exposure: np.ndarray  # (N, T), likewise
    covariates: np.ndarray  # (N, T, K)
    starts: np.ndarray  # (N,): T for a series that was never touched
    transition: int
    notes: list[str]

    @property
    def since(self) -> np.ndarray:
        """The periods since each series' start."""
        return np.arange(self.counts.shape[1]) - self.starts[:, None]

    @property
    def untouched(self) -> np.ndarray:
        return (self.exposure > 0) & (self.since < 0)

    @property
    def counted(self) -> np.ndarray:
        return (self.exposure > 0) & (self.since >= self.transition)


def _starts(starts: Any, known: list[Hashable], index: Any, length: int) -> dict[Hashable, int]:
    if not isinstance(starts, Mapping | pd.Series):
        raise OptionError("starts must map the touched series' names to dates, or name a table's column.")
    if strays := list(set(starts.keys()) - set(known)):
        raise OptionError(f"starts has {names(strays)}, but the series are {names(known)}. Mend the name.")

    @cache
    def position(label: Any) -> int:
        if isinstance(label, Real) and float(label).is_integer():
            label = int(float(label))  # A column with gaps holds its years as floats.
            label = str(label) if is_dated(index) and max(length, 1500) <= label <= 2200 else label
        return int(np.clip(covered("starts", label, index, length)[0], 0, length))

    return {name: position(label) for name, label in starts.items() if not pd.isna(label)}


def _columns(series: Dated) -> dict[str, np.ndarray]:
    """Every category has its indicator, since the first is not the same in all series."""
    columns: dict[str, np.ndarray] = {}
    values = iter(() if series.covariates is None else series.covariates.T)
    for source in series.sources:
        columns |= dict(zip(source.labels, values, strict=False))
        if source.categories:
            others = sum(columns[label] for label in source.labels)
            columns[f"{source.name}={source.categories[0]}"] = np.ones(len(series.values)) - others
    return columns


def design_of(
    table: Iterable[Given | Failure], starts: Any, until: Any, transition: Any, missing: str
) -> Design:
    series = []
    for number, given in enumerate(table):
        name = number if given.name is None else given.name
        try:
            if isinstance(given, Failure):
                raise DataError(given.error)
            series.append(dated(given, missing)._replace(name=name))
        except GpuinarError as error:
            raise DataError(f"{quote(name)}: {error}") from None
    known = [each.name for each in series]
    if len(set(known)) < max(len(known), 3):
        raise DataError("A roll-out needs three series or more, with distinct names. For fewer, use impact.")
    if len({each.exposure is None for each in series}) > 1:
        raise DataError("Some series have an exposure and some have none. Give one for each.")
    indexes = [pd.RangeIndex(len(each.values)) if each.index is None else each.index for each in series]
    index, offsets = common_calendar(known, indexes)
    shape = len(series), len(index)
    index = None if all(each.index is None for each in series) else index
    columns = list(map(_columns, series))
    labels = list(dict.fromkeys(label for own in columns for label in own))
    counts, exposure, covariates = np.full(shape, np.nan), np.ones(shape), np.zeros((*shape, len(labels)))
    for row, (each, offset) in enumerate(zip(series, offsets, strict=True)):
        cells = row, slice(offset, offset + len(each.values))
        counts[cells] = each.values
        exposure[cells] = 1 if each.exposure is None else each.exposure
        for label, values in columns[row].items():
            covariates[(*cells, labels.index(label))] = values
    positions = _starts(starts, known, index, shape[1])
    firsts = np.array([positions.get(name, shape[1]) for name in known])
    last = shape[1] if until is None else last_position_of("until", until, index, shape[1])
    is_seen = ~np.isnan(counts) & (np.arange(shape[1]) <= last)
    is_complete = is_seen & (exposure > 0) & ~np.isnan(covariates).any(axis=2)
    is_before = np.arange(shape[1]) < firsts[:, None]
    is_used = is_complete & _is_comparable(is_complete & is_before)
    notes = []
    if lost := int(np.sum(is_seen & ~is_complete)):
        notes.append(f"Took {plural(lost, 'count')} as missing, for want of an exposure or a covariate.")
    if unknown := [known[row] for row in np.flatnonzero(~is_used.any(axis=1))]:
        notes.append(f"{WARNING}Left out {names(unknown, 5)}, with no count before the start to go by.")
    if lost := int(np.sum(is_complete.any(axis=0) & ~is_used.any(axis=0))):
        notes.append(f"Left out {plural(lost, 'period')} in which no series is untouched.")
    parts = (np.where(is_used, counts, 0), np.where(is_used, exposure, 0), np.nan_to_num(covariates))
    design = Design(known, index, *parts, firsts, whole_number("transition", transition or 0, 0), notes)
    if is_before[is_seen].all():
        raise OptionError("No series has a count from its start on. Check starts, and any until.")
    if not design.counted.any():
        raise DataError(
            "No touched period can be compared: that needs an earlier count of the same series, and another "
            "series that is still untouched, after any transition. If all start at once, use impact."
        )
    return design


def _is_comparable(untouched: np.ndarray) -> np.ndarray:
    """Whether a chain of untouched cells links each series to each period, so that their effects add up."""
    links = sparse.csr_array(untouched)
    _, parts = sparse.csgraph.connected_components(sparse.block_array([[None, links], [links.T, None]]))
    return parts[: len(untouched), None] == parts[None, len(untouched) :]


_MOST_GROUPS = 64  # More series than this are left out in groups.
_MOST_PLACEBOS = 256
_FEW = 5  # With more touched series than this, in effect, the placebos' bound fades.
_PRIOR_PERIODS = 10  # the weight of all the series' dispersion in that of each
_SEASON_ROUNDS = 8
_TINY = 1e-100


def refits(counts: Array, base: Array, covariates: Array, kept: Array) -> tuple[Array, ...]:
    """The kernel: ``a``, ``b``, ``beta`` and the last step, for each row of ``kept``, which picks series."""
    size = covariates.shape[2]

    def fit(weights: Array) -> tuple[Array, ...]:
        by_series, by_period = counts.sum(axis=1) * weights, weights @ counts

        def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
            _, old, beta, _, rounds = state
            cells = base * jnp.exp(covariates @ beta) if size else base
            a = by_series / jnp.maximum(cells @ old, _TINY)
            b = by_period / jnp.maximum(a @ cells, _TINY)
            moved = jnp.max(jnp.abs(b - old) / jnp.maximum(b, _TINY) * (b > 0))
            if size:
                means = a[:, None] * b[None] * cells
                score = jnp.einsum("it,itk->k", weights[:, None] * counts - means, covariates)
                information = jnp.einsum("it,itk,itl->kl", means, covariates, covariates)
                root = inverse_root(information, jnp.full(size, 1e-9))
                step = root.T @ (root @ score)
                longest = jnp.max(jnp.abs(covariates @ step) * (means > 0))
                beta += step / jnp.maximum(longest, 1)
                moved += longest
            return a, b, beta, moved, rounds + 1

        first: Any = weights, jnp.ones_like(by_period), jnp.zeros(size), jnp.ones(()), jnp.array(0)
        return lax.while_loop(lambda state: (state[3] > 1e-9) & (state[4] < 5000), improve, first)[:4]

    if not size:
        return jax.vmap(fit)(kept)
    return lax.map(fit, kept, batch_size=min(len(kept), max(2**24 // covariates.size, 1)))


def _expected(design: Design, base: np.ndarray, kept: np.ndarray, devices: Devices) -> Iterator[np.ndarray]:
    """The means of all cells under each refit. They are 0 in a series that it left out."""
    rows, periods = base.shape
    room = [(0, size_class(size, 64) - size) for size in base.shape]
    cells = [np.pad(values * design.untouched, room) for values in (design.counts, base)]
    covariates = np.pad(design.covariates * design.untouched[..., None], [*room, (0, 0)])
    picks = np.pad(1.0 * kept, [(0, size_class(len(kept), 1, _MOST_GROUPS) - len(kept)), room[0]])
    *fits, moved = launch(refits, *cells, covariates, picks, devices=devices)
    if not moved[0] < 1e-3:
        raise DataError("The untouched counts do not settle the fit. Use fewer covariates or longer periods.")
    for _, a, b, beta in zip(kept, *fits, strict=False):
        effects = np.exp(np.minimum(design.covariates @ beta, 50)) if len(beta) else 1
        yield base * np.outer(a[:rows], b[:periods]) * effects


def _within(design: Design) -> Design:
    """The covariates less their series' and periods' effects, uncorrelated, and without any that vanish."""
    weights = design.untouched * (design.counts + 0.5)
    shares = weights / np.maximum(weights.sum(axis=1, keepdims=True), _TINY)
    values = design.covariates - np.einsum("it,itk->ik", shares, design.covariates)[:, None]
    spreads = np.sqrt(np.einsum("it,itk->k", weights, design.covariates**2))
    information = np.diag(weights.sum(axis=0)) - shares.T @ weights
    by_period = linalg.lstsq(information, np.einsum("it,itk->tk", weights, values), cond=1e-12)[0]
    values = (values - by_period + (shares @ by_period)[:, None]) / np.maximum(spreads, _TINY)
    products = np.einsum("it,itk,itl->kl", weights, values, values, optimize=True)
    if np.any(products.diagonal() < 1e-12):
        design.notes.append("Left out a covariate or category that the series and periods account for.")
    variances, directions = np.linalg.eigh(products)
    is_free = variances > 1e-12
    return design._replace(covariates=values @ (directions[:, is_free] / np.sqrt(variances[is_free])))


def _dispersions(counts: np.ndarray, means: np.ndarray) -> np.ndarray:
    """Each row's Pearson dispersion about its own level, drawn towards the usual one for its size."""
    means = means * (counts.sum(axis=1) / np.maximum(means.sum(axis=1), _TINY))[:, None]
    squares = np.sum((counts - means) ** 2 / np.maximum(means, _TINY), axis=1)
    freedom = np.maximum(np.sum(means > 0, axis=1) - 1, 0)
    sizes = means.sum(axis=1) / (freedom + 1)
    kappa = max(np.sum(squares - freedom) / max(freedom @ sizes, _TINY), 0)
    return np.maximum((squares + _PRIOR_PERIODS * (1 + kappa * sizes)) / (freedom + _PRIOR_PERIODS), 1)


def _with_seasons(design: Design, periods: Sequence[float], devices: Devices) -> np.ndarray:
    """The exposure times each series' own season. Its waves are shrunk by how much the series differ."""
    positions, everyone = np.arange(design.counts.shape[1]), np.ones((1, len(design.names)))
    seasons = [SeasonWaves(period, tuple(range(1, min(int(period / 2), 3) + 1))) for period in periods]
    waves = np.hstack([np.ones((len(positions), 1)), *(each.columns(positions) for each in seasons)])
    products = waves[:, :, None] * waves[:, None]
    counts, base = design.counts * design.untouched, design.exposure
    coefficients = np.zeros((len(counts), waves.shape[1]))
    for turn in range(_SEASON_ROUNDS if periods else 0):
        means = next(_expected(design, base, everyone, devices)) * design.untouched
        scores, information = (counts - means) @ waves, np.tensordot(means, products, 1)
        dispersions = _dispersions(counts, means)[:, None]
        if not turn:
            precisions = np.einsum("ikk->ik", information) / dispersions
            squares = np.sum((scores / dispersions) ** 2 / np.maximum(precisions, _TINY), axis=0)
            differ = (squares > special.chdtri(len(counts), 1e-3)) & (np.arange(len(squares)) > 0)
            if not differ.any():
                break
            spreads = np.where(differ, (squares - len(counts)) / (precisions.sum(axis=0) + _TINY), 1e-12)
            spreads[0] = 1e6  # The level is free.
            design.notes.append("The series' seasons differ, so each has its own.")
        ridges = dispersions / spreads
        information += ridges[:, None] * np.eye(len(spreads))
        steps = np.linalg.solve(information, (scores - ridges * coefficients)[..., None])[..., 0]
        coefficients[:, 1:] += np.clip(steps[:, 1:], -1, 1)
        base = design.exposure * np.exp(coefficients @ waves.T)
    return base


class _Sums:
    """Of the window; the histories, weighted by time; each series; each period from ``-T`` to ``T - 1``."""

    def __init__(self, design: Design) -> None:
        self.rows = np.flatnonzero(design.counted.any(axis=1))
        self.since, self.length = design.since[self.rows], design.counts.shape[1]
        before = design.untouched[self.rows]
        self.ages = before * before.cumsum(axis=1)
        self.centred = before * (self.ages - (before.sum(axis=1, keepdims=True) + 1) / 2)
        self.counted = design.counted[self.rows]

    def __call__(self, values: np.ndarray) -> np.ndarray:
        values = values[self.rows]
        totals = np.sum(values, axis=1, where=self.counted)
        by_period = np.bincount(self.since.ravel() + self.length, values.ravel(), 2 * self.length)
        return np.concatenate([[totals.sum(), np.sum(values * self.ages)], totals, by_period])


def _placebo_variances(design: Design, means: np.ndarray, sums: _Sums) -> np.ndarray:
    """The variance of each sum, from the untouched series' errors at the same starts."""
    cells, totals = np.zeros(means.shape), np.zeros(len(means))
    counts, fitted = design.counts * design.untouched, means * design.untouched
    shares = fitted / np.maximum(fitted.sum(axis=0), _TINY)
    for start in np.unique(design.starts[sums.rows]):
        cohort = np.flatnonzero(design.starts == start)
        others = np.flatnonzero((design.starts > start) & fitted[:, :start].any(axis=1))
        others = others[:: len(others) // _MOST_PLACEBOS + 1]
        rows = np.concatenate([cohort, others])
        dispersions = _dispersions(counts[rows, :start], fitted[rows, :start])[:, None]
        histories = np.maximum(fitted[rows, :start].sum(axis=1, keepdims=True), 0.5)
        # Each period is a column, and their total is one more.
        observed, expected, own = (
            np.column_stack([part, part[:, start + design.transition :].sum(axis=1)])
            for part in (counts[rows], np.vstack([means[cohort], fitted[others]]), (fitted * shares)[rows])
        )
        errors = observed - expected * counts[rows, :start].sum(axis=1, keepdims=True) / histories
        variances = dispersions * expected * (1 + expected / histories)
        # A comparison series has drawn the periods' effects towards itself.
        free = (1 - own / np.maximum(expected, _TINY))[len(cohort) :] * (expected[len(cohort) :] > 0)
        squares = (errors**2 / np.maximum(variances, _TINY))[len(cohort) :].sum(axis=0)
        variances = variances[: len(cohort)] * np.maximum(squares / np.maximum(free.sum(axis=0), 0.1), 1)
        cells[cohort], totals[cohort] = variances[:, :-1], variances[:, -1]
    variances = sums(cells)
    variances[1] = np.sum(cells[sums.rows] * sums.centred**2)
    variances[2 : 2 + len(sums.rows)], variances[0] = totals[sums.rows], totals.sum()
    return variances


def effects_of(design: Design, periods: Sequence[float], level: float, devices: Devices) -> pd.DataFrame:
    """A row for each of the ``_Sums``."""
    design = _within(design) if design.covariates.size else design
    base, sums = _with_seasons(design, periods, devices), _Sums(design)
    (means,) = _expected(design, base, np.ones((1, len(base))), devices)
    observed, expected = sums(design.counts), sums(means)
    if not expected[0] > 0:
        raise DataError("No event is expected in the touched periods: the counts to compare with are zero.")

    # Dealt in order of start and size, the groups are alike.
    used = np.flatnonzero(design.exposure.any(axis=1))
    order = used[np.lexsort((means[used].sum(axis=1), design.starts[used]))]
    groups = np.full(len(base), -1)
    groups[order] = np.arange(len(used)) % _MOST_GROUPS
    kept = groups != np.arange(groups.max() + 1)[:, None]
    events, untouched = np.maximum(observed, 0.5), 1.0 * design.untouched
    logs, variances = np.log(events / np.maximum(expected, _TINY)), np.zeros(len(observed))
    for rows, refit in zip(kept, _expected(design, base, kept, devices), strict=True):
        again = np.maximum(sums(design.counts * np.outer(rows, rows @ untouched > 0)), 0.5)
        ratios = np.divide(again, totals := sums(refit), out=np.exp(logs), where=totals > 0)
        variances += (np.log(ratios) - logs) ** 2 * (len(kept) - 1) / len(kept)

    def weighted(values: np.ndarray) -> np.ndarray:
        return sums(means * values) / np.maximum(expected, _TINY)

    compared = np.maximum(np.sum(means * untouched, axis=0), _TINY)
    placebo = _placebo_variances(design, means, sums) / (expected * np.minimum(events, expected) + _TINY)
    sizes = np.sum(means * design.counted, axis=1)
    factors = 1 + weighted(means * (design.since >= 0) / compared)  # The periods' effects are estimates too.
    factors[1] -= weighted(np.sum((means * untouched)[sums.rows], axis=0) / compared)[1]
    factors[:2] *= min(_FEW * (sizes @ sizes) / sizes.sum() ** 2, 1)
    errors = np.sqrt(np.maximum(variances, factors * placebo))
    freedom = np.clip(weighted(untouched.sum(axis=0)), 2, len(kept)) - 1
    reach = np.minimum(special.stdtrit(freedom, (1 + level) / 2) * errors, 200)
    p_value = np.maximum(2 * special.stdtr(freedom, -np.abs(logs) / np.maximum(errors, _TINY)), LEAST_P)
    effects = pd.DataFrame({"observed": observed, "expected": expected})
    divisor = effects["expected"].where(expected > 0)
    effects["ratio"] = observed / divisor
    effects["low"] = observed / divisor * np.exp(-reach)
    effects["high"] = events / divisor * np.exp(reach)
    effects["p_value"] = np.where(expected > 0, p_value, np.nan)
    effects["difference"] = observed - expected
    effects["difference_low"] = observed - expected * np.where(observed > 0, np.exp(reach), 1)
    most = np.where(observed > 0, observed - expected * np.exp(-reach), events * np.exp(reach) - expected)
    effects["difference_high"] = most
    return effects
