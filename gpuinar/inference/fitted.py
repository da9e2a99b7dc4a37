"""Fitted models as arrays over the observed rows, alone or end to end."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby

import numpy as np

from gpuinar.common import OptionError
from gpuinar.course.answers import FittedCourse
from gpuinar.engine.devices import select_devices
from gpuinar.model.course import BEND, KIND_NAMES, STEP, Course, lag_ceiling
from gpuinar.model.criterion import ALPHA_CEILING, DISPERSION_FLOOR, Criterion, min_spans, shortest_spans
from gpuinar.model.options import Options
from gpuinar.model.series import CountSeries
from gpuinar.model.stack import Stack, joined
from gpuinar.model.terms import Pattern, Terms

# The most rows whose design matrix is held at once.
PIECE = 2**15


class FittedStack(Stack):
    """Models of one kind of change, with as many effects. ``persistence`` is each segment's sum of lags."""

    def __init__(self, models: Sequence["FittedModel"]) -> None:
        super().__init__([model.series for model in models], models, [model.theta for model in models])
        self.level_only, self.n_effects = models[0].level_only, models[0].n_effects
        self.terms = [model.terms for model in models]
        self.units = joined([model.units for model in models])
        self.persistence = np.add.reduce(self.theta[:, 1:], axis=1)

    @property
    def is_at_ceiling(self) -> np.ndarray:
        return self.persistence >= ALPHA_CEILING - 1e-10

    @cached_property
    def residuals(self) -> np.ndarray:
        return (self.response - self.means) / np.sqrt(self.variances())

    @cached_property
    def rates(self) -> np.ndarray:
        return self.totals(self.response) / self.totals(self.scale)

    @cached_property
    def degrees_of_freedom(self) -> np.ndarray:
        """Each segment's observations less its own parameters, and less its share of the common ones."""
        share = self.lengths / self.by_segment(self.n)
        lags = self.orders * share if self.level_only else self.orders + (self.betas > 0)
        return np.maximum(self.lengths - 1 - lags - self.n_effects * share, 1)

    @cached_property
    def pearson_dispersions(self) -> np.ndarray:
        return self.totals(self.residuals**2) / self.degrees_of_freedom

    @cached_property
    def dispersions(self) -> np.ndarray:
        return np.maximum(self.pearson_dispersions, DISPERSION_FLOOR)

    def spans(self, criterion: Criterion, options: Options) -> np.ndarray:
        if self.level_only:
            return np.minimum(self.lengths, self.by_segment(np.array(list(map(options.course_span, self.n)))))
        return shortest_spans(criterion, self.orders, self.betas)

    @cached_property
    def pages(self) -> list[tuple[slice, list[tuple[int, slice]]]]:
        """All rows, in runs whose design matrices are small. Each lists its segments and their parts."""
        bounds = zip(self.starts.tolist(), (self.starts + self.lengths).tolist(), strict=True)
        pieces = [
            (segment, first, first + PIECE if first + PIECE < stop else stop)
            for segment, (start, stop) in enumerate(bounds)
            for first in range(start, stop, PIECE)
        ]
        pages = []
        for _, group in groupby(pieces, lambda piece: piece[1] // PIECE):
            members = list(group)
            first, last = members[0][1], members[-1][2]
            pages.append((slice(first, last), [(j, slice(a - first, b - first)) for j, a, b in members]))
        return pages

    def by_position(self, values: np.ndarray) -> np.ndarray:
        """One value a row, as ``(series, positions)`` with 0 at gaps and spikes and past a series' end."""
        spread = np.zeros((len(self.series), self.extents.max()))
        shifts = spread.shape[1] * np.arange(len(spread)) - self.first_places
        spread.ravel()[self.places + shifts.repeat(self.n) if len(spread) > 1 else self.places] = values
        return spread


@dataclass(frozen=True, eq=False)
class FittedModel:
    series: CountSeries
    bounds: np.ndarray  # (segments + 1,): 0, the changes and n, in rows
    orders: np.ndarray  # (segments,)
    theta: np.ndarray  # (segments, 21): gamma, then alpha padded with zeros
    options: Options
    dispersion: float
    betas: np.ndarray  # (segments,): a row of theta multiplies the design of series.with_feedback(beta)
    level_only: bool = False  # every row of theta then holds the same alpha
    terms: Terms | None = None
    unit: float = 1.0  # series.baseline is the terms' baseline over this
    course: Course | None = None  # series.baseline is then the whole level, and gamma is 1 - sum(alpha)

    @classmethod
    def of(cls, fitted_course: FittedCourse, options: Options) -> "FittedModel":
        (bounds, orders, *_), theta = fitted_course.as_segments()
        series, course, dispersion, terms = fitted_course
        betas = np.zeros(len(orders))
        return cls(series, bounds, orders, theta, options, dispersion, betas, True, terms, course=course)

    @cached_property
    def fitted_course(self) -> FittedCourse:
        """Its course. Segments that share their lags, or are alone, are taken as flat at their rates."""
        if self.course is not None:
            return FittedCourse(self.series, self.course, self.dispersion, self.terms)
        alpha = self.theta[0, 1 : self.orders[0] + 1]
        first = np.arange(len(self.orders)) == 0
        course = Course(
            length=len(self.series.counts),
            starts=self.starts,
            kinds=STEP + BEND * first,
            sloped=np.zeros(len(first), bool),
            log_levels=np.log(np.maximum(self.stack.rates, 1e-3 / self.lengths) / self.unit),
            slopes=np.zeros(len(first)),
            alpha=alpha * min(lag_ceiling(self.series.n) / max(alpha.sum(), 1e-9), 1),
        )
        return FittedCourse.of(self.series, course, self.dispersion, self.terms)

    @property
    def starts(self) -> np.ndarray:
        """The position of each segment's first row, and 0 for the first."""
        return np.append(0, self.series.positions[self.bounds[1:-1]])

    @cached_property
    def patterns(self) -> dict[int, Pattern]:
        if self.course is None or self.terms is None:
            return {}
        starts = self.course.starts
        return {int(starts.searchsorted(each.start)) - 1: each for each in self.terms.patterns[1:]}

    @property
    def is_sloped(self) -> bool:
        return self.course is not None and bool(self.course.sloped.any())

    @property
    def slopes(self) -> np.ndarray:
        """Each segment's slope, with any that all share."""
        shared = 0 if self.terms is None else self.terms.slope
        return shared + (np.zeros(len(self.orders)) if self.course is None else self.course.slopes)

    @property
    def kinds(self) -> list[str]:
        kinds = [STEP] * self.n_changes if self.course is None else self.course.kinds[1:].tolist()
        return ["pattern" if j in self.patterns else KIND_NAMES[kind] for j, kind in enumerate(kinds)]

    @property
    def steps(self) -> np.ndarray:
        return np.array([kind != "pattern" and "step" in kind for kind in self.kinds], bool)

    @property
    def units(self) -> np.ndarray:
        """For each segment, the terms' baseline over ``series.baseline``."""
        if self.course is None:
            return np.full(len(self.orders), self.unit)
        rows = self.series.positions
        baseline = np.ones(len(rows)) if self.terms is None else self.terms.baseline()[rows]
        totals = self.totals(baseline)
        return totals / self.totals(self.series.scale)

    @property
    def level(self) -> np.ndarray:
        """The count to expect at each position, whatever came just before."""
        scale = np.ones(len(self.series.counts)) if self.series.baseline is None else self.series.baseline
        if self.course is None:
            return scale * self.stack.rates.repeat(np.diff(self.starts, append=len(scale)))
        return scale * self.corrections.repeat(self.course.lengths)

    @property
    def corrections(self) -> np.ndarray:
        """The factor on each segment's level; see ``Course``."""
        has_none = self.course is None or self.course.corrections is None
        return np.ones(len(self.orders)) if has_none else self.course.corrections  # type: ignore[union-attr,return-value]

    @property
    def n_changes(self) -> int:
        return len(self.orders) - 1

    @cached_property
    def stack(self) -> FittedStack:
        """This model as a stack of one, which works out its arrays."""
        return FittedStack([self])

    @property
    def means(self) -> np.ndarray:
        """The conditional mean of every row, shape ``(n,)``."""
        return self.stack.means

    @property
    def lengths(self) -> np.ndarray:
        return self.stack.lengths

    @cached_property
    def known_intervals(self) -> dict[tuple[int, float], tuple[int, int]]:
        return {}

    @property
    def n_effects(self) -> int:
        return 0 if self.terms is None else self.terms.coefficients.size

    @cached_property
    def criterion(self) -> Criterion:
        # `score` accepts order 0, but as in `fit` it competes only where it was asked for.
        lowest = self.orders.min(initial=1) if self.options.method == "given" else self.options.min_order
        spans = min_spans(self.options.min_span)
        return Criterion(self.series.n, self.dispersion, int(lowest), self.options.max_order, spans)

    @cached_property
    def spans(self) -> np.ndarray:
        return self.stack.spans(self.criterion, self.options)

    def effect_columns(self, positions: np.ndarray) -> np.ndarray:
        """The derivative of the baseline's logarithm by each effect, shape ``(positions, n_effects)``."""
        return np.empty((len(positions), 0)) if self.terms is None else self.terms.columns_at(positions)

    @cached_property
    def mean_effect_columns(self) -> np.ndarray:
        series, sums = self.series, np.zeros((len(self.orders), self.n_effects))
        for rows, pieces in self.stack.pages:
            scale, positions = series.scale[rows], series.positions[rows]
            for segment, part in pieces:
                sums[segment] += scale[part] @ self.effect_columns(positions[part])
        return sums / self.totals(series.scale)[:, None]

    def means_under(self, segment: int, start: int, stop: int, theta: np.ndarray | None = None) -> np.ndarray:
        """The means of any rows in a segment's form, with its own ``theta`` unless another is given."""
        theta = (self.theta[segment] if theta is None else theta)[: self.orders[segment] + 1]
        if (course := self.course) is not None and stop > start:
            rows = self.series.positions[start:stop]
            at = np.maximum(rows[:, None] - np.arange(len(theta)), 0)
            line = course.log_levels[segment] + course.slopes[segment] * (at - course.starts[segment])
            growth = np.exp(np.clip(line - course.log_at(at), -60, 60))
            lags = self.series.lags[rows, : len(theta) - 1] / growth[:, 1:]
            return self.series.scale[start:stop] * growth[:, 0] * (theta[0] + lags @ theta[1:])
        parts = [
            self.series.means(first, min(first + PIECE, stop), theta, self.betas[segment])
            for first in range(start, stop, PIECE)
        ]
        return np.concatenate([np.empty(0), *parts])

    def totals(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self.bounds[:-1])

    def by_row(self, values: np.ndarray) -> np.ndarray:
        return values.repeat(self.lengths)

    def by_position(self, values: np.ndarray, fill: float = np.nan) -> np.ndarray:
        """One value a row, spread out with ``fill`` at gaps and spikes."""
        spread = np.full(len(self.series.counts), fill, float)
        spread[self.series.positions] = values
        return spread

    @cached_property
    def device(self) -> str | None:
        try:
            select_devices(self.options.device)
        except OptionError:
            return "cpu"
        return self.options.device

    @property
    def usable_options(self) -> Options:
        return replace(self.options, device=self.device)
