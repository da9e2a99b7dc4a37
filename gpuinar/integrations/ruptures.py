"""The GINAR segment cost, for the searches of ruptures. Needs the ``ruptures`` extra."""

from functools import cached_property
from typing import Any, Self

import numpy as np

from gpuinar.common import DataError, GpuinarError, OptionError, install_advice
from gpuinar.engine.devices import select_devices
from gpuinar.model import MAX_ORDER, CountSeries, Options, min_spans, validate_counts
from gpuinar.segments.fitter.host import Fitter
from gpuinar.segments.problem import criterion_for

try:
    from ruptures.base import BaseCost
    from ruptures.exceptions import NotEnoughPoints
except ImportError as error:
    raise ImportError(f"This needs {install_advice('ruptures')}.") from error

__all__ = ["GinarCost"]

_BATCH = 32


class GinarCost(BaseCost):
    """A segment's share of the MDL at its best order p: ``log max(p, 1) + (p + 1) / 2 log n_j - L / phi``.

    The MDL's ``log n`` for each segment is left to ruptures, as ``pen=np.log(n)``. The options are those of
    ``gpuinar.fit``, but ``dispersion`` must be a number.

    >>> import gpuinar, ruptures
    >>> counts = gpuinar.example("coal").to_numpy()
    >>> ruptures.Binseg(custom_cost=GinarCost(), jump=1).fit(counts).predict(pen=np.log(len(counts)))
    [39, 112]
    """

    model = "ginar"

    def __init__(
        self,
        *,
        dispersion: float = 1,
        min_order: int = 1,
        max_order: int = MAX_ORDER,
        min_span: int | None = None,
        device: str | None = None,
    ) -> None:
        if isinstance(dispersion, str):
            raise OptionError("A cost needs a numeric dispersion, such as gpuinar.fit(counts).dispersion.")
        self._options = Options(
            dispersion=dispersion, min_order=min_order, max_order=max_order, min_span=min_span, device=device
        )
        select_devices(device)
        self.min_size = int(min_spans(min_span)[min_order])
        self.signal: np.ndarray | None = None

    def fit(self, signal: Any) -> Self:
        """Take the counts, of shape ``(n,)`` or ``(n, 1)``."""
        is_column = np.shape(signal)[1:] == (1,)
        counts = validate_counts(np.asanyarray(signal)[:, 0] if is_column else signal)
        if np.isnan(counts).any():
            raise DataError(
                f"The value at position {np.isnan(counts).argmax()} is missing, and ruptures cannot keep a "
                "minimum span across gaps. Use gpuinar.fit, which can."
            )
        self._criterion = criterion_for(len(counts), self._options)
        self.__dict__.pop("_fitter", None)
        self._saturated = np.append(0, np.cumsum(counts * (np.log(np.maximum(counts, 1)) - 1)))
        self._known: dict[tuple[int, int], tuple[float, int]] = {}
        self._last_start: dict[int, int] = {}
        self._last_end: dict[int, int] = {}
        self.signal = counts[:, None]
        return self

    def __getstate__(self) -> dict[str, Any]:
        # The engine holds this process's devices. Another process builds its own when it needs one.
        return {name: value for name, value in vars(self).items() if name != "_fitter"}

    @cached_property
    def _fitter(self) -> Fitter:
        return Fitter([CountSeries(np.array(self.signal)[:, 0])], self._options.device)

    def error(self, start: int, end: int) -> float:
        """The cost of ``signal[start:end]``, whose first lags are the counts before ``start``."""
        return self._best(start, end)[0]

    def order(self, start: int, end: int) -> int:
        """The order that gives ``signal[start:end]`` its cost."""
        return self._best(start, end)[1]

    def _best(self, start: int, end: int) -> tuple[float, int]:
        if self.signal is None:
            raise GpuinarError("The cost has no counts yet. Call fit(signal) first.")
        if start < 0 or end > len(self.signal):
            raise OptionError(f"A segment must lie within 0 to {len(self.signal)}, not {start} to {end}.")
        if end - start < self.min_size:
            raise NotEnoughPoints(f"A segment needs {self.min_size} observations, not {end - start}.")
        if (start, end) not in self._known:
            self._fit_stretches(*self._likely_next(start, end).T)
        self._last_start[end], self._last_end[start] = start, end
        return self._known[start, end]

    def _likely_next(self, start: int, end: int) -> np.ndarray:
        """This stretch and those that continue the caller's sweep, as ruptures asks for one at a time."""
        if end in self._last_start:
            stride = (start - self._last_start[end], 0)
        else:
            stride = (0, end - self._last_end.get(start, end))
        ahead = np.array([[start, end]]) + np.outer(np.arange(_BATCH if any(stride) else 1), stride)
        starts, ends = ahead.T
        new = [tuple(stretch) not in self._known for stretch in ahead.tolist()]
        return ahead[(starts >= 0) & (ends <= self._criterion.n) & (ends - starts >= self.min_size) & new]

    def _fit_stretches(self, starts: np.ndarray, ends: np.ndarray) -> None:
        criterion = self._criterion
        orders, costs = self._fitter.best_orders(criterion, starts, ends)
        saturated = (self._saturated[ends] - self._saturated[starts]) / criterion.dispersion
        costs -= np.log(criterion.n) + saturated
        for start, end, cost, order in zip(starts, ends, costs, orders, strict=True):
            self._known[int(start), int(end)] = float(cost), int(order)
