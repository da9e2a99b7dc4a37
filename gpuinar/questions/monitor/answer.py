"""``Monitoring`` and ``Watchlist``, the answers of ``monitor`` and ``monitor_many``."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy.stats import false_discovery_control

from gpuinar.common.wording import listing, plural
from gpuinar.questions.monitor.findings import (
    MOST_ROWS,
    MonitorFindings,
    content,
    promise,
    records,
    table,
    typed,
)
from gpuinar.results.overview import Overview
from gpuinar.results.result import Failure
from gpuinar.results.summary import Content, as_html, as_text
from gpuinar.results.warnings import WARNING
from gpuinar.results.wording import percent, printable, shortened


class Monitoring(MonitorFindings):
    """The verdict on each period of one series from ``since`` on. Its base describes its fields."""

    ok: ClassVar[bool] = True

    def __repr__(self) -> str:
        alarms = self._rows.alarm
        return f"Monitoring(periods={len(alarms)}, alarms={alarms.sum()}, alarm={self.alarm})"

    def _repr_html_(self) -> str:
        from gpuinar.plot import monitor
        from gpuinar.results.plots import canvas as inline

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


_HEADINGS = ("Series", "Period", "Count", "Expected", "Status", "Kind", "Began", "Excess", "p")


class Watchlist(list[Monitoring | Failure]):
    """A list with a ``Monitoring`` or a ``Failure`` for each series, in the order given.

    ``watchlist["north"]`` finds one by name. A whole number is always a position; use ``named`` for those.
    """

    def __init__(
        self, found: Iterable[Monitoring | Failure] = (), false_discoveries: float | None = None
    ) -> None:
        super().__init__(found)
        self.false_discoveries = false_discoveries

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, slice):
            return Watchlist(super().__getitem__(key), self.false_discoveries)
        return super().__getitem__(key) if hasattr(key, "__index__") else self.named(key)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return as_html(self._content())

    @property
    def names(self) -> tuple[Hashable, ...]:
        """Each series' name, or its position if it has none."""
        return Overview(list[Any](self)).names

    def named(self, name: Hashable) -> Any:
        """The answer for the one series that has this name."""
        return Overview(list[Any](self)).named(name)

    @property
    def _answered(self) -> list[tuple[Hashable, Monitoring]]:
        return [pair for pair in zip(self.names, self, strict=True) if isinstance(pair[1], Monitoring)]  # type: ignore[misc]

    def _columns(self, as_text: bool = False) -> dict[str, np.ndarray]:
        """Every series' rows. A period's q-values are Benjamini and Hochberg's, over its series."""
        if not (answered := self._answered):
            return {
                name: np.zeros(0, bool) for name in ("name", "label", "alarm", "began", "discovery", "log_p")
            }
        parts = [each._columns(as_text) for _, each in answered]
        names = np.fromiter((name for name, _ in answered), object).repeat([len(p["alarm"]) for p in parts])
        for part in parts:
            part["label"] = np.asarray(part["label"], object)
        columns = {"name": names} | {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
        log_p = np.concatenate([each._rows.log_p for _, each in answered])
        q_values, (judged,) = np.full(len(log_p), np.nan), (log_p <= 0).nonzero()
        # As text, one period could be written in two ways.
        periods = np.concatenate([np.asarray(each._periods, object) for _, each in answered])
        for own in pd.Series(judged).groupby(pd.factorize(periods[judged])[0]).indices.values():
            q_values[judged[own]] = false_discovery_control(np.exp(log_p[judged[own]]))
        is_kept = columns["alarm"] & (q_values <= (self.false_discoveries or 1))
        return columns | {"q_value": q_values, "discovery": is_kept, "log_p": log_p}

    @staticmethod
    def _ranked(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        (kept,) = columns["discovery"].nonzero()
        kept = kept[columns["log_p"][kept].argsort(kind="stable")]
        own = {key: values[kept] for key, values in columns.items() if key not in ("discovery", "log_p")}
        return {"rank": np.arange(1, len(kept) + 1), **own}

    def _frame(self, columns: dict[str, np.ndarray]) -> pd.DataFrame:
        kinds = {each._periods.dtype for _, each in self._answered}
        kind = kinds.pop() if len(kinds) == 1 else np.dtype(object)
        return typed(columns, kind).astype({"label": kind}).drop(columns="log_p", errors="ignore")

    def to_frame(self) -> pd.DataFrame:
        """A row for each period of each series, with its ``q_value``. A ``discovery`` is in ``alarms()``."""
        return self._frame(self._columns())

    def alarms(self) -> pd.DataFrame:
        """The alarms by rank, the least p-value first. With ``false_discoveries``, only those that pass."""
        return self._frame(self._ranked(self._columns())).set_index("rank")

    def to_dict(self) -> dict[str, Any]:
        """What the command prints as JSON: the ranked alarms, and each series' own answer."""
        alarms = records(self._ranked(self._columns(as_text=True)))
        series = [
            each.to_dict() if isinstance(each, Monitoring) else {"ok": False, "error": each.error}
            for each in self
        ]
        return {
            "false_discoveries": self.false_discoveries,
            "alarms": [row | {"name": str(row["name"])} for row in alarms],
            "series": [own | {"name": str(name)} for name, own in zip(self.names, series, strict=True)],
        }

    def summary(self, *, max_rows: int | None = MOST_ROWS) -> str:
        """How many series have alarms, the strongest alarm of each, and which failed or look incomplete."""
        return as_text(self._content(max_rows))

    def _content(self, most: int | None = MOST_ROWS, respell: Callable[[str], str] = str) -> Content:
        columns, answered = self._columns(as_text=True), self._answered
        alarms, strongest = records(self._ranked(columns)), dict[Hashable, dict[str, Any]]()
        for row in alarms:
            strongest.setdefault(row["name"], row)
        shown, failed = list(strongest.values())[:most], len(self) - len(answered)
        quiet = len(answered) - len(strongest)
        headline = f"{len(self):,} series: {len(strongest):,} with alarms, {quiet:,} without"
        sentences, facts = [], {"Series": f"{len(answered):,} judged"}
        if answered:
            first = answered[0][1]
            judged, raised = int(np.sum(columns["log_p"] <= 0)), int(columns["alarm"].sum())
            facts = {"Watching for": promise(first.false_alarms, first.direction)}
            sentences.append(
                f"Of {plural(judged, 'count')} judged, {raised:,} alarmed; chance alone would give about "
                f"{judged * first.false_alarms:,.1f}."
            )
        if self.false_discoveries:
            rate = percent(self.false_discoveries)
            sentences.append(f"Holding false discoveries to {rate} in each period keeps {len(alarms):,}.")
        footnote = "Each series' strongest alarm; to_frame() has all." if len(alarms) > len(shown) else ""
        headings = [*_HEADINGS, "q"] if self.false_discoveries else _HEADINGS
        return Content(
            headline + (f", {failed:,} failed" if failed else ""),
            sentences,
            [WARNING + text for text in self._warnings(respell)],
            table(shown, headings, respell(footnote)),
            facts,
            [],
        )

    def _warnings(self, respell: Callable[[str], str]) -> list[str]:
        answered = self._answered
        ends = [
            each.index[(each.counts >= 0).nonzero()[0][-1]] for _, each in answered if each.index is not None
        ]
        groups = {
            "The last period looks incomplete in": [name for name, each in answered if each.incomplete],
            "There are other warnings in the notes of": [
                name
                for name, each in answered
                if sum(note.startswith(WARNING) for note in each.notes) > each.incomplete
            ],
        }
        if len(ends) == len(answered) > 0:
            ((latest, _),) = Counter(ends).most_common(1)
            groups["The last count is not of the same period as most in"] = [
                name for (name, _), end in zip(answered, ends, strict=True) if end != latest
            ]
        texts = [f"{text} {listing(list(map(shortened, own)))}." for text, own in groups.items() if own]
        failures = [
            (name, each) for name, each in zip(self.names, self, strict=True) if isinstance(each, Failure)
        ]
        return texts + [
            f"{shortened(name)} failed. {respell(printable(each.error))}" for name, each in failures[:3]
        ]
