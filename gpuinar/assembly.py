"""From a search's answer, in rows, to a result, in positions."""

from dataclasses import replace

import numpy as np

from gpuinar.engine.devices import device_name, select_devices
from gpuinar.field.answers import Answer
from gpuinar.inference.estimates import segment_estimates
from gpuinar.inference.fitted import FittedModel
from gpuinar.inputs import Labelled
from gpuinar.model.criterion import Criterion, min_spans
from gpuinar.model.feedback import code_lengths
from gpuinar.model.terms import unit_of
from gpuinar.options import Options
from gpuinar.record import SearchReport, Segment
from gpuinar.report.warnings import WARNING, misfit_warnings
from gpuinar.result import Result


def _model(answer: Answer, options: Options) -> FittedModel:
    series, best, theta = answer.series, answer.best, answer.solution.fits.theta
    orders, alpha = best.orders, series.shared_alpha
    if alpha is not None:
        series, orders, theta = replace(series, shared_alpha=None), orders + len(alpha), theta.copy()
        theta[:, 1 : 1 + len(alpha)] = alpha
    return FittedModel(
        series,
        best.bounds,
        orders,
        theta,
        options,
        answer.solution.dispersion,
        betas=np.zeros(len(orders)) if best.betas is None else best.betas,
        level_only=alpha is not None,
        terms=answer.terms,
        unit=1.0 if answer.terms is None else unit_of(answer.terms.baseline()),
    )


def _segments(model: FittedModel, positions: np.ndarray) -> tuple[Segment, ...]:
    counts = model.series.counts
    observed = counts >= 0
    sizes = np.add.reduceat(observed, positions[:-1], dtype=np.int64)
    levels = np.add.reduceat(np.where(observed, counts, 0), positions[:-1]) / sizes
    columns = (positions[:-1].tolist(), positions[1:].tolist(), sizes.tolist(), levels.tolist())
    return tuple(
        Segment(start=start, stop=stop, n=n, level=level, **estimates._asdict())
        for start, stop, n, level, estimates in zip(*columns, segment_estimates(model), strict=True)
    )


def _warnings(model: FittedModel, answer: Answer) -> list[str]:
    found, options, n = [], model.options, model.series.n
    if options.dispersion == 1 and options.n_changes is None and options.method not in ("given", "penqlik"):
        pearson = np.sum(model.residuals**2) / (n - np.sum(answer.best.orders + 1))
        # Clearly: large enough to matter, and three standard errors of a Poisson series above 1.
        if pearson > max(1.25, 1 + 3 * np.sqrt(2 / n)):
            found.append(
                f"The counts are overdispersed (Pearson dispersion {pearson:.2f}), so dispersion=1 may "
                "report changes that are not there. Use dispersion='auto'."
            )
    if not answer.solution.dispersion_settled:
        found.append("The dispersion did not settle; this is the last search. Try a fixed dispersion.")
    if not answer.solution.fits.converged.all():
        found.append("A segment's fit did not converge, so its estimates are rough. Try a lower max_order.")
    return found


def assemble(
    data: Labelled,
    answer: Answer,
    options: Options,
    *,
    change_points: np.ndarray | None = None,
    penalty: float | None = None,
) -> Result:
    """Build a result. A change falls on the new segment's first observation, unless positions are given."""
    model, solution = _model(answer, options), answer.solution
    series, outcome, dispersion = model.series, solution.outcome, solution.dispersion
    best = outcome.best
    if change_points is None:
        change_points = series.positions[best.bounds[1:-1]]
    criterion = Criterion(series.n, dispersion, options.min_order, options.max_order, min_spans())
    code_length = code_lengths(criterion, np.diff(best.bounds), best.orders, best.betas).sum()
    code_length += criterion.change_penalty(model.n_changes)
    offset = answer.shared_length - series.saturated_likelihood / dispersion
    result = Result(
        counts=series.counts,
        index=data.index,
        name=data.name,
        segments=_segments(model, np.concatenate([[0], change_points, [len(series.counts)]])),
        mdl=float(code_length + series.half_deviance(model.means) / dispersion + offset),
        dispersion=dispersion,
        proven_optimal=outcome.proven_optimal,
        penalty=penalty,
        options=options,
        search=SearchReport(
            stop_reason=outcome.stop_reason,
            history=outcome.history + offset,
            island_history=outcome.island_history + offset,
            annealing_wins=outcome.annealing_wins,
            fits=int(solution.effort[0]),
            round_trips=int(solution.effort[1]),
        ),
        notes=data.notes,
        spikes=tuple(series.spikes.tolist()),
        kappa=series.kappa,
        level_only=model.level_only,
        device=device_name(select_devices(options.device)),
        _spike_means=tuple(series.spike_means.tolist()),
        _terms=answer.terms,
    )
    # The checks read the model in hand. It is then let go, since a batch may keep thousands of results.
    vars(result)["_model"] = model
    found = [*data.warnings, *_warnings(model, answer), *misfit_warnings(result)]
    del vars(result)["_model"]
    vars(result)["notes"] = data.notes + tuple(WARNING + text for text in found)
    return result
