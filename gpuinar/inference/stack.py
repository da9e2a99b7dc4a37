"""Fitted models end to end: what every result needs is worked out for a stack of them at once."""

from collections.abc import Sequence
from functools import cached_property
from itertools import groupby
from typing import Protocol

import numpy as np

from gpuinar.model.criterion import ALPHA_CEILING, DISPERSION_FLOOR, Criterion
from gpuinar.model.feedback import shortest_spans
from gpuinar.model.series import CountSeries
from gpuinar.model.stack import Segmented, Stack, joined
from gpuinar.model.terms import Terms
from gpuinar.options import Options

# The most rows whose design matrix is held at once.
PIECE = 2**15


class _Model(Segmented, Protocol):
    """What a stack reads of a ``FittedModel``, which holds a stack of its own."""

    @property
    def series(self) -> CountSeries: ...
    @property
    def theta(self) -> np.ndarray: ...
    @property
    def level_only(self) -> bool: ...
    @property
    def terms(self) -> Terms | None: ...
    @property
    def n_effects(self) -> int: ...
    @property
    def units(self) -> np.ndarray: ...


class FittedStack(Stack):
    """Models of one kind of change, with as many effects. ``FittedModel`` describes the attributes."""

    def __init__(self, models: Sequence[_Model]) -> None:
        super().__init__([model.series for model in models], models, [model.theta for model in models])
        self.level_only, self.n_effects = models[0].level_only, models[0].n_effects
        self.terms = [model.terms for model in models]
        self.units = joined([model.units for model in models])
        self.persistence = np.add.reduce(self.theta[:, 1:], axis=1)

    @property
    def is_at_ceiling(self) -> np.ndarray:
        """Whether each segment's coefficients sum to the stationarity bound."""
        return self.persistence >= ALPHA_CEILING - 1e-10

    @cached_property
    def residuals(self) -> np.ndarray:
        return (self.response - self.means) / np.sqrt(self.variances())

    @cached_property
    def rates(self) -> np.ndarray:
        return self.totals(self.response) / self.totals(self.scale)

    @cached_property
    def degrees_of_freedom(self) -> np.ndarray:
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
        """The fewest rows that each segment may have, in its own form."""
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
            own = list(group)
            first, last = own[0][1], own[-1][2]
            pages.append((slice(first, last), [(j, slice(a - first, b - first)) for j, a, b in own]))
        return pages

    def by_position(self, values: np.ndarray) -> np.ndarray:
        """One value a row, as ``(series, positions)`` with 0 at gaps and spikes and past a series' end."""
        spread = np.zeros((len(self.series), self.extents.max()))
        shifts = spread.shape[1] * np.arange(len(spread)) - self.first_places
        spread.ravel()[self.places + shifts.repeat(self.n) if len(spread) > 1 else self.places] = values
        return spread
