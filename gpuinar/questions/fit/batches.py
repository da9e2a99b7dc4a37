"""Fits a batch of series, and turns the answers, in rows, into results, in positions."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from gpuinar.common import WARNING, Progress
from gpuinar.course.answers import Answer
from gpuinar.course.driver import solve
from gpuinar.course.scoring import without_small_changes
from gpuinar.engine.devices import device_name, select_devices
from gpuinar.engine.launch import in_halves
from gpuinar.inference.diagnostics import find_misfits
from gpuinar.inference.estimates import segment_estimates
from gpuinar.inference.fitted import FittedModel, FittedStack
from gpuinar.model import CountSeries, Options, in_stacks, joined, saturated_likelihoods, unit_of
from gpuinar.questions.inputs import Given, Labelled, prepare
from gpuinar.results.record import SearchReport, Segment
from gpuinar.results.result import Result
from gpuinar.results.warnings import RIVALS, misfit_warnings
from gpuinar.segments.problem import criterion_for


class Solved(NamedTuple):
    """What a result is made of. A change falls on its segment's first row, unless its position is given."""

    data: Labelled
    answer: Answer
    change_points: np.ndarray | None = None
    penalty: float | None = None

    @property
    def series(self) -> CountSeries:
        return self.answer.series


def assemble(batch: Sequence[Solved], options: Options) -> list[Result]:
    work = partial(_results, options=options, device=device_name(select_devices(options.device)))
    return in_stacks(work, batch, _kind)


def _kind(solved: Solved) -> tuple[bool, int, int]:
    """What the models of a stack must share. Padding one to another's width would change its rounding."""
    answer = solved.answer
    best = answer.best
    slopes = best.orders if best.betas is None else best.orders + (best.betas > 0)
    effects = 0 if answer.terms is None else answer.terms.coefficients.size
    return answer.course is not None, effects, max(slopes.tolist())


def _model(answer: Answer, options: Options) -> FittedModel:
    best = answer.best
    if answer.course is not None:
        return FittedModel.of(answer.fitted, options)
    betas = np.zeros(best.orders.shape) if best.betas is None else best.betas
    unit = 1.0 if answer.terms is None else unit_of(answer.terms.baseline())
    fit = best.bounds, best.orders, answer.solution.fits.theta
    dispersion = answer.solution.dispersion
    return FittedModel(answer.series, *fit, options, dispersion, betas, False, answer.terms, unit)


def _observations(batch: list[Solved], stack: FittedStack) -> tuple[dict[str, list], np.ndarray]:
    """Each segment's extent and level, and each series' saturated likelihood. Both count the spikes in."""
    origins = stack.extents.cumsum() - stack.extents
    starts = stack.places[stack.starts] - stack.by_segment(stack.first_places)
    starts[stack.firsts] = 0
    for solved, series_starts in zip(batch, stack.split(starts), strict=True):
        if solved.answer.course is not None:
            series_starts[:] = solved.answer.course.starts
        if solved.change_points is not None:
            series_starts[1:] = solved.change_points
    counts = joined([series.counts for series in stack.series])
    shifts = stack.by_segment(origins)
    observed, edges = counts >= 0, np.append(starts + shifts, len(counts))
    counts = np.where(observed, counts, 0)
    sizes = np.add.reduceat(observed, edges[:-1], dtype=np.int64)
    levels = np.add.reduceat(counts, edges[:-1]) / sizes
    columns = {"start": starts, "stop": edges[1:] - shifts, "n": sizes, "level": levels}
    saturated = np.add.reduceat(saturated_likelihoods(counts, stack.kappas(stack.extents)), origins)
    return {name: values.tolist() for name, values in columns.items()}, saturated


def _warnings(stack: FittedStack, answers: list[Answer], options: Options) -> list[list[str]]:
    texts: list[list[str]] = [[] for _ in answers]
    if options.dispersion == 1 and options.n_changes is None and options.method not in ("given", "penqlik"):
        spent = stack.sizes if stack.level_only else stack.by_series(stack.orders + 1)
        pearson = stack.chi_squares() / (stack.n - spent)
        # Clearly: large enough to matter, and three standard errors of a Poisson series above 1.
        for i in (pearson > np.maximum(1.25, 1 + 3 * np.sqrt(2 / stack.n))).nonzero()[0]:
            texts[i].append(
                f"The counts are overdispersed (Pearson dispersion {pearson[i]:.2f}), so dispersion=1 may "
                "report changes that are not there. Use dispersion='auto'."
            )
    unconverged = stack.by_series(~joined([answer.solution.fits.converged for answer in answers]))
    for series_texts, answer, is_rough in zip(texts, answers, unconverged.tolist(), strict=True):
        if not answer.solution.dispersion_settled:
            series_texts.append("The dispersion did not settle; this is the last search. Try a fixed one.")
        if is_rough:
            series_texts.append(
                "A segment's fit did not converge, so its estimates are rough. Try a lower max_order."
            )
    return texts


def _report(answer: Answer, offset: float) -> SearchReport:
    outcome, effort = answer.solution.outcome, answer.solution.effort
    return SearchReport(
        stop_reason=outcome.stop_reason,
        history=outcome.history + offset,
        island_history=outcome.island_history + offset,
        annealing_wins=outcome.annealing_wins,
        fits=int(effort[0]),
        round_trips=int(effort[1]),
    )


def _results(batch: list[Solved], options: Options, device: str) -> Iterator[Result]:
    answers = [solved.answer for solved in batch]
    models = [_model(answer, options) for answer in answers]
    # A long series is alone, and its model must not work out the same arrays again.
    stack = models[0].stack if len(models) == 1 else FittedStack(models)
    dispersions = [model.dispersion for model in models]
    columns, saturated = _observations(batch, stack)
    # The plain model's standard errors are the paper's, uncorrected.
    columns |= segment_estimates(stack, small_sample=options.is_automatic)._asdict()
    columns["slope"] = np.concatenate([model.slopes for model in models]).tolist()
    rows = zip(*columns.values(), strict=True)
    segments = stack.split(tuple([Segment(**dict(zip(columns, row, strict=True))) for row in rows]))
    offsets = [answer.shared_length for answer in answers] - saturated / dispersions
    searched = [answer.best.objective for answer in answers]
    mdls = offsets + (searched if stack.level_only else stack.objectives(stack.deviances(), dispersions))
    warnings = _warnings(stack, answers, options)
    misfits = find_misfits(models, stack)
    for i, ((data, answer, _, penalty), model) in enumerate(zip(batch, models, strict=True)):
        series = model.series
        result = Result(
            counts=data.counts,
            index=data.index,
            name=data.name,
            segments=segments[i],
            mdl=float(mdls[i]),
            dispersion=model.dispersion,
            proven_optimal=answer.solution.outcome.proven_optimal,
            penalty=penalty,
            options=options,
            search=_report(answer, offsets[i]),
            notes=data.notes,
            spikes=tuple(series.spikes.tolist()),
            kappa=series.kappa,
            level_only=model.level_only,
            device=device,
            _spike_means=tuple(series.spike_means.tolist()),
            _terms=answer.terms,
            _course=answer.course,
        )
        texts = [*data.warnings, *warnings[i], *misfit_warnings(result, model, misfits[i])]
        texts += [RIVALS[name] for name in answer.rivals]
        yield replace(result, notes=(*data.notes, *(WARNING + text for text in texts))) if texts else result


def searchable(given: Given, options: Options) -> Labelled:
    data = prepare(given, options, searches=True)
    criterion_for(data.series.n, options)
    return data


def fit_batch(batch: Sequence[Labelled], progress: Progress, options: Options) -> list[Result]:
    """One result for each series. If the device runs out of memory, the batch is fitted in parts."""
    answers = in_halves(lambda part: solve([data.case for data in part], options, progress), batch)
    answers = [without_small_changes(d.case, a, options) for d, a in zip(batch, answers, strict=True)]
    return assemble(list(map(Solved, batch, answers)), options)
