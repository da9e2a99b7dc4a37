"""What the answer of ``monitor`` holds. Reports and plots read this."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gpuinar.calendars.labels import format_labels
from gpuinar.common.frozen import Frozen
from gpuinar.monitoring.rows import JudgedRows

WHOLE = ("count", "threshold", "lower_threshold")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MonitorFindings(Frozen):
    """The data of a ``Monitoring``.

    Attributes:
        name: The series' name, or ``None``.
        counts: The whole series on its calendar, with NaN where an observation is missing.
        index: Its pandas index, or ``None``.
        since: The position of the first period that is judged.
        false_alarms, direction: As given.
        excluded: Whether each period of the series is left out of the baseline.
        incomplete: Whether the last count is so low, so suddenly, that reports may still be missing.
        model: That of the latest baseline, in words.
        notes: What was done to the input, and any warnings.
    """

    name: Hashable
    counts: np.ndarray
    index: pd.Index | None
    since: int
    false_alarms: float
    direction: str
    excluded: np.ndarray
    incomplete: bool
    model: str
    notes: tuple[str, ...]
    _rows: JudgedRows
    _continues: np.ndarray

    @property
    def _periods(self) -> Any:
        """The labels of the rows, or their positions."""
        return self._labels(np.arange(self.since, len(self.counts)), as_text=False)

    def _labels(self, positions: np.ndarray, as_text: bool) -> Any:
        if self.index is None:
            return positions
        return np.array(format_labels(self.index, positions), object) if as_text else self.index[positions]

    def _columns(self, as_text: bool = False) -> dict[str, Any]:
        """By period. Text is ``None``, and a number NaN, where it does not apply."""
        rows, counts = self._rows, self.counts[self.since :]
        positions, alarm = np.arange(self.since, len(self.counts)), rows.alarm
        states = {
            "continuing": self._continues,
            "new": alarm,
            "missing": np.isnan(counts),
            "closed": rows.expected == 0,
            "not judged": np.isnan(rows.expected),
        }
        began, none = np.full(len(alarm), None, object), np.array(None, object)
        if alarm.any():
            began[alarm] = np.asarray(self._labels(rows.began[alarm], as_text), object)
        return {
            "label": self._labels(positions, as_text),
            "count": counts,
            "expected": rows.expected,
            "threshold": rows.thresholds[:, int(self.direction == "down")],
            **({"lower_threshold": rows.thresholds[:, 1]} if self.direction == "both" else {}),
            "alarm": alarm,
            "p_value": np.exp(rows.log_p),
            "status": np.select(list(states.values()), list(states), "quiet").astype(object),
            "kind": np.where(alarm, np.where(rows.is_shift, "shift", "burst"), none),
            "direction": np.where(alarm, np.where(rows.side, "down", "up"), none),
            "began": began,
            "excess": rows.total - rows.usual,
            "ratio": rows.total / rows.usual,
            "new_normal": rows.settled,
        }


def typed(columns: dict[str, Any], labels: Any) -> pd.DataFrame:
    """A frame whose types do not depend on what is in it. ``labels`` is the type of the periods' labels."""
    kinds: dict[str, Any] = dict.fromkeys(("status", "kind", "direction"), object)
    kinds["began"] = "Int64" if labels.kind in "iu" else labels
    return pd.DataFrame(
        {name: pd.Series(values, dtype=kinds.get(name), copy=True) for name, values in columns.items()}
    )


def records(columns: dict[str, Any]) -> list[dict[str, Any]]:
    """The rows as plain values, with counts as whole numbers and ``None`` for NaN."""
    plain = {
        name: [
            None if value != value else int(value) if name in WHOLE else value for value in values.tolist()
        ]
        for name, values in columns.items()
    }
    return [dict(zip(plain, row, strict=True)) for row in zip(*plain.values(), strict=True)]
