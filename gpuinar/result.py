"""The result of a fit."""

from collections.abc import Hashable
from dataclasses import dataclass, fields
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from gpuinar.model.series import CountSeries
from gpuinar.options import Options

if TYPE_CHECKING:
    import pandas as pd


class _Frozen:
    """Makes a frozen dataclass's arrays read-only too, and keeps them so through pickling."""

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray):
                object.__setattr__(self, name, value := value.copy())
                value.flags.writeable = False

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()


@dataclass(frozen=True, eq=False, kw_only=True)
class Segment(_Frozen):
    """``counts[start:stop]``, with conditional mean ``gamma + sum(alpha[k] * x[t - 1 - k])``.

    Attributes:
        alpha, alpha_se: Coefficients of lags 1 to ``order`` and their sandwich standard errors.
        gamma, gamma_se: The innovation mean and its standard error.
        n: The number of observations, which leaves out missing ones.
        level: Their mean.
        on_bound: The estimates that lie on a bound, where standard errors are only a rough guide:
            "gamma", "alpha1", "alpha2", ..., and "alpha_sum" for the stationarity bound.
    """

    start: int
    stop: int
    order: int
    alpha: np.ndarray
    gamma: float
    alpha_se: np.ndarray
    gamma_se: float
    n: int
    level: float
    on_bound: tuple[str, ...]


@dataclass(frozen=True, eq=False, kw_only=True)
class SearchReport(_Frozen):
    """How the search went. With automatic dispersion, the first four describe the last search.

    Attributes:
        stop_reason: Why it stopped.
        history: The best MDL by generation, the first population included. Empty without a GA.
        island_history: The same for each island, shape ``(generations + 1, islands)``.
        annealing_wins: How often annealing improved an island's best child.
        fits: The number of segments fitted.
        round_trips: How often the host waited for a device.
    """

    stop_reason: str
    history: np.ndarray
    island_history: np.ndarray
    annealing_wins: int
    fits: int
    round_trips: int


@dataclass(frozen=True)
class Failure:
    """Stands in ``fit_many``'s results for a series that could not be fitted; ``error`` says why."""

    name: Hashable
    error: str
    ok: ClassVar[bool] = False


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(_Frozen):
    """A segmentation of a count series, with each segment's fit. Made by ``fit``, ``score`` and ``load``.

    Attributes:
        counts: The series as fitted, in float64, with NaN where an observation is missing.
        index: Its pandas index, with absent dates filled in, or ``None``.
        name: Its name, or ``None``.
        segments: The fitted segments, in order.
        mdl: The criterion at ``dispersion``. Values at different dispersions cannot be compared.
        dispersion: The phi that divides the quasi log-likelihood.
        proven_optimal: Whether an exact search proved that no admissible segmentation scores better.
        penalty: For ``penqlik``, the penalty for each segment; otherwise ``None``.
        options: The options that were given.
        search: How the search went.
        notes: What was done to the input, and any warning that the fit gave.
    """

    counts: np.ndarray
    index: "pd.Index | None"
    name: Hashable
    segments: tuple[Segment, ...]
    mdl: float
    dispersion: float
    proven_optimal: bool
    penalty: float | None
    options: Options
    search: SearchReport
    notes: tuple[str, ...]
    ok: ClassVar[bool] = True

    @property
    def change_points(self) -> tuple[int, ...]:
        """The position at which each new segment starts: a slice bound, and the paper's tau."""
        return tuple(segment.start for segment in self.segments[1:])

    @property
    def orders(self) -> tuple[int, ...]:
        """Each segment's autoregressive order."""
        return tuple(segment.order for segment in self.segments)

    @property
    def change_labels(self) -> tuple[Any, ...]:
        """The index label (the date) of each new segment's first observation; without an index, its position."""
        return self.change_points if self.index is None else tuple(self.index[list(self.change_points)])

    @property
    def n(self) -> int:
        """The number of observations, which leaves out missing ones."""
        return sum(segment.n for segment in self.segments)

    @property
    def n_missing(self) -> int:
        """The number of missing observations."""
        return len(self.counts) - self.n

    @cached_property
    def _series(self) -> CountSeries:
        return CountSeries(self.counts)

    def __repr__(self) -> str:
        return (
            f"Result(change_points={self.change_points}, orders={self.orders}, "
            f"mdl={self.mdl:.4f}, dispersion={self.dispersion:.4g})"
        )

    def summary(self) -> str:
        """The changes, the segments and the search, as text."""
        return repr(self)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the result, with its data, as versioned JSON that ``gpuinar.load`` reads."""
        from gpuinar.io.saving import save

        save(self, path)
