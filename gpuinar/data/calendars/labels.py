"""Labels as people write them."""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np

from gpuinar.common import pd, shortened


def format_labels(index: pd.Index, positions: Iterable[int]) -> list[str]:
    """The labels at these positions, no more precise than the whole index needs.

    An ISO week is ``2020-W11``. Any other week is its first and last day, so that it is never taken for one.
    """
    labels = index[np.fromiter(positions, dtype=np.int64)]
    if isinstance(index, pd.DatetimeIndex):
        length = _shown_length(index)
        offsets = labels.strftime("%z") if index.tz is not None and length > 10 else [""] * len(labels)
        walls = labels.tz_localize(None)
        return [str(wall)[:length] + zone for wall, zone in zip(walls, offsets, strict=True)]
    if isinstance(index, pd.PeriodIndex) and index.freqstr == "W-SUN":
        return ["{}-W{:02}".format(*label.start_time.isocalendar()[:2]) for label in labels]
    return [" ".join(map(str, label)) if isinstance(label, tuple) else str(label) for label in labels]


def _shown_length(index: pd.DatetimeIndex) -> int:
    """How much of ``1970-01-01 00:00:00.000000000`` tells these dates apart."""
    wall = index.tz_localize(None).to_numpy()
    for unit, length in (("Y", 4), ("M", 7), ("D", 10), ("m", 16), ("s", 19)):
        if (len(wall) > 1 or length >= 10) and (wall.astype(f"datetime64[{unit}]") == wall).all():
            return length
    return 29


def briefly(label: object) -> str:
    """A label for a reader, to whom a week's first day is enough."""
    return shortened(re.sub(r"^(\d{4}-\d\d-\d\d)/\d{4}-\d\d-\d\d$", r"\1", str(label)))


def place(index: pd.Index | None, position: int) -> str:
    return f"position {position}" if index is None else briefly(format_labels(index, [position])[0])
