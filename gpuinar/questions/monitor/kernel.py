"""The replay of one stretch of a series, compiled. Each period is judged, and only then learnt from.

    m[t]        = exp(log_baseline[t] + columns[t] . b)
    expected[t] = m[t] * (1 - sum(alpha) + sum_k alpha_k * x[t - k] / m[t - k])

A Kalman filter keeps ``b`` and its covariance up to date. A window holds the score for a step in the level
at its first period. It follows how much of such a step the lags and the filter have taken up, so they hide
none of the evidence (Willsky and Jones's test). An alarm spends the windows of its side.

In shapes, K counts the columns and W the windows. An axis of 2 is the sides: up, then down.
"""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import logsumexp

from gpuinar.common.loops import part, with_part
from gpuinar.model import MAX_ORDER
from gpuinar.model.loss import log_tail

WINDOWS = 32
# The weight of the window of each length from 1. The first two are for bursts.
WEIGHTS = np.array([4.0, 10.0, *np.ones(WINDOWS - 2)])
WEIGHTS /= WEIGHTS.sum()
# The share of periods that alarm, if one does whenever the windows' harmonic mean is at most so much. It is
# measured on Gaussian noise by benchmarks/monitor_table.py.
MEANS = (1e-9, 1e-5, 1e-4, 1e-3, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0)
RATES = (6.79e-10, 5.61e-06, 5.73e-05, 0.000536, 0.00146, 0.00457, 0.0125, 0.0358, 0.0905, 1.0)


def log_p_value(evidence: Array) -> Array:
    """From each window's log of weight over p-value, along the last axis, to the period's log p-value."""
    log_mean = jnp.minimum(-logsumexp(evidence, axis=-1), 0)
    return log_mean + jnp.interp(log_mean, np.log(MEANS), np.log(RATES) - np.log(MEANS))


MISSING, COUNTED, EXCLUDED, CLOSED = range(4)
SIDES = np.array([1.0, -1.0])
LARGEST_MEAN = 1e14
LONGEST_ONSET = 3  # the most counts that a burst takes to show
# An episode ends when the counts since its last alarm favour the baseline by this log-likelihood ratio. They
# are compared with a share of its size, which chance has inflated, and of at most so many deviations.
_ENDED, _SHARE, _LARGEST_DRIFT = 3.0, 0.75, 3.0
_Tree = TypeVar("_Tree")


class ReplayRows(NamedTuple):
    """All that the kernel knows. Arrays by period are padded."""

    length: Any
    counts: Any
    roles: Any  # MISSING, COUNTED, EXCLUDED or CLOSED
    log_baseline: Any
    most: Any  # the largest mean that the earlier counts support
    is_outage: Any  # the last counts are next to nothing, which is never a new normal
    columns: Any  # (20 + periods, K): the level, the slope, and the rest, from 20 periods before the first
    covariance: Any  # (K, K): the covariance of their coefficients, which start at 0
    lags: Any  # (20,): counts over their baseline, the latest first
    alpha: Any  # (20,)
    dispersion: Any
    kappa: Any
    freedom: Any  # of the variance
    least_mean: Any
    settling: Any  # the counts after which a shift is the new normal
    log_rate: Any  # of false alarms, on each side


class Judgement(NamedTuple):
    """Of one period. Fields from ``threshold`` on have an entry for each side."""

    coefficients: Any  # (K,)
    lags: Any  # (20,)
    expected: Any
    threshold: Any  # below 0 if no count is low enough
    log_p: Any
    log_single: Any  # the p-value of the count alone
    alarm: Any
    began: Any  # the first period of the open episode
    first_alarm: Any
    settled: Any  # its shift has now become the new normal


class _Windows(NamedTuple):
    """Sums over the last 1 to W counts that were learnt from. A count's weight is the best for a step."""

    start: Array
    taken_up: Array  # (W, K): by the coefficients, of a step of 1
    score: Array  # of weight * (count - expected)
    information: Array  # of weight**2 * variance
    weight: Array  # of weight * variance
    mean: Array  # of weight * expected


class _Episode(NamedTuple):
    """For each side, a run of alarms with one cause."""

    is_open: Array
    began: Array
    first_alarm: Array
    age: Array
    drift: Array  # its size, in standard deviations a period
    support: Array
    sums: Array  # (2, 3): its counts, their means and their variances


class _State(NamedTuple):
    coefficients: Array
    covariance: Array
    lags: Array
    lag_errors: Array  # (20,): the standard error of each lag that stands for an unknown count
    windows: _Windows
    unspent: Array  # (2,): the windows that hold no alarm
    episode: _Episode
    recent: Array  # (W, 4): the last counts, with their means, variances and baselines
    was_excluded: Array


class _Outlook(NamedTuple):
    columns: Array  # (21, K): the period's, then its lags'
    baseline: Array
    expected: Array
    gradient: Array  # (K,): of the expected count
    cross_covariance: Array  # (K,): its covariance with the coefficients
    noise: Array  # the variance, were the coefficients known
    variance: Array


def _where(wanted: Array, new: _Tree, old: _Tree) -> _Tree:
    return jax.tree.map(lambda a, b: jnp.where(wanted, a, b), new, old)


def _pushed(first: Any, values: Array) -> Array:
    head = jnp.broadcast_to(first, (1, *values.shape[1:])).astype(values.dtype)
    return jnp.concatenate([head, values[:-1]])


def _outlook(time: Array, state: _State, data: ReplayRows) -> _Outlook:
    columns = lax.dynamic_slice_in_dim(data.columns, time, MAX_ORDER + 1)[::-1]
    log_mean = part(data.log_baseline, time) + (columns[0] * state.coefficients).sum()
    baseline = jnp.clip(jnp.exp(log_mean), data.least_mean, most := part(data.most, time))
    expected = jnp.clip(baseline * (1 + (data.alpha * (state.lags - 1)).sum()), data.least_mean, most)
    gradient = baseline * (columns[0] - (data.alpha[:, None] * columns[1:]).sum(0))
    cross_covariance = (state.covariance * gradient[None]).sum(1)
    noise = data.dispersion * expected * (1 + data.kappa * expected)
    noise += (baseline * (data.alpha * state.lag_errors).sum()) ** 2
    of_coefficients = jnp.maximum((cross_covariance * gradient).sum(), 0)
    variance = noise + of_coefficients * (1 + data.dispersion * data.kappa)
    return _Outlook(columns, baseline, expected, gradient, cross_covariance, noise, variance)


def _extended(time: Array, old: _Windows, ahead: _Outlook, alpha: Array) -> tuple[_Windows, Array]:
    """The windows with this period, but for its part in their scores, and its weight in each."""
    new = _Windows(_pushed(time, old.start), *(_pushed(0, field) for field in old[1:]))
    inside = jnp.arange(1, MAX_ORDER + 1)[None] <= (time - new.start)[:, None]
    effect = ahead.baseline * (1 - (alpha[None] * inside).sum(1))
    effect -= (new.taken_up * ahead.gradient[None]).sum(1)
    weight = jnp.maximum(effect, 0) / ahead.variance
    return _Windows(
        new.start,
        new.taken_up + effect[:, None] * ahead.cross_covariance[None] / ahead.variance,
        new.score,
        new.information + weight**2 * ahead.variance,
        new.weight + weight * ahead.variance,
        new.mean + weight * ahead.expected,
    ), weight


def _evidence(windows: _Windows, scores: Array, usable: Array, freedom: Array) -> Array:
    """The log of weight over p-value, shape ``(2, W)``. A score is tested as the count most like it."""
    unit = windows.information / windows.weight
    mean = (windows.mean / unit)[None]
    variance = (windows.information / unit**2)[None]
    tails = log_tail(mean + scores / unit[None], mean, variance, SIDES[:, None], freedom)
    return jnp.where(jnp.arange(WINDOWS)[None] < usable[:, None], np.log(WEIGHTS)[None] - tails, -jnp.inf)


def _thresholds(would_alarm: Any, ahead: _Outlook, is_judged: Array) -> Array:
    """On each side, the nearest whole count that would alarm: by doubling its distance, then by halving."""
    origin = jnp.stack([jnp.floor(ahead.expected), jnp.ceil(ahead.expected)])

    def narrow(bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        quiet, loud = bounds
        further = 2 * quiet + jnp.ceil(3.5 * jnp.sqrt(ahead.variance))
        trial = jnp.where(jnp.isinf(loud), further, jnp.ceil((quiet + loud) / 2))
        counts = origin + SIDES * trial
        alarms = would_alarm(jnp.maximum(counts, 0)) | (counts < 0) | ~(trial < 10 * LARGEST_MEAN)
        return jnp.where(alarms, quiet, trial), jnp.where(alarms, jnp.minimum(trial, 10 * LARGEST_MEAN), loud)

    start = jnp.zeros(2), jnp.full(2, jnp.inf)
    _, distance = lax.while_loop(lambda ends: is_judged & (ends[1] - ends[0] > 1).any(), narrow, start)
    return origin + SIDES * distance


def _followed(old: _Episode, fresh: _Episode, alarm: Array, row: Array) -> _Episode:
    """The episodes after a period, whose ``row`` is its count, mean and variance. An alarm may start one."""
    residual = SIDES * (row[0] - row[1]) / jnp.sqrt(row[2])
    support = jnp.where(alarm, 0, jnp.minimum(old.support + old.drift * (residual - old.drift / 2), 1))
    sums, age = old.sums + row[None], old.age + 1
    size = SIDES * (sums[:, 0] - sums[:, 1]) / jnp.sqrt(sums[:, 2] * age)
    drift = jnp.where(alarm, jnp.clip(_SHARE * size, 0.2, _LARGEST_DRIFT), old.drift)
    is_open = old.is_open & (support > -_ENDED) & ~alarm[::-1]
    carried = _Episode(is_open, old.began, old.first_alarm, age, drift, support, sums)
    return jax.vmap(_where)(alarm & ~old.is_open, fresh, carried)


def _started(time: Array, windows: _Windows, evidence: Array, recent: Array) -> _Episode:
    """The episode that each side would start: at the best of the short windows, or of the long ones."""
    is_short = np.arange(WINDOWS)[None] < LONGEST_ONSET
    of_short = logsumexp(evidence[:, :LONGEST_ONSET], axis=1)
    is_sudden = of_short >= logsumexp(evidence[:, LONGEST_ONSET:], axis=1)
    length = jnp.where(is_short == is_sudden[:, None], evidence, -jnp.inf).argmax(1) + 1
    sums = ((jnp.arange(WINDOWS)[None] < length[:, None])[..., None] * recent[None, :, :3]).sum(1)
    size = SIDES * (sums[:, 0] - sums[:, 1]) / jnp.sqrt(sums[:, 2] * length)
    drift = jnp.clip(_SHARE * size, 0.2, _LARGEST_DRIFT)
    began = windows.start[length - 1]
    return _Episode(jnp.ones(2, bool), began, jnp.full(2, time), length, drift, jnp.zeros(2), sums)


def _learnt(state: _State, ahead: _Outlook, count: Array) -> _State:
    """The filter's update. A rise is made on the log scale, so that a rare case cannot overshoot."""
    step = ahead.cross_covariance * (count - ahead.expected) / ahead.variance
    rise = jnp.maximum((step * ahead.columns[0]).sum(), 1e-9)
    step *= jnp.log1p(rise) / rise
    lags = _pushed(count / ahead.baseline, state.lags)
    return state._replace(
        coefficients=state.coefficients + step,
        covariance=state.covariance
        - ahead.cross_covariance[:, None] * ahead.cross_covariance[None] / ahead.variance,
        lags=lags * jnp.exp(-jnp.clip((ahead.columns[:-1] * step[None]).sum(1), -5, 5)),
        lag_errors=_pushed(0, state.lag_errors),
    )


def _skipped(state: _State, ahead: _Outlook, is_closed: Array) -> _State:
    """The lags without a count. As in the fit, a closed time repeats the last value."""
    lag = jnp.where(is_closed, state.lags[0], ahead.expected / ahead.baseline)
    error = jnp.where(is_closed, state.lag_errors[0], jnp.minimum(jnp.sqrt(ahead.noise) / ahead.baseline, 30))
    return state._replace(lags=_pushed(lag, state.lags), lag_errors=_pushed(error, state.lag_errors))


def _settled(state: _State, ahead: _Outlook, data: ReplayRows) -> _State:
    """The state at the level of the episode's later half. The slope is freed too, in case it bent."""
    kept = jnp.arange(WINDOWS) < data.settling // 2
    total, _, _, usual = (state.recent * kept[:, None]).sum(0)
    jump = jnp.log((total + 0.5) / (usual + 0.5))
    error = data.dispersion * (1 / (total + 0.5) + data.kappa / kept.sum()) / (1 - data.alpha.sum()) ** 2
    level, slope = jnp.eye(len(state.coefficients))[:2]
    turn = slope - (ahead.columns[0, 1] - data.settling / 4) * level
    covariance = jnp.minimum(error, 2) * level[:, None] * level[None]
    covariance += (jnp.minimum(jnp.abs(jump), 1) / data.settling / 2) ** 2 * turn[:, None] * turn[None]
    lags = state.recent[:MAX_ORDER, 0] / jnp.maximum(state.recent[:MAX_ORDER, 3], data.least_mean)
    return state._replace(
        coefficients=state.coefficients + jump * level,
        covariance=state.covariance + covariance,
        lags=jnp.where(jnp.arange(MAX_ORDER) < data.settling, lags / jnp.exp(jump), 1),
        lag_errors=jnp.zeros(MAX_ORDER),
        unspent=0 * state.unspent,
        episode=state.episode._replace(is_open=jnp.zeros(2, bool)),
    )


def _step(time: Array, state: _State, data: ReplayRows) -> tuple[_State, Judgement]:
    count = part(data.counts, time)
    role = part(data.roles, time)
    ahead = _outlook(time, state, data)
    is_counted, is_excluded = role == COUNTED, role == EXCLUDED
    is_judged = is_counted | is_excluded
    windows, weight = _extended(time, state.windows, ahead, data.alpha)
    usable = jnp.where(is_counted, jnp.minimum(state.unspent + 1, WINDOWS), 1)

    def evidence_of(counts: Array) -> Array:
        scores = windows.score[None] + weight[None] * (counts - ahead.expected)[:, None]
        return _evidence(windows, scores, usable, data.freedom)

    threshold = _thresholds(lambda x: log_p_value(evidence_of(x)) <= data.log_rate, ahead, is_judged)
    alarm = is_judged & (SIDES * (count - threshold) >= 0)
    evidence = evidence_of(jnp.full(2, count))
    log_single = np.log(WEIGHTS[0]) - evidence[:, 0]
    log_p = jnp.where(SIDES * (count - ahead.expected) > 0, log_p_value(evidence), 0)

    recent = _pushed(jnp.stack([count, ahead.expected, ahead.variance, ahead.baseline]), state.recent)
    earlier = state.episode._replace(is_open=state.episode.is_open & (is_excluded == state.was_excluded))
    episode = _followed(earlier, _started(time, windows, evidence, recent), alarm, recent[0, :3])
    goes_on = alarm & earlier.is_open
    total, mean, variance = episode.sums.T
    whole = log_tail(total, mean, variance, SIDES, data.freedom) - np.log(WEIGHTS[-1])
    log_p = jnp.where(goes_on, jnp.minimum(log_p, whole), log_p)

    # A first alarm may be false, so it is learnt from, but no further than its threshold. Later ones are not.
    clipped = jnp.clip(count, threshold[1], threshold[0])
    windows = windows._replace(score=windows.score + weight * (clipped - ahead.expected))
    learnt = _learnt(state, ahead, clipped)._replace(windows=windows, unspent=usable)
    is_outage = part(data.is_outage, time)
    unmoved = state._replace(windows=windows, unspent=usable)
    learnt = _where(is_outage & earlier.is_open.any(), unmoved, learnt)
    new = _where(is_counted & ~goes_on.any(), learnt, _skipped(state, ahead, role == CLOSED))
    new = new._replace(
        unspent=jnp.where(alarm & is_counted, 0, new.unspent),
        episode=_where(is_judged, episode, state.episode),
        recent=jnp.where(is_counted, recent, state.recent),
        was_excluded=jnp.where(is_judged, is_excluded, state.was_excluded),
    )
    settles = goes_on & is_counted & ~is_outage & (episode.age >= data.settling)
    new = _where(settles.any(), _settled(new, ahead, data), new)
    facts = (threshold, log_p, log_single, alarm, episode.began, episode.first_alarm, settles)
    return new, Judgement(state.coefficients, state.lags, ahead.expected, *facts)


def replay(data: ReplayRows) -> Judgement:
    """The verdict on each period, along a new first axis. None depends on a later count."""
    width, whole = len(data.covariance), jnp.zeros(2, int)
    windows = _Windows(jnp.zeros(WINDOWS, int), jnp.zeros((WINDOWS, width)), *jnp.ones((4, WINDOWS)))
    episode = _Episode(jnp.zeros(2, bool), whole, whole, whole, jnp.zeros(2), jnp.zeros(2), jnp.ones((2, 3)))
    filtered = jnp.zeros(width), data.covariance, data.lags, jnp.zeros(MAX_ORDER)
    state = _State(*filtered, windows, whole, episode, jnp.zeros((WINDOWS, 4)), jnp.array(False))
    step = jax.jit(_step, inline=True)  # Its shapes and the loop then share one trace.
    shapes = step.eval_shape(whole[0], state, data)[1]
    verdicts = jax.tree.map(lambda leaf: jnp.zeros((len(data.counts), *leaf.shape), leaf.dtype), shapes)

    def advance(time: Array, carry: tuple[_State, Judgement]) -> tuple[_State, Judgement]:
        state, verdict = step(time, carry[0], data)
        return state, jax.tree.map(lambda old, new: with_part(old, new, time), carry[1], verdict)

    return lax.fori_loop(0, data.length, advance, (state, verdicts))[1]
