"""From the fit of a history to the kernel's start: the last settled segment, carried on, and its doubt."""

from typing import NamedTuple

import numpy as np

from gpuinar.engine.scheduler import padded
from gpuinar.field.dated import carried_on
from gpuinar.model.criterion import DISPERSION_FLOOR, MAX_ORDER
from gpuinar.model.series import CountSeries
from gpuinar.model.table import size_class
from gpuinar.model.terms import Terms
from gpuinar.monitoring.columns import columns_for
from gpuinar.monitoring.history import History
from gpuinar.monitoring.kernel import CLOSED, COUNTED, EXCLUDED, LARGEST_MEAN, MISSING, ReplayRows
from gpuinar.monitoring.regression import Sample, cleaned, regressed
from gpuinar.record import Segment
from gpuinar.result import Result

_MOST_ROWS = 4096
_MOST_UNSETTLED = 4  # times the counts that a shift takes to settle
_KNOWN = 1e9  # the degrees of freedom of a variance that was given


class Start(NamedTuple):
    """The kernel's data, which begin at step ``first`` of the history, and any warnings."""

    first: int
    stretch: ReplayRows
    warnings: list[str]


def _settled_segment(fit: Result, terms: Terms, settling: int) -> Segment:
    """The last that lasted. Any after it are replayed, and so must be reported before they count."""
    earliest, skipped = terms.patterns[-1].start if terms.patterns else 0, 0
    for segment in reversed(fit.segments):
        if segment.n >= settling:
            return segment
        skipped += segment.n
        if segment.start <= earliest or skipped > _MOST_UNSETTLED * settling:
            break
    return fit.segments[-1]


def _alpha(segment: Segment) -> np.ndarray:
    """Feedback is spelt out as further lags. Counts that are all zero say nothing of any."""
    if not segment.level:
        return np.zeros(MAX_ORDER)
    alpha = np.convolve(padded(segment.alpha, MAX_ORDER), segment.beta ** np.arange(MAX_ORDER))[:MAX_ORDER]
    return alpha * min(1, (1 - 1 / (segment.n + 1)) / max(alpha.sum(), 1e-9))


def _log_means(history: History, fit: Result, terms: Terms, segment: Segment, rows: np.ndarray) -> np.ndarray:
    """At every step, with the segment's line carried on. One of zeros is flat, and has half an event."""
    steps = np.arange(len(history.counts))
    with np.errstate(over="ignore", divide="ignore"):
        logs = np.log(terms.baseline_at(steps, history.exposure, history.covariates)).clip(-700, 700)
    course = np.log(np.maximum(fit.course, 1e-300))
    slope = segment.slope - terms.slope if fit.counts[rows].any() else 0
    logs[: segment.start] += course[: segment.start]
    logs[segment.start :] += course[rows[-1]] + slope * (steps[segment.start :] - rows[-1])
    logs[segment.start :] += max(np.log(0.5) - np.logaddexp.reduce(logs[rows]), 0)
    return logs


def _noise(fit: Result, terms: Terms, factor: float = 1.0) -> tuple[float, float]:
    """The dispersion, and its degrees of freedom. A variance is under Poisson's only on clear evidence."""
    if fit.options.dispersion != "auto":
        return fit.dispersion, _KNOWN
    freedom = max(fit.n - len(fit.spikes) - terms.coefficients.size - 2 * len(fit.segments), 4)
    dispersion, mean = max(fit.dispersion * factor, DISPERSION_FLOOR), np.nanmedian(fit.counts)
    is_under = np.log(fit.dispersion) < -3 * np.sqrt(2 / freedom) and np.nanmean(fit.counts) > 1
    raised = dispersion if is_under else max(dispersion, 1 / (1 + fit.kappa * mean))
    # Doubt moves a threshold out by a share of about 2 / freedom. Raising the estimate has done part of that.
    return raised, 2 / max((1 + 2 / freedom) * np.sqrt(dispersion / raised) - 1, 0.5 / freedom)


def start_of(history: History, fit: Result, false_alarms: float) -> Start:
    """The kernel takes over after the segment's last row, and so replays any spikes that follow it."""
    length, end = len(fit.counts), len(history.counts)
    terms = fit._terms or Terms(length=length)
    terms, warnings = carried_on(terms, fit.index, end - length, fit.options.holidays)
    segment, is_closed = _settled_segment(fit, terms, history.settling), terms.closed_at(np.arange(end))
    counts = np.where(is_closed[:length], np.nan, fit.counts)
    fitted = CountSeries(counts, None, 0, np.array(fit.spikes, np.int64), np.array(fit._spike_means))
    rows = fitted.positions[slice(*fitted.positions.searchsorted([segment.start, segment.stop]))]
    rows, first, least = rows[-_MOST_ROWS:], rows[-1] + 1, 0.5 / fitted.n

    logs, columns = (
        _log_means(history, fit, terms, segment, rows),
        columns_for(history, fit, terms, segment, rows),
    )
    means = np.exp(logs[:length].clip(np.log(least), np.log(LARGEST_MEAN)))
    lags, at = fitted.with_baseline(means).lags, rows - rows[0] + MAX_ORDER
    sample = Sample(
        at, counts[rows], means[rows], lags[rows], _alpha(segment), _noise(fit, terms)[0], fit.kappa
    )
    is_robust = fit.options.is_automatic if fit.options.spikes == "auto" else bool(fit.options.spikes)
    sample, factor = cleaned(sample, regressed(sample, columns)[0], len(rows) / fitted.n, is_robust)
    (moved, doubt), (dispersion, freedom) = regressed(sample, columns), _noise(fit, terms, factor)

    values, moved, ahead = columns.values[first - rows[0] :], moved[first - rows[0] :], slice(first, None)
    roles = np.select(
        [is_closed[ahead], np.isnan(history.counts[ahead]), history.is_excluded[ahead]],
        [CLOSED, MISSING, EXCLUDED],
        COUNTED,
    )
    size, spare = size_class(end - first, 256, 4), size_class(len(doubt), 32, 4) - len(doubt)
    stretch = ReplayRows(
        length=np.int64(end - first),
        counts=padded(np.nan_to_num(history.counts[ahead]), size),
        roles=padded(roles, size),
        log_baseline=padded(logs[ahead] + moved[MAX_ORDER:], size),
        columns=np.pad(values, ((0, size + MAX_ORDER - len(values)), (0, spare))),
        doubt=np.pad(doubt, (0, spare)),
        lags=lags[first] / np.exp(moved[:MAX_ORDER][::-1]),
        alpha=sample.alpha,
        dispersion=np.float64(dispersion),
        kappa=np.float64(fit.kappa),
        freedom=np.float64(freedom),
        least_mean=np.float64(least),
        settling=np.int64(history.settling),
        log_rate=np.log(false_alarms),
    )
    return Start(int(first), stretch, [*history.fitted.warnings, *warnings])
