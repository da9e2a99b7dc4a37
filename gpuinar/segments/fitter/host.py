"""The fitter as the host calls it: any segments of a batch of series, packed into fixed-size queues."""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
from jax import Array

from gpuinar.engine.devices import hardware_of, select_devices
from gpuinar.engine.launch import launch, put
from gpuinar.engine.scheduler import concurrent_launches
from gpuinar.engine.threads import side_by_side
from gpuinar.model.criterion import GAMMA_FLOOR, MAX_ORDER, Criterion
from gpuinar.model.series import CountSeries
from gpuinar.model.table import WIDTH, Compact, compact, expand, first_rows, padded_rows, size_class
from gpuinar.segments.fitter.pqml import SHAPES, Fits, fit_queue, lanes_for
from gpuinar.segments.fitter.sums import Queue

_CPU_QUEUE = 1024
_WORK_FOR_A_CORE = 60_000  # rows times width
_COMMON_ORDER = 4


def tiles_of(series: Compact, *, width: int) -> Array:
    return expand(series, "float64", width).tiles


def fit_share(tiles: Array, queues: Queue, *, lanes: int, page: int) -> Array:
    return fit_queue(tiles, jax.tree.map(lambda field: field[0], queues), lanes=lanes, page=page)[None]


class Fitter:
    """Holds a batch of series on the devices, and fits their segments in float64.

    ``max_order`` promises that no higher order is asked for, which narrows the table. With ``one_kernel``,
    the widest fitter serves every order. That suits work of few fits, for which narrower ones would take far
    longer to compile, or even to load, than they save.
    """

    def __init__(
        self,
        batch: Sequence[CountSeries],
        device: str | None,
        max_order: int = MAX_ORDER,
        one_kernel: bool = False,
    ) -> None:
        self._batch = batch
        self._width = min(width for width in SHAPES if width > max_order)
        self._widths = [self._width] if one_kernel else list(SHAPES)
        self._devices = select_devices(device)
        self._offsets = first_rows(batch)

    @cached_property
    def _tiles(self) -> Array:
        series, _ = compact(self._batch, padded_rows(self._offsets[-1], 4096))
        tiles = launch(partial(tiles_of, width=self._width), series, devices=self._devices, keep=True)
        return put(tiles, self._devices) if len(self._devices) > 1 else tiles

    def fit(self, start: Any, stop: Any, order: Any, owner: Any = 0) -> Fits:
        """The fits of rows ``[start, stop)`` of the series numbered ``owner``. The arguments broadcast."""
        start, stop, order, owner = (each.ravel() for each in np.broadcast_arrays(start, stop, order, owner))
        segments = np.column_stack([start + self._offsets[owner], stop + self._offsets[owner], order])
        level = np.empty(len(start))
        by_owner = np.argsort(owner, kind="stable")
        for members in np.split(by_owner, np.flatnonzero(np.diff(owner[by_owner])) + 1):
            level[members] = self._batch[owner[members[0]]].mean(start[members], stop[members])
        fits = Fits(np.empty(len(start)), np.zeros((len(start), WIDTH)), np.empty(len(start), bool))
        run = partial(self._run, self._tiles, segments, np.maximum(level, GAMMA_FLOOR))
        calls = list(self._calls(segments))
        outputs = (side_by_side if concurrent_launches(self._devices) > 1 else map)(run, calls)
        for (shares, _, width), output in zip(calls, outputs, strict=True):
            for members, rows in zip(shares, output, strict=True):
                fits.deviance[members], fits.converged[members] = rows[: len(members), :2].T
                fits.theta[members, :width] = rows[: len(members), 2:]
        return fits

    def _calls(self, segments: np.ndarray) -> Iterator[tuple[list[np.ndarray], int, int]]:
        """For each launch, widest first: each device's segments, and the length and width of its queue."""
        count = len(self._devices)
        hardware = hardware_of(self._devices)
        kinds = np.searchsorted(self._widths, segments[:, 2] + 1)
        for kind in np.unique(kinds)[::-1]:
            chosen = np.flatnonzero(kinds == kind)
            length = _CPU_QUEUE
            if hardware.wide:
                # A card compiles a few lengths, so that no queue travels nearly empty.
                length = size_class(min(-(-len(chosen) // count), length * hardware.lanes), 64, 8)
            work = self._widths[kind] * int(np.sum(segments[chosen, 1] - segments[chosen, 0]))
            calls = -(-len(chosen) // (length * count))
            calls = max(calls, min(concurrent_launches(self._devices), len(chosen), work // _WORK_FOR_A_CORE))
            for call in range(calls):
                shares = [chosen[call * count + device :: calls * count] for device in range(count)]
                yield shares, length, self._widths[kind]

    def _run(
        self, tiles: Array, segments: np.ndarray, level: np.ndarray, call: tuple[Any, int, int]
    ) -> np.ndarray:
        shares, length, width = call
        shape = len(shares), length
        sizes = np.array(list(map(len, shares)))
        queues = Queue(np.zeros((*shape, 3), np.int64), np.zeros((*shape, width)), np.ones(shape), sizes)
        for device, members in enumerate(shares):
            queues.segments[device, : len(members)] = segments[members]
            # Every fit starts from that of order 0, so that it depends on its segment alone.
            queues.theta[device, : len(members), 0] = queues.level[device, : len(members)] = level[members]
        lanes: dict[str, Any] = lanes_for(width, hardware_of(self._devices), length)
        kernel = partial(fit_share, **lanes)
        return launch(kernel, tiles, queues, devices=self._devices, split=(1,))

    def best_orders(
        self, criterion: Criterion, start: np.ndarray, stop: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The best order of each stretch of the first series, and its cost. Few orders need a fit."""
        orders = np.arange(WIDTH)
        length = (stop - start)[:, None]
        highest = criterion.highest_order(length)
        is_open = (orders >= criterion.min_order) & (orders <= highest)
        penalty = np.where(is_open, criterion.penalty(length, orders), np.inf)
        deviance = np.zeros(is_open.shape)
        cost = np.full(is_open.shape, np.inf)
        while is_open.any():
            rank = is_open.cumsum(axis=1)
            wanted = is_open & ((rank == 1) | (rank == rank[:, -1:]) | (orders == _COMMON_ORDER))
            stretch, order = wanted.nonzero()
            deviance[wanted] = self.fit(start[stretch], stop[stretch], order).deviance
            cost[wanted] = (penalty + deviance / criterion.dispersion)[wanted]
            # Dropping a lag never improves a fit, so a higher order bounds every lower one.
            floor = np.maximum.accumulate(deviance[:, ::-1], axis=1)[:, ::-1]
            is_open &= ~wanted & (penalty + floor / criterion.dispersion < cost.min(axis=1, keepdims=True))
        return cost.argmin(axis=1), cost.min(axis=1)
