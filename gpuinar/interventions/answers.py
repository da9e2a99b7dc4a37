"""From a batch of questions to their answers: one batch of fits, and one of counterfactuals."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from gpuinar.api.batches import fit_batch
from gpuinar.common.progress import Progress
from gpuinar.engine.devices import select_devices
from gpuinar.engine.memory import in_halves
from gpuinar.engine.scheduler import Job, run_jobs
from gpuinar.interventions.cautions import cautions
from gpuinar.interventions.controls import TOTAL
from gpuinar.interventions.design import AT_END, AT_EVENT, FilterLayout, layout_of
from gpuinar.interventions.kernel import Outlook, look_ahead
from gpuinar.interventions.outlooks import bands, false_dates, outlook_at, running_law, student
from gpuinar.interventions.parts import ControlWeight, TestedRatio
from gpuinar.interventions.question import Question
from gpuinar.interventions.results import Impact
from gpuinar.interventions.tails import LEAST_P
from gpuinar.interventions.wander import POINTS
from gpuinar.options import Options
from gpuinar.report.warnings import WARNING
from gpuinar.result import Result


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
    found = {j: ControlWeight(name, 0.0, 0.0) for j, name in enumerate(names)}
    for at, column in enumerate(layout.columns):
        if column.kind == "control":
            name = (*names, TOTAL)[column.place]
            found[column.place] = ControlWeight(
                name, float(outlook.chances[at]), float(outlook.coefficients[at])
            )
    return tuple(sorted(found.values(), key=lambda weight: -weight.chance))


def _impact(question: Question, fit: Result, layout: FilterLayout, outlooks: Outlook, level: float) -> Impact:
    ahead, behind = outlook_at(outlooks, AT_EVENT), outlook_at(outlooks, AT_END)
    law = running_law(layout, ahead, fit, layout.blocks.before, layout.blocks.after).last
    observed = float(layout.totals[layout.blocks.before :].sum())
    (low, high), (least, most) = law.ratios(observed, level), law.interval(level)
    total = TestedRatio(observed / float(law.mean), low, high, law.p_value(observed))
    each, running = bands(layout, ahead, fit, level)
    slope_change = _tested("event bend", layout, behind, level) if observed else None
    found = Impact(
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
        controls=_weights(question, layout, ahead),
        false_dates=tuple(false_dates(layout, outlooks, fit)),
        history=fit,
        notes=question.history.notes,
        _each=each,
        _running=running,
        _year=question.year,
    )
    texts = [*question.history.warnings, *cautions(found)]
    return replace(found, notes=(*found.notes, *(WARNING + text for text in texts)))


def answer(questions: Sequence[Question], level: float, options: Options, progress: Progress) -> list[Impact]:
    """An answer for each question. None depends on the others."""
    if not questions:
        return []
    fits = fit_batch([question.history for question in questions], options, progress)
    layouts, devices = list(map(layout_of, questions, fits)), select_devices(options.device)
    jobs = [
        Job(
            partial(look_ahead, ahead=each.ahead), each.design, POINTS * len(each.design.priors.variance) // 4
        )
        for each in layouts
    ]
    outlooks = in_halves(partial(run_jobs, devices=devices), jobs)
    return [_impact(*each, level) for each in zip(questions, fits, layouts, outlooks, strict=True)]
