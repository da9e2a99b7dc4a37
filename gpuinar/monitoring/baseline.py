"""From the fit of a history to the kernel's start: the last settled segment, carried on, and its doubt."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from gpuinar.engine.scheduler import padded
from gpuinar.field.dated import carried_on
from gpuinar.model.criterion import MAX_ORDER
from gpuinar.model.series import CountSeries
from gpuinar.model.table import size_class
from gpuinar.model.terms import FEWEST_CYCLES, Season, Terms
from gpuinar.monitoring.history import History
from gpuinar.monitoring.kernel import CLOSED, COUNTED, EXCLUDED, MISSING, Stretch
from gpuinar.record import Segment
from gpuinar.result import Result

_VAGUE = 4.0  # the variance of a log effect of which nothing is known
# The usual sizes, in logs, of what a fit may have missed: a drift over a segment, and a yearly wave.
_DRIFT, _SHORTEST_DRIFT, _WAVE = 0.3, 52, 0.25
_MOST_ROWS = 4096
_MOST_UNSETTLED = 4  # times the counts that a shift takes to settle
_KNOWN = 1e9  # the degrees of freedom of a variance that was given


class Start(NamedTuple):
    """The kernel's data, which begin at step ``first`` of the history, and any warnings."""

    first: int
    stretch: Stretch
    warnings: list[str]


def _settled_segment(fit: Result, settling: int) -> int:
    """The last that lasted. Any after it are replayed, and so must be reported before they count."""
    if fit._terms is not None and fit._terms.patterns:
        earliest = fit._terms.patterns[-1].start
    else:
        earliest = 0
    skipped = 0
    for number, segment in reversed(list(enumerate(fit.segments))):
        if segment.n >= settling:
            return number
        skipped += segment.n
        if segment.start <= earliest or skipped > _MOST_UNSETTLED * settling:
            break
    return len(fit.segments) - 1


def _alpha(segment: Segment) -> np.ndarray:
    """Feedback is spelt out as further lags."""
    alpha = np.convolve(padded(segment.alpha, MAX_ORDER), segment.beta ** np.arange(MAX_ORDER))[:MAX_ORDER]
    return alpha * min(1, (1 - 1 / (segment.n + 1)) / max(alpha.sum(), 1e-9))


def _waves(
    fit: Result, terms: Terms, year: float | None, steps: np.ndarray
) -> list[tuple[np.ndarray, float]]:
    """The first yearly waves that the fit left out, each with its usual variance."""
    if year is None or fit.options.season != "auto" or not fit.options.is_automatic:
        return []
    taken = [h for season in terms.seasons if abs(season.period / year - 1) < 0.05 for h in season.harmonics]
    harmonics = [h for h in (1, 2) if h not in taken and 2 * h < year]
    return [(Season(year, (h,)).columns(steps), (_WAVE / h) ** 2) for h in harmonics]


def _shrunk(precision: np.ndarray, pull: np.ndarray, own: slice, variance: float) -> float:
    """The precision to add for columns that may not matter, so as to shrink them by the chance that they do."""
    covariance = np.linalg.inv(precision)
    errors, estimates = covariance.diagonal()[own], (covariance @ pull)[own]
    kept = np.clip(errors / variance, 1e-12, 1 - 1e-9)  # the share of the prior that the data leave
    chance = max(float(expit(np.sum(np.log(kept) + estimates**2 / errors) / 2)), 1e-6)
    return float((1 / chance - 1) / errors.mean())


def _noise(fit: Result, rows: int) -> tuple[float, float]:
    """The dispersion, which is under 1 only on clear evidence, and its degrees of freedom."""
    if fit.options.dispersion != "auto":
        return fit.dispersion, _KNOWN
    effects = 0 if fit._terms is None else fit._terms.coefficients.size
    freedom = max(rows - effects - 2 * len(fit.segments), 4)
    is_under = np.log(fit.dispersion) < -3 * np.sqrt(2 / freedom)
    return fit.dispersion if is_under else max(fit.dispersion, 1), freedom


def _columns(
    history: History, fit: Result, terms: Terms, segment: Segment, steps: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, np.ndarray, list[tuple[slice, float]]]:
    """The columns at these steps, the precision that other rows give them, and those that may not matter."""
    span, optional = max(segment.stop - rows[0], _SHORTEST_DRIFT), list[tuple[slice, float]]()
    if segment.slope:
        slope = _VAGUE / span**2 + segment.slope**2
    elif fit.options.may_bend:
        optional.append((slice(1, 2), slope := (_DRIFT / span) ** 2))
    else:
        slope = 1e-24
    effects = terms.columns(steps, None if history.covariates is None else history.covariates[steps])
    is_fitted = steps < terms.length
    ranges = np.ptp(effects[is_fitted], axis=0)
    ranges[ranges == 0] = 1
    effects = (effects - effects[steps.searchsorted(rows)].mean(axis=0)) / ranges
    blocks = [np.ones((len(steps), 1)), steps[:, None] - rows.mean(), effects]
    variances = [_VAGUE, slope, *[_VAGUE] * len(ranges)]
    year, others = (history.fitted.case.periods or {}).get("year"), max(1 - len(rows) / fit.n, 0)
    for values, variance in _waves(fit, terms, year, steps):
        if year is not None and others * fit.n > FEWEST_CYCLES * year:
            # The earlier segments showed no such wave.
            mean = np.nanmedian(fit.counts)
            variance = 1 / (
                1 / variance + others * fit.n * mean / (1 + fit.kappa * mean) / fit.dispersion / 8
            )
        optional.append((slice(len(variances), len(variances) + 2), variance))
        blocks.append(values)
        variances += [variance] * 2
    blocks.append(history.novelties[steps])
    precision = np.diag(1 / np.array(variances + [1.0] * history.novelties.shape[1]))
    if ranges.size:
        covariance = np.nan_to_num(terms.covariance) * np.outer(ranges, ranges)
        own = slice(2, 2 + len(ranges))
        precision[own, own] += others * np.linalg.pinv(covariance, hermitian=True)
    return np.hstack(blocks), precision, optional


def start_of(history: History, fit: Result, false_alarms: float) -> Start:
    """One Newton step on the segment's rows adds a slope and waves as far as they show, and gives the doubt."""
    length, end = len(fit.counts), len(history.counts)
    terms, warnings = carried_on(
        fit._terms or Terms(length=length), fit.index, end - length, fit.options.holidays
    )
    segment, everywhere = fit.segments[_settled_segment(fit, history.settling)], np.arange(end)
    is_closed, spikes = terms.closed_at(everywhere), np.array(fit.spikes, np.int64)
    fitted = CountSeries(np.where(is_closed[:length], np.nan, fit.counts), None, 0, spikes, np.array(fit._spike_means))
    rows = fitted.positions[slice(*fitted.positions.searchsorted([segment.start, segment.stop]))][
        -_MOST_ROWS:
    ]
    first = rows[-1] + 1

    with np.errstate(over="ignore", divide="ignore"):
        logs = np.log(terms.baseline_at(everywhere, history.exposure, history.covariates)).clip(-700, 700)
    slope = segment.slope - terms.slope if fit.counts[rows].any() else 0
    logs[: segment.start] += np.log(np.maximum(fit.course[: segment.start], 1e-300))
    line = logs[segment.start :]
    line += np.log(max(fit.course[rows[-1]], 1e-300)) + slope * (everywhere[segment.start :] - rows[-1])
    line += max(np.log(0.5) - np.logaddexp.reduce(logs[rows]), 0)
    least = 0.5 / fitted.n
    means = np.exp(logs[:length].clip(np.log(least), 35))

    alpha, (dispersion, freedom) = _alpha(segment), _noise(fit, fitted.n)
    lags = fitted.with_baseline(means).lags
    expected = np.maximum(means[rows] * (1 + (lags[rows] - 1) @ alpha), least)
    steps = np.arange(rows[0] - MAX_ORDER, end).clip(0)
    columns, precision, optional = _columns(history, fit, terms, segment, steps, rows)
    at = rows - rows[0] + MAX_ORDER
    whitened = columns[at] - sum(alpha[k] * columns[at - k - 1] for k in alpha.nonzero()[0])
    gradients, variances = whitened * means[rows, None], dispersion * expected * (1 + fit.kappa * expected)
    # Under strong lags a small count has a tiny variance, which must not pass for knowledge.
    variances = np.maximum(variances, dispersion * means[rows] / 2)
    precision += gradients.T @ (gradients / variances[:, None])
    pull = gradients.T @ ((fit.counts[rows] - expected) / variances)
    pull[0] += 0.5  # Jeffreys' half event
    for own, variance in optional:
        precision[own, own] += _shrunk(precision, pull, own, variance) * np.eye(own.stop - own.start)
    doubt = np.linalg.inv(precision)
    moved = columns @ (doubt @ pull)
    moved /= max(np.abs(moved[at]).max(), 1)

    columns, moved, ahead = columns[first - rows[0] :], moved[first - rows[0] :], slice(first, None)
    roles = np.select(
        [is_closed[ahead], np.isnan(history.counts[ahead]), history.is_excluded[ahead]],
        [CLOSED, MISSING, EXCLUDED],
        COUNTED,
    )
    size, spare = size_class(end - first, 256, 4), size_class(len(doubt), 32, 4) - len(doubt)
    stretch = Stretch(
        length=np.int64(end - first),
        counts=padded(np.nan_to_num(history.counts[ahead]), size),
        roles=padded(roles, size),
        log_baseline=padded(logs[ahead] + moved[MAX_ORDER:], size),
        columns=np.pad(columns, ((0, size + MAX_ORDER - len(columns)), (0, spare))),
        doubt=np.pad((doubt + doubt.T) / 2, (0, spare)),
        lags=lags[first] / np.exp(moved[:MAX_ORDER][::-1]),
        alpha=alpha,
        dispersion=np.float64(dispersion),
        kappa=np.float64(fit.kappa),
        freedom=np.float64(freedom),
        least_mean=np.float64(least),
        settling=np.int64(history.settling),
        log_rate=np.log(false_alarms),
    )
    return Start(int(first), stretch, [*history.fitted.warnings, *warnings])
