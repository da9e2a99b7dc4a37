"""The verb ``impact``: one batch of fits, one of filters, and the reasons to doubt each answer."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gpuinar.common import WARNING, Progress, plural, special
from gpuinar.data.positions import spans_of
from gpuinar.inference.drift import layout as drift_layout
from gpuinar.inference.drift.kernel import Outlook
from gpuinar.inference.drift.laws import LEAST_P, Predictive, bands, outlook_at, running_law, student
from gpuinar.inference.drift.layout import AT_END, AT_EVENT, FALSE_DATES, FilterLayout, History, layout_of
from gpuinar.model import Options, options_of, takes_options
from gpuinar.model.options.values import checked_level
from gpuinar.questions.fit.batches import fit_batch
from gpuinar.questions.impact.answer import ControlWeight, FalseDate, Impact, Impacts, TestedRatio
from gpuinar.questions.impact.question import TOTAL, Question, control_columns, question_of, subjects_of
from gpuinar.questions.many import Batched
from gpuinar.results.answers import warn_caller
from gpuinar.results.record import model_of, terms_of
from gpuinar.results.result import Result
from gpuinar.results.wording import factor, places

_SURPRISING = 0.01


def cautions(answer: Impact, year: float | None) -> Iterator[str]:
    fit, (start, _, stop) = answer.history, answer.window
    seen = np.flatnonzero(~np.isnan(fit.counts))
    recent = seen[-int(np.clip(min(stop - start, len(seen) // 5), 6, max(len(seen) // 10, 12)))]
    changes = [at for at in fit.change_points if at >= recent]
    spikes = [at for at in fit.spikes if at >= seen[-3]]
    lately = answer.false_dates[-1] if answer.false_dates else None
    if changes or spikes:
        (place,) = places(fit, [changes[-1] if changes else spikes[0]])
        yield (
            f"Something else changed just before the start, at {place}, and its effect cannot be told from "
            "the event's. If the event was anticipated, start there and give a transition."
        )
    elif lately is not None and lately.start >= recent - 1 and lately.p_value < _SURPRISING:
        yield (
            f"The counts had left their course just before the start: from {places(fit, [lately.start])[0]} "
            f"there were {lately.observed:,.0f}, against {lately.expected:,.0f} expected. Check the date."
        )
    failed = [each for each in answer.false_dates if each.p_value < 0.05]
    if len(failed) >= 3 and failed[0].stop <= failed[-1].start:  # One upset cannot account for them all.
        yield (
            f"The same test finds an effect at {len(failed)} of {len(answer.false_dates)} earlier dates, so "
            "this series shifts by itself and the intervals may be too narrow. Controls may help."
        )
    span = seen[-1] - seen[0] + 1
    if stop - start > 2 * span:
        yield (
            f"The window reaches {plural(stop - start, 'period')} ahead of a history of {span:,}, so its "
            "later counterfactual is little more than a guess. End it sooner with until=, or add history."
        )
    elif year and span < year < 12 * (stop - start):
        yield (
            "The history is under a year long, so a yearly season could pass for an effect. Add earlier "
            "counts, or controls that share the season."
        )


def _unsupported(answer: Impact, layout: FilterLayout, outlook: Outlook) -> Iterator[str]:
    terms, (start, first, stop) = terms_of(answer.history), answer.window
    if not answer.history.segments[-1].rate:
        yield "The history ends in a stretch of zeros, so the ratio has no upper limit. Trust the difference."
    if terms.covariates is not None:
        before, during = terms.covariates[:start], terms.covariates[first:stop]
        if np.any(np.abs(during - before.mean(axis=0)) > 2 * np.ptp(before, axis=0)):
            yield "A covariate goes far outside its history, so the answer is a guess. Check its values."
    controls = [at for at, column in enumerate(layout.columns) if column.kind == "control"]
    if controls and answer.p_value < 0.05 and answer.ratio:
        logs = layout.columns[controls[-1]].values[layout.blocks.positions < stop]
        moved = logs[first - stop :].mean() - logs[: start - stop][first - stop :].mean()
        unexplained = moved * (1 - outlook.coefficients[controls].sum())
        if unexplained / np.log(answer.ratio) > 0.5:
            yield (
                f"The controls moved too, by a factor of {factor(np.exp(moved))}. The history does not show "
                f"that they lead; if so, the ratio is {factor(answer.ratio / np.exp(unexplained))}."
            )


def _tested(kind: str, layout: FilterLayout, outlook: Outlook, level: float) -> TestedRatio | None:
    """One of the event's own columns, as a factor on the rate."""
    kinds = [column.kind for column in layout.columns]
    if kind not in kinds:
        return None
    at = kinds.index(kind)
    variances, degrees = student(outlook.errors, outlook.freedom)
    estimate, error = outlook.coefficients[at], np.sqrt(variances[at])
    reach = special.stdtrit(degrees[at], (1 + level) / 2) * error
    ratios = np.exp(np.clip([estimate, estimate - reach, estimate + reach], -700, 700))
    p_value = max(2 * special.stdtr(degrees[at], -abs(estimate) / error), LEAST_P)
    return TestedRatio(*ratios.tolist(), float(p_value))  # type: ignore[call-arg]


def _weights(question: Question, layout: FilterLayout, outlook: Outlook) -> tuple[ControlWeight, ...]:
    """A control that was screened out has no weight."""
    names = question.controls.names
    weights = {j: ControlWeight(name, 0.0, 0.0) for j, name in enumerate(names)}
    for at, column in enumerate(layout.columns):
        if column.kind == "control":
            name = (*names, TOTAL)[column.place]
            chance = float(outlook.chances[at])
            weights[column.place] = ControlWeight(name, chance, float(outlook.coefficients[at]))
    return tuple(sorted(weights.values(), key=lambda weight: -weight.chance))


def _false_dates(layout: FilterLayout, outlooks: Outlook) -> list[FalseDate]:
    trials, rows, edges = [], layout.false_rows, layout.blocks.edges
    for stage, origin in enumerate(layout.false_dates, FALSE_DATES - len(layout.false_dates)):
        law = running_law(layout, outlook_at(outlooks, stage), origin, rows).last
        total = float(layout.totals[origin : origin + rows].sum())
        start, stop = edges[[origin, origin + rows]].tolist()
        trials.append(FalseDate(start, stop, total, float(law.mean), law.p_value(total)))
    return trials


def _total(layout: FilterLayout, outlooks: Outlook, level: float) -> tuple[float, Predictive, TestedRatio]:
    """The window's count, its law without the event, and their ratio."""
    law = running_law(layout, outlook_at(outlooks, AT_EVENT), layout.blocks.before, layout.blocks.after).last
    observed = float(layout.totals[layout.blocks.before :].sum())
    low, high = law.ratios(observed, level)
    high = high if layout.model.corrections[-1] else np.inf
    return observed, law, TestedRatio(observed / float(law.mean), low, high, law.p_value(observed))


def _impact(
    question: Question, fit: Result, filtered: list[tuple[FilterLayout, Outlook]], level: float
) -> Impact:
    layout, outlooks = filtered[0]
    ahead, behind = outlook_at(outlooks, AT_EVENT), outlook_at(outlooks, AT_END)
    observed, law, total = _total(layout, outlooks, level)
    least, most = law.interval(level)
    each, running = bands(layout, ahead, level)
    slope_change = _tested("event bend", layout, behind, level) if observed else None
    answer = Impact(
        counts=question.counts,
        window=question.window,
        level=level,
        observed=observed,
        expected=float(law.mean),
        expected_low=float(least),
        expected_high=float(most),
        **total._asdict(),
        # With no slope to tell it from, the step is the ratio of the totals.
        step=(slope_change and _tested("event step", layout, behind, level)) or total,
        slope_change=slope_change,
        afterwards=_total(*filtered[1], level)[2] if question.later else None,
        controls=_weights(question, layout, ahead),
        false_dates=tuple(_false_dates(layout, outlooks)),
        history=fit,
        notes=question.history.notes,
        _each=each,
        _running=running,
        _year=question.year,
    )
    texts = [*question.history.warnings, *cautions(answer, question.year)]
    texts += _unsupported(answer, layout, ahead)
    return replace(answer, notes=(*answer.notes, *(WARNING + text for text in texts)))


def _layouts(question: Question, fit: Result) -> list[FilterLayout]:
    is_calm = not fit.change_points and not fit.segments[0].slope
    history, counts = History.of(model_of(fit)), question.counts
    return [
        layout_of(history, window, counts, question.year, partial(control_columns, controls), is_calm)
        for window, controls in filter(None, [(question.window, question.controls), question.later])
    ]


def _answer(
    questions: Sequence[Question], progress: Progress, level: float, options: Options
) -> list[Impact]:
    """An answer for each question. None depends on the others."""
    fits = fit_batch([question.history for question in questions], progress, options)
    layouts = list(map(_layouts, questions, fits))
    outlooks = iter(drift_layout.outlooks_of([each for own in layouts for each in own], options.device))
    filtered = ([(each, next(outlooks)) for each in own] for own in layouts)
    return [_impact(*each, level) for each in zip(questions, fits, filtered, strict=True)]


def assessing(
    start: Any, until: Any, transition: Any, exclude: Any, level: float, options: Options
) -> Batched[Question]:
    window = {"start": start, "until": until, "transition": transition}
    check = partial(question_of, **window, spans=spans_of(exclude), options=options)
    return Batched(check, partial(_answer, level=checked_level(level), options=options), options.device)


@takes_options()
def impact(
    counts: Any,
    start: Any,
    *,
    until: Any = None,
    transition: Any = None,
    exclude: Any = None,
    controls: Any = None,
    level: float = 0.95,
    exposure: Any = None,
    covariates: Any = None,
    group: Hashable = None,
    column: Hashable = None,
    time: Hashable = None,
    progress: bool | None = None,
    **options: Any,
) -> Any:
    """Compare the counts after an event with those that its history, and any controls, lead one to expect.

    It returns an ``Impact``. For several series it returns a list, with a ``Failure`` for any that fails.

    Args:
        counts: One series, as for ``fit``; or several, as for ``fit_many``.
        start: The date or the position of the first period that the event could touch; or a dict by name.
        until: The last date or position to count. By default, the end of the series.
        transition: A roll-out to leave out: its number of periods, or the first date after it.
        exclude: Periods to leave out, as for ``monitor``.
        controls: Series that the event did not touch: a DataFrame, a dict, or an array with a column for
            each. Or names of the frame's columns or of its other series, in which ``*`` stands for any text.
        level: That of every interval.
        exposure, covariates, group, column, time, progress: As for ``fit_many``.
        {options}

    >>> import gpuinar
    >>> law = gpuinar.impact(gpuinar.example("seatbelts"), "1983-02")
    >>> law.difference < 0, law.high < 1, len(law.counterfactual)
    (True, True, 23)
    """
    question = assessing(start, until, transition, exclude, level, options_of(impact, options))
    terms = {"exposure": exposure, "covariates": covariates}
    subjects, is_many = subjects_of(counts, controls, terms, {"group": group, "column": column, "time": time})
    answers = (
        question.each(subjects, progress, len(subjects)) if is_many else [question.one(subjects[0], progress)]
    )
    warn_caller(answers)
    return Impacts(answers) if is_many else answers[0]
