"""The wording of the warnings that a fit may mislead."""

from gpuinar.inference.misfit import find_misfit
from gpuinar.record import Record
from gpuinar.report.wording import extents
from gpuinar.wording import listing, plural


def misfit_warnings(result: Record) -> list[str]:
    """A sentence or two for each way in which the model plainly does not fit."""
    misfit, found = find_misfit(result._model), []
    if misfit.cycle:
        found.append(
            "Seasonality is left in the residuals: a cycle of about {:,.1f} steps holds {:.0%} of their "
            "variance. The model has no seasonal term, so changes may stand in for it. "
            "Try sums over whole cycles.".format(*misfit.cycle)
        )
    if misfit.echo:
        lag, correlation = misfit.echo
        found.append(
            f"The residuals have autocorrelation {correlation:.2f} at lag {lag}: seasonality or dependence "
            "that the model misses, so the evidence and the intervals may mislead. See diagnostics()."
        )
    if at_bound := misfit.not_stationary:
        where = listing(extents(result, at_bound[:3]), total=len(at_bound))
        found.append(
            f"{plural(len(at_bound), 'segment')} at the stationarity bound ({where}). The counts trend or "
            "wander there, which the model cannot describe; distrust those estimates and any forecast."
        )
    return found
