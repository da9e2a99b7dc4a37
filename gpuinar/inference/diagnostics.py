"""Checks of a fit against its residuals, and the signs that it plainly does not fit."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from gpuinar.common import Frozen, OptionError, special, whole_number
from gpuinar.data.periods import periodogram
from gpuinar.inference.estimates import ZERO_ALPHA
from gpuinar.inference.fitted import FittedModel, FittedStack
from gpuinar.model import GAMMA_FLOOR, cumulative, half_deviances, lag_ceiling, size_class

# Smaller residuals are the rounding errors of a perfect fit.
_NEGLIGIBLE = 1e-3
LONGEST_LAG = 400  # a year of days
# A sum of autocorrelations counts beyond this many standard errors, and soon after that in full.
_BY_CHANCE, _PHASE_IN = 1.75, 3


class Correlogram(NamedTuple):
    """Each field has a row for each series, and an entry for each lag from 1."""

    correlation: np.ndarray
    variance: np.ndarray  # of the correlation if the residuals are independent; 0 without any pair


def standardised_residuals(stack: FittedStack) -> np.ndarray:
    """Pearson residuals ``(series, positions)``, centred and scaled by segment, with 0 for any missing."""
    centres = stack.totals(stack.residuals) / stack.lengths
    scales = (stack.pearson_dispersions > _NEGLIGIBLE**2) / np.sqrt(stack.dispersions)
    return stack.by_position((stack.residuals - stack.by_row(centres)) * stack.by_row(scales))


def lagged_products(values: np.ndarray, lags: int) -> np.ndarray:
    size = size_class(values.shape[-1] + lags, 64)
    return np.fft.irfft(periodogram(values, size), size)[..., : lags + 1]


def correlogram(stack: FittedStack, products: np.ndarray) -> Correlogram:
    """From the ``lagged_products`` of ``standardised_residuals``. Lags are in positions: gaps shift none."""
    n, lags = stack.n[:, None], products.shape[1] - 1
    pairs = n - np.arange(lags + 1.0)
    if (has_gaps := stack.n < stack.extents).any():
        pairs[has_gaps] = np.rint(lagged_products(stack.by_position(np.ones(1))[has_gaps], lags))
    correlation = products * (pairs > 0) / np.where(products[:, :1] == 0, 1, products[:, :1])
    return Correlogram(correlation[:, 1:], np.abs(pairs[:, 1:]) / (n * (n + 2.0)))


def autocorrelations(model: FittedModel, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """The two fields of one model's ``Correlogram``, up to this lag."""
    products = lagged_products(standardised_residuals(model.stack), lags)
    correlation, variance = correlogram(model.stack, products)
    return correlation[0], variance[0]


def leftover_dependence(model: FittedModel) -> float:
    """The factor, at least 1, by which autocorrelation that the fit misses raises the variance of sums."""
    typical_length = np.average(model.lengths, weights=model.lengths)
    lags = int(min(typical_length / 5, np.sqrt(model.series.n), LONGEST_LAG))
    correlation, variance = autocorrelations(model, lags)
    # Centring a segment lowers its autocorrelations by one over its length.
    sums = np.cumsum(correlation + len(model.lengths) * variance)
    surplus = sums - _BY_CHANCE * np.sqrt(np.cumsum(variance))
    clearest = surplus.argmax()
    return 1 + 2 * max(float(min(sums[clearest], _PHASE_IN * surplus[clearest])), 0)


_SPARE_LAGS = 20
_BIAS_ERROR = 0.4  # the typical size of the bias that estimating a segment's lags adds, in units of one row
_EFFECT_ROWS = 20_000  # beyond this many, what the effects take is too small to matter


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Diagnostics(Frozen):
    """What ``Result.diagnostics`` returns.

    Attributes:
        fitted: The conditional mean at each position; NaN at gaps and spikes.
        residuals: Pearson's, ``(count - fitted) / sqrt(fitted * (1 + kappa * fitted))``, likewise.
        dispersions: Each segment's Pearson dispersion: 1 for Poisson variance.
        autocorrelation: At lags 1, 2, ..., of the residuals once each segment's are centred and scaled.
        ljung_box, ljung_box_df, ljung_box_p: The Ljung-Box test over those lags. A small p says that
            dependence is left.
        pit: The heights of the non-randomised PIT histogram, all near 1 if the assumed distribution fits.
    """

    fitted: np.ndarray
    residuals: np.ndarray
    dispersions: np.ndarray
    autocorrelation: np.ndarray
    ljung_box: float
    ljung_box_df: int
    ljung_box_p: float
    pit: np.ndarray

    def __repr__(self) -> str:
        dispersions, pit = (
            np.array2string(values, 1000, 2, separator=", ", threshold=20)
            for values in (self.dispersions, self.pit)
        )
        return (
            f"Diagnostics(ljung_box={self.ljung_box:.2f}, ljung_box_df={self.ljung_box_df}, "
            f"ljung_box_p={self.ljung_box_p:.3g}, dispersions={dispersions}, pit={pit})"
        )


def diagnose(model: FittedModel, lags: int | None, bins: int) -> Diagnostics:
    # A fit removes the correlation at a lag only where it is free to, and only from its share of the rows.
    free = np.count_nonzero(model.theta[:, 1:] > ZERO_ALPHA, axis=1) + (model.betas > 0)
    order, spent = (round(float(np.average(v, weights=model.lengths))) for v in (model.orders, free))
    lags = _checked_lags(lags, max(order, spent), model.series.n)
    bins = whole_number("bins", bins, 2, 100)
    correlation, variance = autocorrelations(model, lags)
    bias, bias_error = _fitting_bias(model, lags)
    paired, pairs = variance > 0, variance * (model.series.n + 2)
    statistic = float(np.sum((correlation - bias * pairs)[paired] ** 2 / (variance + bias_error**2)[paired]))
    statistic *= bool(correlation.any())
    df = max(int(paired.sum()) - spent, 1)
    return Diagnostics(
        fitted=model.by_position(model.means),
        residuals=model.by_position(model.stack.residuals),
        dispersions=model.stack.pearson_dispersions,
        autocorrelation=correlation,
        ljung_box=statistic,
        ljung_box_df=df,
        ljung_box_p=float(special.chdtrc(df, statistic)),
        pit=_pit_heights(model, bins),
    )


def _fitting_bias(model: FittedModel, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """What fitting does to each autocorrelation of a correct model, and how far that figure may be out.

    Each segment lowers them by about one over its length, which adds up when segments are many. The textbook
    statistic tolerates one segment's worth, so that much is left in.
    """
    n = model.series.n
    count = model.n_changes + 1
    lag = np.arange(1, lags + 1)[None]
    lengths, orders = model.lengths[:, None], model.orders[:, None]
    is_free = np.pad(model.theta[:, 1:], [(0, 0), (0, lags)])[:, :lags] > ZERO_ALPHA
    # A lag that is held at 0 keeps a negative correlation, which is half normal.
    held = ((lag <= orders) & ~is_free) * lengths * (not model.level_only)
    bias = -np.sqrt(2 / np.pi) * (np.sqrt(held).sum(axis=0) - np.sqrt(held.sum(axis=0)))
    bias -= (1 - 1 / count) * np.sum(np.maximum(1 - lag / lengths, 0) * (~is_free & (held == 0)), axis=0)
    # The estimates' own bias reaches to twice the order, and then fades as the lags do.
    reach = np.maximum(lag / np.maximum(orders, 1) - 2, 0)
    fading = np.sum(model.stack.persistence[:, None] ** reach * (orders > 0), axis=0)
    bias_error = (1 - 1 / count) * _BIAS_ERROR * fading
    return (bias - _effect_autocorrelations(model, lags)) / n, bias_error / n


def _effect_autocorrelations(model: FittedModel, lags: int) -> np.ndarray:
    """The summed autocorrelations of the directions that the baseline's effects take from the residuals."""
    if not model.n_effects:
        return np.zeros(lags)
    positions = np.arange(min(len(model.series.counts), _EFFECT_ROWS))
    columns = model.effect_columns(positions)
    directions = np.linalg.qr(columns - columns.mean(axis=0, keepdims=True)).Q
    return np.sum([lagged_products(direction, lags)[1:] for direction in directions.T], axis=0)


def _checked_lags(lags: int | None, spent: int, n: int) -> int:
    if lags is None:
        return spent + int(np.clip(n // 5 - spent, 3, _SPARE_LAGS))
    lags = whole_number("lags", lags, 1, n - 1)
    if lags <= spent:
        raise OptionError(f"lags={lags} leaves the Ljung-Box test nothing to test. Use more than {spent}.")
    return lags


def _pit_heights(model: FittedModel, bins: int) -> np.ndarray:
    """Each count spreads its weight evenly over the jump that the distribution function takes at it."""
    counts = model.series.response
    dispersions = model.by_row(model.stack.dispersions) * (1 + model.series.kappa * model.means)
    low, high = (cumulative(counts - step, model.means, dispersions) for step in (1, 0))
    width = np.maximum(high - low, 1e-300)
    shares = [np.mean(np.clip(edge - low, 0, width) / width) for edge in np.arange(1, bins) / bins]
    return bins * np.diff([0, *shares, 1])


# An episode is sought at this many times the level, or as many times less. Half of that breaks even.
_RATIO = 4.0
# Strong lags make milder ones by themselves.
_LEAST_RATIO = 3.0
# Its gain must be so many times log n, and more under lags, up to this factor.
_CLEAR, _MOST_ECHO = 3.0, 4.0


class Episode(NamedTuple):
    first: int
    last: int
    observed: float
    expected: float
    strays: bool  # it is clear without its spikes, so the model has no account of it


def find_episode(model: FittedModel) -> Episode | None:
    """The clearest surge, or else slump: one that strays, if there is any."""
    series, episodes = model.series, []
    positions = np.flatnonzero(series.counts >= 0)
    counts, level = series.counts[positions], model.level[positions].clip(1e-9)
    lags = min(model.lengths @ model.stack.persistence / series.n, 0.99)
    least = _CLEAR * np.log(series.n) * min((1 + lags) / (1 - lags), _MOST_ECHO)
    least *= max(model.dispersion, float(np.mean(model.stack.residuals**2)))
    is_row = np.ones(len(series.counts), bool)
    is_row[series.spikes] = False

    def best(ratio: float, counted: np.ndarray | bool) -> tuple[float, slice]:
        step = (ratio - 1) * level
        if kappa := series.kappa:
            step = (counts + 1 / kappa) * np.log1p(kappa * step / (1 + kappa * level))
        totals = np.append(0, np.cumsum((counts * np.log(ratio) - step) * counted))
        stop = int((rises := totals - np.minimum.accumulate(totals)).argmax())
        return rises[stop], slice(stop - int(totals[stop::-1].argmin()), stop)

    for ratio in (_RATIO, 1 / _RATIO):
        for strays in (True, False)[: 1 + bool(series.spikes.size)]:
            gain, rows = best(ratio, counted := is_row[positions] if strays else True)
            size = counts[rows].sum() / max(level[rows].sum(), 1e-9)
            is_mild = 1 / _LEAST_RATIO < size < _LEAST_RATIO
            if not is_mild and gain > least and rows.stop - rows.start > 1 + strays:
                if ratio > 1 and not strays:  # A towering surge is sought again at its own height.
                    height = counts[rows] ** 2 @ (1 / level[rows]) / counts[rows].sum()
                    rows = best(max(height, ratio), counted)[1]
                ends = positions[[rows.start, rows.stop - 1]].tolist()
                sums = (counts[rows].sum(), level[rows].sum())
                episode = Episode(ends[0], ends[1], float(sums[0]), float(sums[1]), strays)
                episodes.append((strays, ratio > 1, episode))
    return max(episodes)[2] if episodes else None


# A forbidden place must gain this many dispersions in half-deviance: one parameter's worth, and then some.
CLEAR_GAIN = 1.5


def is_cramped(lengths: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """Whether each segment is so short that its span may have placed its ends."""
    return lengths < 2 * spans


def beyond_span(model: FittedModel, segment: int, neighbour: int, span: int) -> np.ndarray:
    """The rise in half-deviance as a neighbour takes over all but 1, 2, ..., ``span`` rows of a segment.

    The rows that are left keep the segment's means, or take a constant rate if that suits them better.
    """
    series = model.series
    start, stop = model.bounds[segment : segment + 2]
    # From the far end of the segment towards the neighbour.
    inwards = slice(None, None, 1 if neighbour > segment else -1)
    counts, scale, means = (v[start:stop][inwards] for v in (series.response, series.scale, model.means))
    losses = half_deviances(counts, means, series.kappa)
    taken = half_deviances(counts, model.means_under(neighbour, start, stop)[inwards], series.kappa) - losses
    counts, scale = counts[:span], scale[:span]
    rates = np.maximum(counts.cumsum() / scale.cumsum(), GAMMA_FLOOR)
    level = half_deviances(counts[None], rates[:, None] * scale[None], series.kappa) - losses[None, :span]
    return taken.sum() - taken[:span].cumsum() + np.minimum(level.cumsum(axis=1).diagonal(), 0)


def pinned_changes(model: FittedModel, cramped: Iterable[int]) -> tuple[int, ...]:
    """The changes of these segments that would clearly do better at a place that the minimum span forbids."""
    pinned = set()
    for segment in cramped:
        for neighbour in (segment - 1, segment + 1):
            if 0 <= neighbour <= model.n_changes and model.steps[min(segment, neighbour)]:
                rises = beyond_span(model, segment, neighbour, model.spans[segment])
                if rises[:-1].min() < min(rises[-1], 0) - CLEAR_GAIN * model.stack.dispersions[neighbour]:
                    pinned.add(min(segment, neighbour))
    return tuple(sorted(pinned))


_FALSE_ALARMS = 0.002  # for each of the two tests, over all the periods or lags it tries
_SMALLEST_SHARE = 0.02  # of the residual variance
_SMALLEST_ECHO = 0.25  # an autocorrelation
_FEWEST_CYCLES = 3
_SHORTEST_SERIES = 24
_NEARLY_ONE = 0.95

_Cycle = tuple[float, float]  # a period, and its share of the residual variance
_Echo = tuple[int, float]  # a lag, and the residuals' autocorrelation at it


class Misfit(NamedTuple):
    """What the residuals and the estimates give away. Each field is falsy where nothing is wrong."""

    cycle: _Cycle | None
    echo: _Echo | None
    not_stationary: tuple[int, ...]  # segments whose coefficients sum to the bound
    wandering: tuple[int, ...]  # other segments whose coefficients sum to nearly 1
    pinned: tuple[int, ...]  # changes that the minimum span keeps from where the data put them
    no_room: int  # the observations that a change needs, if the series has fewer
    episode: Episode | None


def find_misfit(model: FittedModel) -> Misfit:
    return find_misfits([model], model.stack)[0]


def find_misfits(models: Sequence[FittedModel], stack: FittedStack) -> list[Misfit]:
    options = models[0].options
    criterion = models[0].criterion
    at_ceiling = stack.is_at_ceiling
    # Where a course competed, lags that fade quickly for the length of their series are only noise.
    ceilings = np.array([lag_ceiling(n) * options.has_course for n in stack.n.tolist()])
    wandering = stack.persistence > np.maximum(_NEARLY_ONE, stack.by_segment(ceilings) + 1e-3)
    wandering &= ~at_ceiling & (stack.lengths >= _SHORTEST_SERIES)
    was_searched = options.method != "given"
    needed = 2 * np.array(list(map(options.shortest, stack.n)))
    cramped = _listed(stack, is_cramped(stack.lengths, stack.spans(criterion, options)) & was_searched)
    pinned = [each and pinned_changes(model, each) for model, each in zip(models, cramped, strict=True)]
    no_room = (needed * (stack.n < needed) * (was_searched and options.n_changes is None)).tolist()
    of_lags = _listed(stack, at_ceiling), _listed(stack, wandering)
    return list(map(Misfit, *_cycles_and_echoes(stack), *of_lags, pinned, no_room, map(find_episode, models)))


def _listed(stack: FittedStack, chosen: np.ndarray) -> list[tuple[int, ...]]:
    """The chosen segments of each series, by their numbers in it."""
    numbers: list[list[int]] = [[] for _ in stack.series]
    for segment in chosen.nonzero()[0]:
        numbers[stack.owners[segment]].append(int(segment - stack.firsts[stack.owners[segment]]))
    return list(map(tuple, numbers))


def _cycles_and_echoes(stack: FittedStack) -> tuple[list[_Cycle | None], list[_Echo | None]]:
    residuals = standardised_residuals(stack)
    count, length = residuals.shape
    # One transform serves both: fine enough for any period, and long enough that no lag wraps round.
    size = size_class(max(length + LONGEST_LAG, min(4 * length, 2**20)), 1024)
    power = periodogram(residuals, size)
    # Lags reach a third of the length at most, so where the padding allows, every other frequency will do.
    products = np.fft.irfft(power[:, :: 1 + (size >= 4 * length)])
    products = products[:, : min(length // _FEWEST_CYCLES, LONGEST_LAG) + 1]
    tested = (stack.n >= _SHORTEST_SERIES) & (products[:, 0] > 0)
    if not tested.any():
        return [None] * count, [None] * count
    power *= (2 / (stack.n * np.where(tested, products[:, 0], np.inf)))[:, None]
    cycles = _cycles(power, stack.extents, stack.n)
    echoes = _echoes(stack, residuals, products, tested)
    for i, (cycle, echo) in enumerate(zip(cycles, echoes, strict=True)):
        # A wave's autocorrelation peaks at its share of the variance. Much more, and it is just a harmonic.
        if cycle and echo:
            cycles[i], echoes[i] = (None, echo) if abs(echo[1]) > 2 * cycle[1] else (cycle, None)
    return cycles, echoes


def _cycles(shares: np.ndarray, lengths: np.ndarray, n: np.ndarray) -> list[_Cycle | None]:
    """Fisher's test of the peak of each periodogram, given as shares of the variance."""
    size = 2 * (shares.shape[1] - 1)
    fastest, slowest = size // lengths, -(-_FEWEST_CYCLES * size // lengths)
    for power, fast, slow in zip(shares, fastest.tolist(), slowest.tolist(), strict=True):
        # Near a period of 2 a wave has one degree of freedom, not two.
        power[-fast:] /= 2
        power[:slow] = 0
    peaks = shares.argmax(axis=1)
    share = np.minimum(shares[np.arange(len(shares)), peaks], 1)
    # A fine grid has about three times as many independent peaks as the length / 2 Fourier frequencies.
    chance = 1.5 * lengths * (1 - share) ** (n / 2 - 1)
    cycles: list[_Cycle | None] = [None] * len(shares)
    for i in ((chance < _FALSE_ALARMS) & (share >= _SMALLEST_SHARE)).nonzero()[0]:
        cycles[i] = size / int(peaks[i]), float(share[i])
    return cycles


@cache
def _critical(lags: int) -> float:
    return NormalDist().inv_cdf(_FALSE_ALARMS / (2 * lags)) ** 2


def _echoes(
    stack: FittedStack, residuals: np.ndarray, products: np.ndarray, tested: np.ndarray
) -> list[_Echo | None]:
    """A strong autocorrelation, which shows a season too spiky to look like a wave."""
    correlation, variance = correlogram(stack, products)
    lags = np.minimum(stack.extents // _FEWEST_CYCLES, LONGEST_LAG)
    critical = np.array(list(map(_critical, lags.tolist())))
    plain = correlation**2 > np.maximum(critical[:, None] * variance, _SMALLEST_ECHO**2)
    plain &= np.arange(plain.shape[1]) < (lags * tested)[:, None]
    echoes: list[_Echo | None] = [None] * len(plain)
    for i in plain.any(axis=1).nonzero()[0]:
        values = correlation[i, : lags[i]]
        # Two outliers make a large correlation at their distance, and as large a variance by this estimate.
        robust = lagged_products(residuals[i, : stack.extents[i]] ** 2, lags[i])[1:] / products[i, 0] ** 2
        strength = np.abs(values) * (plain[i, : lags[i]] & (values**2 > critical[i] * robust))
        if strength.any():
            # A season echoes at every multiple of its period, so the first strong lag is the one to name.
            best = int(np.argmax(strength >= 0.75 * strength.max()))
            echoes[i] = best + 1, float(values[best])
    return echoes
