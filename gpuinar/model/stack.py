"""Fitted series end to end, so that one array operation on the host serves many of them.

Every operation is by element, by segment or by series, so no number depends on the rest of its stack.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import cached_property
from itertools import chain
from typing import Any, TypeVar

import numpy as np

from gpuinar.common import bounded, by_kind
from gpuinar.model.criterion import MAX_ORDER, changes_length, form_lengths
from gpuinar.model.deviance import half_deviances, variances
from gpuinar.model.series import CountSeries, unscaled_means

# The positions in a stack: enough to share the cost of a call, and few enough to stay in a core's cache.
_POSITIONS = 2**15


_Item = TypeVar("_Item")  # with a ``series``
_Answer = TypeVar("_Answer")
Segmented = Any  # with ``bounds``, ``orders`` and ``betas``


def in_stacks(
    work: Callable[[list[_Item]], Iterable[_Answer]],
    items: Sequence[_Item],
    kind: Callable[[_Item], Hashable] | None = None,
) -> list[_Answer]:
    """What ``work`` gives for each item, when it is called on a stack of like ones at a time.

    These have one ``kind``, one form of the variance, and lengths that round up to one power of two.
    """

    def key(item: Any) -> tuple[Any, ...]:
        return (item.series.counts.size - 1).bit_length(), item.series.kappa > 0, kind and kind(item)

    def answers(key: tuple[Any, ...], members: list[_Item]) -> Iterable[_Answer]:
        return chain.from_iterable(map(work, bounded(members, lambda _: 1 << key[0], _POSITIONS)))

    return by_kind(answers, items, map(key, items))


def joined(parts: Sequence[np.ndarray]) -> np.ndarray:
    """The parts end to end. A long series is alone in its stack, and is not copied."""
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


class Segments:
    """The segments of several series, end to end.

    Attributes:
        n, first_rows: For each series, its number of rows, and the first of them among all rows.
        sizes, firsts: The same for its segments.
        starts, lengths, orders, betas: For each segment. It starts at that one of all rows.
    """

    def __init__(self, batch: Sequence[Segmented]) -> None:
        self.sizes = np.array([each.orders.size for each in batch])
        self.firsts = self.sizes.cumsum() - self.sizes
        self.lengths = joined([each.bounds[1:] - each.bounds[:-1] for each in batch])
        self.starts = self.lengths.cumsum() - self.lengths
        self.n, self.first_rows = self.by_series(self.lengths), self.starts[self.firsts]
        self.orders = joined([each.orders for each in batch])
        self.betas = np.zeros(len(self.orders))
        for each, betas in zip(batch, self.split(self.betas), strict=True):
            if each.betas is not None:
                betas[:] = each.betas

    def totals(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self.starts)

    def sums(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self.first_rows)

    def by_series(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self.firsts)

    def by_segment(self, values: np.ndarray) -> np.ndarray:
        return values.repeat(self.sizes, axis=0)

    def by_row(self, values: np.ndarray) -> np.ndarray:
        return values.repeat(self.lengths)

    def split(self, values: Any) -> list[Any]:
        """One value a segment, as a slice for each series."""
        bounds = zip(self.firsts.tolist(), (self.firsts + self.sizes).tolist(), strict=True)
        return [values[first:stop] for first, stop in bounds]

    @property
    def parameters(self) -> np.ndarray:
        """How many the segments of each series have of their own."""
        return self.by_series(self.orders + 1 + (self.betas > 0))

    def objectives(self, deviances: np.ndarray, dispersions: Sequence[float]) -> np.ndarray:
        lengths = self.by_series(form_lengths(self.by_segment(self.n), self.lengths, self.orders, self.betas))
        return lengths + changes_length(self.sizes - 1) + self.by_series(deviances) / dispersions


class Stack(Segments):
    """Series with their segments and each one's ``theta``. All have a kappa, or none has.

    Attributes:
        response, scale: For each row.
        past, places: Lag ``k`` of a row is ``past[places[row] + 20 - k]``.
        extents, first_places: For each series, its number of positions, and the place of its position 0.
        kappa: For each row, or one for all.
    """

    def __init__(
        self, batch: Sequence[CountSeries], segments: Sequence[Segmented], theta: Sequence[np.ndarray]
    ) -> None:
        super().__init__(segments)
        self.series, self.theta = batch, joined(theta)
        self.response = joined([series.response for series in batch])
        self.scale = joined([series.scale for series in batch])
        self.past = joined([series.past for series in batch])
        self.extents = np.array([series.counts.size for series in batch])
        self.first_places = (self.extents + MAX_ORDER).cumsum() - (self.extents + MAX_ORDER)
        self.places = joined([series.positions for series in batch])
        if len(batch) > 1:
            self.places += self.first_places.repeat(self.n)
        self.kappa = self.kappas(self.n)

    def kappas(self, repeats: np.ndarray) -> Any:
        if len(self.series) == 1 or not self.series[0].kappa:
            return self.series[0].kappa
        return np.array([series.kappa for series in self.series]).repeat(repeats)

    @cached_property
    def means(self) -> np.ndarray:
        means = unscaled_means(self.past, self.places, self.starts, self.theta)
        means *= self.scale
        for segment in self.betas.nonzero()[0].tolist():
            rows = slice(self.starts[segment], self.starts[segment] + self.lengths[segment])
            series, start, stop = self.locate(segment, rows)
            theta = self.theta[segment, : self.orders[segment] + 1]
            means[rows] = series.means(start, stop, theta, self.betas[segment])
        return means

    @cached_property
    def owners(self) -> np.ndarray:
        return self.by_segment(np.arange(len(self.series)))

    def locate(self, segment: int, rows: slice) -> tuple[CountSeries, int, int]:
        first = self.first_rows[self.owners[segment]]
        return self.series[self.owners[segment]], rows.start - first, rows.stop - first

    def variances(self) -> np.ndarray:
        return variances(self.means, self.kappa) if self.series[0].kappa else self.means

    def deviances(self) -> np.ndarray:
        return self.totals(half_deviances(self.response, self.means, self.kappa))

    def chi_squares(self) -> np.ndarray:
        return self.sums((self.response - self.means) ** 2 / self.variances())
