"""From a search's answer, in rows, to a result, in positions."""

import numpy as np

from gpuinar.inference.standard_errors import on_bounds, sandwich_covariance
from gpuinar.inputs import Labelled
from gpuinar.model.criterion import Criterion, min_spans
from gpuinar.model.series import CountSeries
from gpuinar.options import Options
from gpuinar.result import Result, SearchReport, Segment
from gpuinar.search.driver import estimate_dispersion
from gpuinar.search.outcome import Solution

WARNING = "Warning: "


def _segment(series: CountSeries, rows: np.ndarray, positions: np.ndarray, theta: np.ndarray) -> Segment:
    counts, order = series.response[rows[0] : rows[1]], len(theta) - 1
    errors = np.sqrt(np.diag(sandwich_covariance(counts, series.design(rows[0], rows[1], order), theta)))
    return Segment(
        start=int(positions[0]),
        stop=int(positions[1]),
        order=order,
        alpha=theta[1:],
        gamma=float(theta[0]),
        alpha_se=errors[1:],
        gamma_se=float(errors[0]),
        n=len(counts),
        level=float(counts.mean()),
        on_bound=on_bounds(theta),
    )


def _warnings(series: CountSeries, solution: Solution, options: Options) -> list[str]:
    found, best = [], solution.outcome.best
    if options.dispersion == 1 and options.n_changes is None and options.method not in ("given", "penqlik"):
        pearson = estimate_dispersion(series, best, solution.fits)
        # Clearly: large enough to matter, and three standard errors of a Poisson series above 1.
        if pearson > max(1.25, 1 + 3 * np.sqrt(2 / series.n)):
            found.append(
                f"The counts are overdispersed (Pearson dispersion {pearson:.2f}), so dispersion=1 may "
                "report changes that are not there. Use dispersion='auto'."
            )
    if not solution.dispersion_settled:
        found.append("The dispersion did not settle; this is the last search. Try a fixed dispersion.")
    if not solution.fits.converged.all():
        found.append("A segment's fit did not converge, so its estimates are rough. Try a lower max_order.")
    return found


def assemble(
    data: Labelled,
    solution: Solution,
    options: Options,
    *,
    change_points: np.ndarray | None = None,
    penalty: float | None = None,
) -> Result:
    """Build a result. A change falls on the new segment's first observation, unless positions are given."""
    series, outcome, dispersion = data.series, solution.outcome, solution.dispersion
    rows, orders, theta = outcome.best.bounds, outcome.best.orders, solution.fits.theta
    if change_points is None:
        change_points = series.positions[rows[1:-1]]
    positions = np.concatenate([[0], change_points, [len(series.counts)]])
    criterion = Criterion(series.n, dispersion, options.min_order, options.max_order, min_spans())
    deviance = series.half_deviance(series.fitted_means(rows, orders, theta))
    code_length = criterion.penalty(np.diff(rows), orders).sum() + criterion.change_penalty(len(orders) - 1)
    offset = series.saturated_likelihood / dispersion
    return Result(
        counts=series.counts,
        index=data.index,
        name=data.name,
        segments=tuple(
            _segment(series, rows[j : j + 2], positions[j : j + 2], theta[j, : order + 1])
            for j, order in enumerate(orders)
        ),
        mdl=float(code_length + deviance / dispersion - offset),
        dispersion=dispersion,
        proven_optimal=outcome.proven_optimal,
        penalty=penalty,
        options=options,
        search=SearchReport(
            stop_reason=outcome.stop_reason,
            history=outcome.history - offset,
            island_history=outcome.island_history - offset,
            annealing_wins=outcome.annealing_wins,
            fits=int(solution.effort[0]),
            round_trips=int(solution.effort[1]),
        ),
        notes=data.notes + tuple(WARNING + text for text in _warnings(series, solution, options)),
    )
