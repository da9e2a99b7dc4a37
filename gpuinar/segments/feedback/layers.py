"""Fits of INGARCH segments at any beta, on a grid or off it.

At a fixed beta an INGARCH segment is a GINAR segment of a *layer*, ``series.with_feedback(beta)``, so the
fitter takes it as it is. The best beta is then a search in one dimension. Off the grid, optax's L-BFGS
finishes it on the profile half-deviance: gamma and the alphas are optimal at each beta, so the profile's
slope is the loss's own slope in beta.
"""

from collections.abc import Generator, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gpuinar.common import Hardware, alike, bounded
from gpuinar.engine.devices import hardware_of, select_devices
from gpuinar.engine.scheduler import Job, padded, run_jobs
from gpuinar.model.criterion import BETA_GRID, MAX_ORDER
from gpuinar.model.loss import half_deviance
from gpuinar.model.series import CountSeries
from gpuinar.model.table import DESIGN, KAPPA, RESPONSE, WIDTH, Compact, compact, expand, size_class
from gpuinar.segments.fitter.host import Fitter
from gpuinar.segments.fitter.pqml import SHAPES, Fits, fit_queue, lanes_for
from gpuinar.segments.fitter.sums import Queue

_DOUBLINGS = 12  # The highest beta has forgotten a count after 2**12 steps.
_MOST_STEPS, _MOST_TRIALS = 20, 8
# A step that gains less is the last. The line search's curvature test keeps it from being a timid one.
_GAIN, _ROUNDING = 2e-6, 1e-12
_LENIENCY = 0.01  # The slope is only as good as the fit.


class _Profile(NamedTuple):
    """One segment, with the rows before it that it remembers."""

    series: Compact  # its past holds the values that are known, after the one that stands before the series
    source: Any  # for each entry of a series' past, which of those it repeats
    segment: Any  # (3,): first row, row past the last, order
    betas: Any  # (3,): the lowest, the one to start from and the highest


def beta_job(series: CountSeries, start: int, stop: int, order: int, node: int, hardware: Hardware) -> Job:
    """The job that gives the best beta between the neighbours of a ``node`` of the grid."""
    low, guess, high = BETA_GRID.take([node - 1, node, node + 1], mode="clip")
    if guess in (low, high):
        guess = 0.8 * guess + 0.1 * (low + high)  # An end is a stationary point of the angle below.
    excerpt, first = series.excerpt(start, stop, high)
    excerpt = excerpt.with_feedback(0)
    rows = size_class(excerpt.n, 1024, 8) if excerpt.n <= 2**16 else size_class(excerpt.n, 2**18, 4)
    table = compact([excerpt], rows)[0]
    is_new = np.concatenate([np.arange(MAX_ORDER) == 0, ~np.isnan(excerpt.counts)])
    data = _Profile(
        table._replace(past=padded(excerpt.past[is_new], len(table.past))),
        padded(np.cumsum(is_new, dtype=np.int32) - 1, len(table.past)),
        np.array([first, first + stop - start, order]),
        np.array([low, guess, high]),
    )
    width = min(SHAPES) if order < min(SHAPES) else WIDTH
    return Job(partial(best_beta, width=width, hardware=hardware), data, rows)


def _remembered(values: Any, beta: Array) -> Array:
    """``z[t] = (1 - beta) * values[t] + beta * z[t - 1]``, at rest at the first, in a few wide steps."""

    def double(step: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        z, weight = sums
        earlier = lax.dynamic_slice_in_dim(jnp.pad(z, (len(z), 0)), len(z) - (1 << step), len(z))
        return z + weight * earlier, weight * weight

    first = jnp.where(jnp.arange(len(values)) == 0, 1, 1 - beta) * values
    return lax.fori_loop(0, min(_DOUBLINGS, (len(values) - 1).bit_length()), double, (first, beta))[0]


def _profile(data: _Profile, beta: Array, width: int, hardware: Hardware) -> tuple[Array, Array]:
    """The least half-deviance at this beta, and its slope. Reverse mode would add by scattering."""
    start, stop, _ = data.segment

    def table_at(beta: Array) -> Any:
        past = _remembered(data.series.past, beta).at[data.source].get(mode="promise_in_bounds")
        return expand(data.series._replace(past=past), np.float64, width)

    table, drift = jax.jvp(table_at, (beta,), (jnp.ones_like(beta),))
    level = table.level(start[None], stop[None])
    no_lags = jnp.pad(level[:, None], ((0, 0), (0, width - 1)))
    # XLA's CPU compiler can abort if the fitter's loop is handed a constant, so these come from the data.
    size = (stop > start).astype(int)
    queue = Queue(data.segment[None], no_lags, level, size)
    lanes = lanes_for(width, hardware, 1)
    theta = fit_queue(table.tiles, queue, **lanes, leniency=_LENIENCY * size)[0, 2:]

    def loss(tiles: Array) -> Array:
        columns = jnp.asarray(data.series.columns)
        row = jnp.arange(len(data.series.latest))
        inside = (row >= start) & (row < stop)
        means = jnp.sum(tiles[:, DESIGN:] * theta[None, :, None], axis=1).ravel()
        losses = half_deviance(columns[RESPONSE], jnp.where(inside, means, 1), columns[KAPPA, :1])
        return jnp.sum(jnp.where(inside, losses, 0))

    return jax.jvp(loss, (table.tiles,), (drift.tiles,))


def best_beta(data: _Profile, *, width: int, hardware: Hardware) -> Array:
    """The kernel. It searches an angle, whose sine keeps beta within its bounds and can reach them."""
    import optax

    low, guess, high = data.betas

    def beta_at(angle: Array) -> Array:
        return low + (high - low) * (1 + jnp.sin(angle[0])) / 2

    profile = jax.jit(partial(_profile, width=width, hardware=hardware))
    at_beta = jax.custom_jvp(lambda beta: profile(data, beta)[0])

    @at_beta.defjvp
    def tangent(beta: tuple[Array], change: tuple[Array]) -> tuple[Array, Array]:
        value, slope = profile(data, *beta)
        return value, slope * change[0]

    def deviance(angle: Array) -> Array:
        return at_beta(beta_at(angle))

    line_search = optax.scale_by_zoom_linesearch(_MOST_TRIALS, initial_guess_strategy="one")
    solver = optax.lbfgs(memory_size=1, linesearch=line_search)

    def advance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        angle, state, value, slope, _, steps = carry
        step, state = solver.update(slope, state, angle, value=value, grad=slope, value_fn=deviance)
        reached, slope = optax.tree.get(state, "value"), optax.tree.get(state, "grad")
        goes_on = (value - reached > _GAIN + _ROUNDING * value) & (steps < _MOST_STEPS)
        return jnp.where(reached < value, angle + step, angle), state, reached, slope, goes_on, steps + 1

    angle = jnp.arcsin(2 * (guess - low) / (high - low) - 1)[None]
    first = (angle, solver.init(angle), *jax.value_and_grad(deviance)(angle), jnp.array(True), 1)
    return jnp.clip(beta_at(lax.while_loop(lambda carry: carry[4], advance, first)[0]), low, high)


# A batch of up to this many rows keeps the grid's layers on the device. A longer one sends what it needs.
RESIDENT_ROWS = 2**16
_EXCERPT_ROWS = 2**19
_LEAST_ROWS = 1024


class AtBeta(NamedTuple):
    """Fit these segments, each at its beta. The answer is ``Fits``."""

    start: np.ndarray
    stop: np.ndarray
    order: np.ndarray
    beta: np.ndarray


class NearBeta(NamedTuple):
    """Find each segment's best beta between the neighbours of a local minimum on the grid."""

    start: np.ndarray
    stop: np.ndarray
    order: np.ndarray
    node: np.ndarray  # the index into the grid


T = TypeVar("T")
LayerTask = Generator[Any, Any, T]


class Layers:
    """Runs one task for each series, and serves their requests together, in float64."""

    def __init__(self, batch: Sequence[CountSeries], device: str | None) -> None:
        self._batch, self._device = batch, device
        self._effort = np.zeros((len(batch), 2), int)
        self._resident = None
        if sum(series.n for series in batch) <= RESIDENT_ROWS:
            self._resident = Fitter([series.with_feedback(b) for series in batch for b in BETA_GRID], device)

    def effort(self, index: int) -> tuple[int, int]:
        """The segments fitted for one series so far, and its waits for a device."""
        return int(self._effort[index, 0]), int(self._effort[index, 1])

    def run(self, tasks: Sequence[LayerTask[T]]) -> list[T]:
        results: dict[int, T] = {}
        waiting: dict[int, AtBeta | NearBeta] = {}
        answers: dict[int, Any] = dict.fromkeys(range(len(tasks)))
        while True:
            for index, answer in answers.items():
                try:
                    waiting[index] = tasks[index].send(answer)
                except StopIteration as finished:
                    results[index] = finished.value
            if not waiting:
                return [results[index] for index in range(len(tasks))]
            # A search for betas waits until all who want one have asked, so that they share its launches.
            owners = [index for index, request in waiting.items() if isinstance(request, AtBeta)]
            answers = self._serve({index: waiting.pop(index) for index in owners or list(waiting)})

    def _serve(self, requests: dict[int, AtBeta | NearBeta]) -> dict[int, Any]:
        sizes = [len(request.start) for request in requests.values()]
        owner, cuts = np.repeat(list(requests), sizes), np.cumsum(sizes)[:-1]
        fields = [np.concatenate(field) for field in zip(*requests.values(), strict=True)]
        if isinstance(next(iter(requests.values())), NearBeta):
            best_betas = self._best_betas(owner, NearBeta(*fields))
            return dict(zip(requests, np.split(best_betas, cuts), strict=True))
        parts = (np.split(field, cuts) for field in self._fit(owner, AtBeta(*fields)))
        return dict(zip(requests, map(Fits, *parts), strict=True))

    def _best_betas(self, owner: np.ndarray, request: NearBeta) -> np.ndarray:
        devices, betas = select_devices(self._device), []
        self._count(owner)
        # A job holds its rows, so only so many are made at a time.
        batch = np.cumsum(request.stop - request.start + _LEAST_ROWS) // _EXCERPT_ROWS
        for members in alike(batch.tolist()).values():
            segments = zip(owner[members], *(field[members] for field in request), strict=True)
            jobs = [
                beta_job(self._batch[i], start, stop, order, node, hardware_of(devices))
                for i, start, stop, order, node in segments
            ]
            betas += run_jobs(jobs, devices=devices)
        return np.array(betas)

    def _count(self, owner: np.ndarray) -> None:
        self._effort[:, 0] += np.bincount(owner, minlength=len(self._batch))
        self._effort[np.unique(owner), 1] += 1

    def _fit(self, owner: np.ndarray, request: AtBeta) -> Fits:
        count = len(owner)
        fits = Fits(np.empty(count), np.empty((count, WIDTH)), np.empty(count, bool))
        self._count(owner)

        def serve(fitter: Fitter, members: np.ndarray, layer: np.ndarray, shift: Any) -> None:
            start, stop, order, _ = (field[members] for field in request)
            for whole, part in zip(fits, fitter.fit(start + shift, stop + shift, order, layer), strict=True):
                whole[members] = part

        node = np.searchsorted(BETA_GRID, request.beta)
        held = (BETA_GRID[node] == request.beta) & (self._resident is not None)
        if self._resident is not None and held.any():
            serve(self._resident, np.flatnonzero(held), (owner * len(BETA_GRID) + node)[held], 0)
        cuttings = self._excerpts(owner, request, np.flatnonzero(~held))
        for batch in bounded(cuttings, lambda cutting: cutting[0].n, _EXCERPT_ROWS):
            excerpts, parts, shifts = zip(*batch, strict=True)
            members = np.concatenate(parts)
            layer = np.repeat(range(len(parts)), list(map(len, parts)))
            # A narrow table saves memory where that matters. Elsewhere the usual one saves compilations.
            is_long = sum(excerpt.n for excerpt in excerpts) > RESIDENT_ROWS
            highest = int(request.order[members].max()) if is_long else MAX_ORDER
            serve(Fitter(excerpts, self._device, highest), members, layer, np.array(shifts)[layer])
        return fits

    def _excerpts(
        self, owner: np.ndarray, request: AtBeta, members: np.ndarray
    ) -> Iterator[tuple[CountSeries, np.ndarray, int]]:
        """Excerpts, each with the segments that overlap in it and what to add to their rows."""
        if not len(members):
            return
        members = members[np.lexsort((request.start[members], request.beta[members], owner[members]))]
        start, stop, _, beta = (field[members] for field in request)
        is_new_layer = (np.diff(owner[members], prepend=-1) != 0) | (np.diff(beta, prepend=-1) != 0)
        apart = np.cumsum(is_new_layer) * (stop.max() + 1)
        gaps = np.flatnonzero((start + apart)[1:] > np.maximum.accumulate(stop + apart)[:-1]) + 1
        for run in np.split(np.arange(len(members)), gaps):
            series = self._batch[owner[members[run[0]]]]
            excerpt, first = series.excerpt(start[run[0]], stop[run].max(), beta[run[0]])
            yield excerpt, members[run], first - start[run[0]]
