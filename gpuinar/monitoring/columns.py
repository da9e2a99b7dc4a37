"""The columns whose coefficients the monitor keeps up to date, and what is believed of them beforehand."""

from typing import NamedTuple

import numpy as np

from gpuinar.model.criterion import MAX_ORDER
from gpuinar.model.terms import FEWEST_CYCLES, SeasonWaves, Terms
from gpuinar.monitoring.history import History
from gpuinar.record import Segment
from gpuinar.result import Result

LEVEL, SLOPE, CREEP, EFFECTS = range(4)
_VAGUE = 4.0  # the variance of a log effect of which nothing is known
# The usual sizes, in logs, of what a fit may have missed: a drift over a segment, and a yearly wave.
_DRIFT, _SHORTEST_DRIFT, _WAVE = 0.3, 52, 0.25
_LEGS, _SHORTEST_LEG, _WALK = 8, 12, 0.2  # the last is the usual size, in logs, of a walk over one leg
_CREEP = 0.005  # of a cycle, by which a season's timing may move in one: two days a year


class Columns(NamedTuple):
    """By step, from 20 before a segment's first row to the end of the turn."""

    values: np.ndarray  # (steps, K): the level, the slope, the creep, the fit's effects, and the rest
    curvature: np.ndarray  # what the square of the creep multiplies
    precision: np.ndarray  # (K, K): from the priors, and from the rows of other segments
    optional: list[slice]  # the groups that may not matter at all, to be weighed in this order


def _creep(terms: Terms, steps: np.ndarray, centre: float) -> tuple[np.ndarray, np.ndarray]:
    """The first two terms of the change in the long seasons, if their clock gains a step at every step."""
    curves, clock = np.zeros((3, len(steps))), terms.clock_at(steps)
    first = terms.coefficients.size - sum(len(season.waves()) for season in terms.seasons)
    for season in terms.seasons:
        own = terms.coefficients[first : (first := first + len(season.waves()))]
        if season.name == "year" or (season.is_found and not season.is_block):
            curves += [season.curve(steps, own, clock + lead) for lead in (-0.5, 0, 0.5)]
    before, now, after = curves
    return (after - before) * (steps - centre), 2 * (before - 2 * now + after) * (steps - centre) ** 2


def _waves(fit: Result, terms: Terms, year: float | None, others: float) -> list[tuple[SeasonWaves, float]]:
    """The first yearly waves that the fit left out, with their variances. It has ``others`` more rows."""
    if year is None or fit.options.season != "auto" or not fit.options.is_automatic:
        return []
    taken = [h for season in terms.seasons if abs(season.period / year - 1) < 0.05 for h in season.harmonics]
    mean, disproof = np.nanmedian(fit.counts), 0.0
    if others > FEWEST_CYCLES * year:
        disproof = others * mean / (1 + fit.kappa * mean) / fit.dispersion / 8
    harmonics = [h for h in (1, 2) if h not in taken and 2 * h < year]
    return [(SeasonWaves(year, (h,)), 1 / ((h / _WAVE) ** 2 + disproof)) for h in harmonics]


def columns_for(history: History, fit: Result, terms: Terms, segment: Segment, rows: np.ndarray) -> Columns:
    """For a segment with these rows. Nothing that is said of a step depends on a later one."""
    steps, span = np.arange(rows[0] - MAX_ORDER, len(history.counts)).clip(0), max(len(rows), _SHORTEST_DRIFT)
    optional, others = [slice(CREEP, CREEP + 1)], fit.n - len(rows)
    if segment.slope:
        slope = _VAGUE / span**2 + segment.slope**2
    else:
        slope = (_DRIFT / span) ** 2 if fit.options.may_bend else 1e-24
        optional.append(slice(SLOPE, SLOPE + 1))
    effects = terms.columns(steps, None if history.covariates is None else history.covariates[steps])
    ranges = np.ptp(effects[steps < terms.length], axis=0)
    ranges[ranges == 0] = 1
    effects = (effects - effects[rows - rows[0] + MAX_ORDER].mean(axis=0)) / ranges
    creep, curvature = _creep(terms, steps, rows.mean())
    blocks = [np.ones(len(steps)), steps - rows.mean(), creep, effects]
    variances = [_VAGUE, slope, _CREEP**2, *[_VAGUE] * len(ranges)]
    for wave, variance in _waves(fit, terms, (history.fitted.case.periods or {}).get("year"), others):
        optional.append(slice(len(variances), len(variances) + 2))
        blocks.append(wave.columns(steps))
        variances += [variance] * 2
    if fit.options.may_bend and len(rows) >= _LEGS * _SHORTEST_LEG:
        # A slow random walk, as a ramp over each leg of the segment.
        leg = (rows[-1] - rows[0]) / _LEGS
        optional.insert(0, slice(len(variances), len(variances) + _LEGS))
        ramps = np.clip((steps[:, None] - rows[0]) / leg - np.arange(_LEGS), 0, 1)
        blocks.append(ramps - ramps[rows - rows[0] + MAX_ORDER].mean(axis=0))
        variances += [_WALK**2] * _LEGS
    precision = np.diag(1 / np.array(variances + [1.0] * history.novelties.shape[1]))
    if ranges.size:
        covariance = np.nan_to_num(terms.covariance) * np.outer(ranges, ranges)
        own = slice(EFFECTS, EFFECTS + len(ranges))
        precision[own, own] += others / fit.n * np.linalg.pinv(covariance, hermitian=True)
    return Columns(np.column_stack([*blocks, history.novelties[steps]]), curvature, precision, optional)
