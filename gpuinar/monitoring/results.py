"""``Monitoring``, the answer of ``monitor``, as a summary, frames and plain values."""

from typing import Any, ClassVar

import pandas as pd

from gpuinar.monitoring.findings import MonitorFindings, records, typed
from gpuinar.monitoring.telling import content
from gpuinar.report.html import as_html
from gpuinar.report.text import as_text


class Monitoring(MonitorFindings):
    """The verdict on each period of one series from ``since`` on. Its base describes its fields."""

    ok: ClassVar[bool] = True

    def __repr__(self) -> str:
        alarms = self._rows.alarm
        return f"Monitoring(periods={len(alarms)}, alarms={alarms.sum()}, alarm={self.alarm})"

    def _repr_html_(self) -> str:
        from gpuinar.plot import inline, monitor

        return as_html(content(self), inline.as_png(monitor, self))

    @property
    def alarm(self) -> bool:
        """Whether the latest period that was judged has an alarm."""
        return bool(self._rows.alarm[self._rows.expected > 0][-1:].any())

    def summary(self) -> str:
        """The latest period in a sentence, any warnings, and a row for each run of alarms."""
        return as_text(content(self))

    def to_frame(self) -> pd.DataFrame:
        """A row for each period from ``since``: its count, expected count and threshold, and any alarm."""
        columns = self._columns()
        labels = columns.pop("label")
        index = pd.Index(labels, name="position") if self.index is None else labels
        return typed(columns, labels.dtype).set_axis(index)

    def alarms(self) -> pd.DataFrame:
        """The rows of ``to_frame`` that have an alarm."""
        return self.to_frame()[self._rows.alarm]

    def to_dict(self) -> dict[str, Any]:
        """What the command prints as JSON: plain values, with ``None`` for any that does not apply."""
        return {
            "name": None if self.name is None else str(self.name),
            "ok": True,
            **{
                key: getattr(self, key)
                for key in ("alarm", "incomplete", "false_alarms", "direction", "model")
            },
            "periods": records(self._columns(as_text=True)),
            "notes": list(self.notes),
        }
