"""Runs the field kernel on many series: pads them into groups of one shape, and deals those to devices."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpuinar.engine.devices import select_devices
from gpuinar.engine.fitting import lane_scale
from gpuinar.engine.launch import launch
from gpuinar.engine.threads import cores, side_by_side
from gpuinar.field.candidates import FEWEST_COLUMNS, Candidates
from gpuinar.field.kernel.rounds import Start, fit_batch
from gpuinar.field.kernel.state import Data, Pairs, Rules, State
from gpuinar.model.table import size_class

# A CPU's core takes this many short series a call, one by one. It skips the padding, so one series needs no
# other kernel. An accelerator takes this many positions at once.
_CPU_GROUP, _CPU_POSITIONS = 32, 2**10
_ACCELERATOR_POSITIONS = 2**20
_BY_COLUMN = ("coefficients", "active", "covariance")


class Job(NamedTuple):
    """One series, and the state that its fit sets out from."""

    counts: np.ndarray
    candidates: Candidates
    rules: Rules
    state: State


def padded_size(length: int) -> int:
    """The positions that a series is padded to. Each size compiles anew, so the cheap ones are far apart."""
    return size_class(length, 256, 4) if length <= 2**14 else size_class(length, 2**14)


def _stacked(trees: Sequence[Any], slots: int, like: Any = None) -> Any:
    """Each field of the trees. Spare slots repeat the first, and an empty array is zeros like ``like``'s."""
    if like is not None:
        trees = [
            [own if np.size(own) else np.zeros_like(full) for own, full in zip(tree, like, strict=True)]
            for tree in trees
        ]
    return map(np.array, zip(*trees, *[trees[0]] * (slots - len(trees)), strict=True))


def _launch(jobs: list[Job], starts: Start, slots: int, devices: tuple[Any, ...]) -> list[State]:
    widths = [job.candidates.width for job in jobs]
    size, width = len(jobs[0].state.cuts), max(widths)
    counts, log_exposure = np.full((slots, size), -1.0), np.zeros((slots, size))
    columns = np.zeros((slots, width, size), np.float32)
    for slot, (values, candidates, _, _) in enumerate(jobs):
        counts[slot, : len(values)] = values
        if candidates.terms.exposure is not None:
            logs = np.log(candidates.terms.exposure)
            log_exposure[slot, : len(values)] = logs - logs.mean()
        if widths[slot]:
            candidates.fill(columns[slot].T)
    counts[np.isnan(counts)] = -1
    wide = lane_scale(devices) > 1
    for field in (counts, log_exposure, columns) if wide else ():  # An accelerator fits the spare slots too.
        field[len(jobs) :] = field[0]
    widest = jobs[widths.index(width)] if min(widths) < width else None
    items = (
        Data(counts, log_exposure, columns),
        State(*_stacked([job.state for job in jobs], slots, widest and widest.state)),
        Pairs(*_stacked([job.candidates.pairs for job in jobs], slots, widest and widest.candidates.pairs)),
        Rules(*_stacked([job.rules for job in jobs], slots)),
    )
    share = slots // len(devices)
    shares = np.clip(len(jobs) - share * np.arange(len(devices)), 0, share)
    kernel = partial(fit_batch, wide=wide)
    found = launch(kernel, items, starts, shares, devices=devices, split=(0, 2) * (len(devices) > 1))
    states = list(map(State, *(field[: len(jobs)] for field in found)))
    for slot in np.flatnonzero(np.less(widths, width)).tolist():
        states[slot] = states[slot]._replace(**{name: getattr(jobs[slot].state, name) for name in _BY_COLUMN})
    return states


def run(jobs: Sequence[Job], starts: Sequence[Start], device: str | None) -> list[State]:
    """Each job's state after these starts. It does not depend on the other jobs."""
    devices, plan = select_devices(device), Start(*_stacked(starts, len(starts)))
    by_shape, groups, wide = defaultdict(list), [], lane_scale(devices) > 1
    for index, job in enumerate(jobs):
        # On an accelerator, columns of zeros cost less than another program.
        by_shape[len(job.state.cuts), max(job.candidates.width, FEWEST_COLUMNS * wide)].append(index)
    for (size, _), members in by_shape.items():
        used = devices if len(members) >= len(devices) else devices[:1]
        if wide:
            each = min(
                size_class(-(-len(members) // len(used)), 1, 4), max(_ACCELERATOR_POSITIONS // size, 1)
            )
            slots = step = each * len(used)
        else:
            slots = (_CPU_GROUP if size <= _CPU_POSITIONS else 1) * len(used)
            step = min(slots, -(-len(members) // cores())) if len(used) == 1 else slots
        groups += [(members[first : first + step], slots, used) for first in range(0, len(members), step)]

    def work(group: tuple[list[int], int, tuple[Any, ...]]) -> list[State]:
        return _launch([jobs[index] for index in group[0]], plan, *group[1:])

    # A launch on several devices occupies them all already.
    outputs = side_by_side(work, groups) if len(devices) == 1 else list(map(work, groups))
    states = {
        i: state
        for group, found in zip(groups, outputs, strict=True)
        for i, state in zip(group[0], found, strict=True)
    }
    return [states[index] for index in range(len(jobs))]
