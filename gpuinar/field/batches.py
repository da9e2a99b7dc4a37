"""Runs the field kernel on many series: pads them into groups of one shape, and deals those to devices."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from gpuinar.engine.devices import select_devices
from gpuinar.engine.launch import launch
from gpuinar.engine.threads import cores, side_by_side
from gpuinar.field.candidates import Candidates
from gpuinar.field.kernel.rounds import Start, fit_batch
from gpuinar.field.kernel.state import Data, Rules, State
from gpuinar.model.table import size_class

# The positions in one launch. A CPU takes its series one by one, and an accelerator all at once.
_CPU_POSITIONS, _ACCELERATOR_POSITIONS = 2**13, 2**20


class Job(NamedTuple):
    """One series, and the state that its fit sets out from."""

    counts: np.ndarray
    candidates: Candidates
    rules: Rules
    state: State


def padded_size(length: int) -> int:
    """The positions that a series is padded to. Each size compiles anew, so the cheap ones are far apart."""
    return size_class(length, 256, 4) if length <= 2**14 else size_class(length, 2**14)


def _stacked(trees: Sequence[Any], slots: int) -> Any:
    trees = [*trees, *[trees[0]] * (slots - len(trees))]
    return type(trees[0])(*map(np.array, zip(*trees, strict=True)))


def _launch(jobs: list[Job], starts: Start, slots: int, devices: tuple[Any, ...]) -> list[State]:
    size, width = len(jobs[0].state.cuts), jobs[0].candidates.width
    counts, log_exposure = np.full((slots, size), -1.0), np.zeros((slots, size))
    columns = np.zeros((slots, width, size), np.float32)
    for slot, (values, candidates, _, _) in enumerate(jobs):
        counts[slot, : len(values)] = np.where(values >= 0, values, -1)
        if candidates.terms.exposure is not None:
            logs = np.log(candidates.terms.exposure)
            log_exposure[slot, : len(values)] = logs - logs.mean()
        candidates.fill(columns[slot].T)
    for field in (counts, log_exposure, columns):
        field[len(jobs) :] = field[0]
    data: Any = (counts, log_exposure, columns)
    parts = ([job.state for job in jobs], [job.candidates.pairs for job in jobs], [job.rules for job in jobs])
    items = (Data(*data), *(_stacked(part, slots) for part in parts))
    share = slots // len(devices)
    shares = np.clip(len(jobs) - share * np.arange(len(devices)), 0, share)
    kernel = partial(fit_batch, wide=devices[0].platform != "cpu")
    states = launch(kernel, items, starts, shares, devices=devices, split=(0, 2) * (len(devices) > 1))
    return [
        State(*fields) for fields in zip(*jax.tree.map(lambda field: field[: len(jobs)], states), strict=True)
    ]


def run(jobs: Sequence[Job], starts: Sequence[Start], device: str | None) -> list[State]:
    """Each job's state after these starts. It does not depend on the other jobs."""
    devices, plan = select_devices(device), _stacked(starts, len(starts))
    by_shape, groups = defaultdict(list), []
    for index, job in enumerate(jobs):
        by_shape[len(job.state.cuts), job.candidates.width].append(index)
    for (size, _), members in by_shape.items():
        used = devices if len(members) >= len(devices) else devices[:1]
        if devices[0].platform == "cpu":
            slots = max(_CPU_POSITIONS // size, 1) * len(used)
            step = min(slots, -(-len(members) // cores())) if len(used) == 1 else slots
        else:
            each = min(
                size_class(-(-len(members) // len(used)), 1, 4), max(_ACCELERATOR_POSITIONS // size, 1)
            )
            slots = step = each * len(used)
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
