"""The one description of a device: all that a kernel or the scheduler needs to know of it."""

import os
from typing import NamedTuple

from gpuinar.common.errors import OptionError


class Hardware(NamedTuple):
    """A kind of device. It is hashable, so a kernel's ``partial`` can bind it."""

    # Every step costs a launch, so a few large steps beat the least work, and series go side by side.
    wide: bool
    lanes: int  # how many times the work of a CPU's core fills it
    rows: int  # the rows of all the series in one call
    pairs: int  # the starts and forms that the exact search fits at once
    exact_work: int  # its rows squared times forms in one call; then the host shows progress, and can stop
    ga_cells: int  # the entries of chromosomes, and quarters of rows, in one call; each takes some 250 bytes


CPU = Hardware(wide=False, lanes=1, rows=2**13, pairs=32, exact_work=2**25, ga_cells=2**19)
ACCELERATOR = Hardware(wide=True, lanes=32, rows=2**20, pairs=128, exact_work=2**22, ga_cells=2**24)


def allowed_threads(most: int) -> int:
    """``GPUINAR_THREADS``, or else the least of ``most``, the usable cores and ``OMP_NUM_THREADS``."""
    if chosen := os.environ.get("GPUINAR_THREADS", "").strip():
        if not chosen.isdecimal() or not 1 <= int(chosen) <= 1024:
            raise OptionError(f"GPUINAR_THREADS must be a whole number from 1 to 1024, not {chosen!r}.")
        return int(chosen)
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    general = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return min(usable, most, int(general) or most if general.isdecimal() else most)
