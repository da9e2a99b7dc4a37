"""A series as the course kernel takes it, and the runs of the kernel on many."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpuinar.course.candidates import Candidates
from gpuinar.course.kernel.rounds import CUTS, FINE, LAGS, TERMS, TILTED, WHOLE, Restart, Rivals, fit_course
from gpuinar.course.kernel.state import CourseData, CourseRules, CourseState
from gpuinar.engine.devices import hardware_of, select_devices
from gpuinar.engine.scheduler import Job, padded, run_jobs
from gpuinar.model.table import size_class

_FINISH = Restart(LAGS, LAGS, tolerance=1e-4, precision=1e-6, most_rounds=40, competes=False, is_settled=True)
_FLAT = Restart(CUTS, slopes=False, most_rounds=5)
_NUDGE = Restart(CUTS, explores=False, passes=5, precision=0.01, most_rounds=1)
# For a given number of changes.
COUNTED = (
    Restart(CUTS, is_counted=True),
    Restart(CUTS, keep_lags=False, is_counted=True),
    _FLAT._replace(is_counted=True),
    _NUDGE._replace(is_counted=True),
    _FINISH,
)
SEARCH = (
    Restart(TERMS, most_rounds=24, competes=False),
    # Short pieces leave the lags nothing to soak up, and the search then keeps those that pay.
    Restart(LAGS, segments=FINE, keep_lags=False),
    Restart(LAGS, segments=FINE, keep_lags=False, bare_rounds=3, most_rounds=12),
    Restart(LAGS, segments=TILTED, keep_lags=False, bare_rounds=2, most_rounds=12),
    Restart(LAGS, LAGS, segments=WHOLE, tolerance=10.0),
    Restart(CUTS, keep_lags=False, slow=False),
    _FLAT._replace(price=0.7),
    _NUDGE,
    *COUNTED,
)
# For changes at given places, whose kinds are still to choose.
PLACED = (Restart(TERMS, most_rounds=24, competes=False), _FLAT, _FINISH)
# For slopes of their own, where there was one for all.
BENDING = (Restart(CUTS), SEARCH[1])
REFIT = (_FINISH._replace(first_stage=TERMS, is_settled=False),)
# The lines alone, under the lags as they are.
LINES = (_FINISH._replace(first_stage=TERMS, last_stage=TERMS, most_rounds=1, is_settled=False),)
LONG = 2**14


class CourseJob(NamedTuple):
    """One series, and the state that its fit sets out from."""

    counts: np.ndarray
    candidates: Candidates
    rules: CourseRules
    state: CourseState
    pins: np.ndarray


def padded_size(length: int) -> int:
    """The positions that a series is padded to. Each size compiles anew, so the cheap ones are far apart."""
    return size_class(length, 256, 4) if length <= LONG else size_class(length, LONG)


def slots_for(size: int, segments: int) -> int:
    """The room for segments: as many as a search could want, or more if so many are given."""
    return size_class(segments, size // 8 if size <= LONG else size // 32)


def _job(job: CourseJob, wide: bool) -> Job:
    counts, candidates, rules, state, pins = job
    size, exposure = len(pins), candidates.terms.exposure
    logs = np.zeros(0) if exposure is None else np.log(exposure) - np.log(exposure).mean()
    data = CourseData(
        padded(np.nan_to_num(counts, nan=-1), size, -1), padded(logs, size), candidates.columns(size), pins
    )
    kernel = partial(fit_course, layers=size_class(int(rules.changes) + 1, 8, 4), wide=wide)
    return Job(kernel, (data, state, candidates.pairs, rules), size)


def run(
    jobs: Sequence[CourseJob], starts: Sequence[Restart], device: str | None
) -> list[tuple[CourseState, Rivals]]:
    """Each job's state after these starts. Unused starts pad the list, so that one program serves all."""
    devices = select_devices(device)
    starts = [*starts, *[_FINISH._replace(most_rounds=0)] * (len(SEARCH) - len(starts))]
    plan: Any = Restart(*map(np.array, zip(*starts, strict=True)))
    return run_jobs([_job(job, hardware_of(devices).wide) for job in jobs], plan, devices=devices)
