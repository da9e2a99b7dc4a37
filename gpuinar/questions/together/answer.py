"""``Together``, the answer of ``fit_together``: the shared changes, and their words."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuinar.common.errors import whole_number
from gpuinar.common.lazy import pd
from gpuinar.common.wording import listing, plural, shortened
from gpuinar.data.calendars.labels import format_labels
from gpuinar.model.options.values import checked_level
from gpuinar.questions.together.search import Shared
from gpuinar.results.answers import Reportable
from gpuinar.results.layout import Content, Table, strict, warnings_and_notes
from gpuinar.results.overview import Overview
from gpuinar.results.wording import factor, percent

_MOST_TOLD = 3


def shared_summary(answer: dict[str, Any], max_rows: int | None) -> Content:
    changes, count = answer["changes"], answer["n_series"]
    limit = len(changes) if max_rows is None else whole_number("max_rows", max_rows, 1)

    def strongest(limit: int) -> list[dict[str, Any]]:
        return sorted(sorted(changes, key=lambda each: -each["evidence"])[:limit], key=lambda c: c["change"])

    sentences = [_sentence(each, count) for each in strongest(_MOST_TOLD)]
    return Content(
        f"{count:,} series: {plural(len(changes), 'shared change') if changes else 'no shared change'}",
        sentences
        or ["No date stands out from the noise that the series share. They may still change alone."],
        [_table(strongest(limit), len(changes), answer["level"])] if changes else [],
        {"Allowed for": "each series' own fit, and the noise that they share"},
        *warnings_and_notes(answer["notes"]),
    )


def _place(change: dict[str, Any], end: str = "") -> str:
    label = change[f"{end}_label" if end else "label"]
    return str(change[end or "position"]) if label is None else shortened(label)


def _sentence(change: dict[str, Any], count: int) -> str:
    when = f"position {change['position']}" if change["label"] is None else _place(change)
    members = sorted(change["series"], key=lambda each: -abs(math.log(each["ratio"] or 1e-300)))
    rises = sum(each["ratio"] > 1 for each in members)
    verb = "rose" if rises == len(members) else "fell" if not rises else "rose or fell"
    span = "" if change["length"] is None else f" for {plural(change['length'], 'period')}"
    shown = [f"{shortened(each['name'])} ({factor(each['ratio'])})" for each in members[:5]]
    return (
        f"At {when}, {len(members):,} of the {count:,} series {verb}{span}, by a pooled ratio of "
        f"{factor(change['ratio'])}: {listing(shown, 5, len(members))}."
    )


def _table(shown: list[dict[str, Any]], total: int, level: float) -> Table:
    interval = f"{percent(level)} interval"
    columns = {
        "At": [_place(each) for each in shown],
        interval: [f"{_place(each, 'low')} to {_place(each, 'high')}" for each in shown],
        "Kind": [f"{each['kind']} of {each['length']}" if each["length"] else "step" for each in shown],
        "Series": [f"{each['n_series']:,}" for each in shown],
        "Ratio": [factor(each["ratio"]) for each in shown],
        f"{interval} ": [f"{factor(each['ratio_low'])} to {factor(each['ratio_high'])}" for each in shown],
        "Evidence": [f"{each['evidence']:,.1f}" for each in shown],
    }
    more = f" Not shown: {plural(total - len(shown), 'weaker change')}." if total > len(shown) else ""
    return Table(columns, f"The ratio is pooled over the series that take part.{more}")


_RATIOS = ("ratio", "ratio_low", "ratio_high")
_PLACE = ("change", "position", "label", "kind", "length", "low", "high", "low_label", "high_label")
CHANGE_COLUMNS = (*_PLACE, "evidence", "n_series", *_RATIOS)
MEMBER_COLUMNS = (*_PLACE, "name", "probability", *_RATIOS, *(f"pooled_{name}" for name in _RATIOS))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Together(Reportable):
    """The changes that several series share.

    Attributes:
        results: Each series' own fit, as ``fit_many`` gives it. Its positions count from its own start.
        index: The calendar that holds all the series, in which shared positions count; or ``None``.
        notes: What was allowed for or left out, and any warnings.
    """

    results: Overview
    index: pd.Index | None
    notes: tuple[str, ...]
    _names: tuple[Hashable, ...]
    _changes: tuple[Shared, ...]

    def __repr__(self) -> str:
        return self.summary()

    def _content(self, max_rows: int | None) -> Content:
        return shared_summary(self.to_dict(), max_rows)

    @property
    def change_points(self) -> tuple[int, ...]:
        """The position of each shared step, and of the start of each shared outbreak or dip."""
        return tuple(change.claim.start for change in self._changes)

    @property
    def change_labels(self) -> tuple[Any, ...]:
        """Their dates; without an index, their positions."""
        return self.change_points if self.index is None else tuple(self.index[list(self.change_points)])

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """One row a shared change: its place, kind, evidence, number of series and pooled ratio."""
        return pd.DataFrame([row for row, _ in self._rows(level)], columns=list(CHANGE_COLUMNS))

    def changes_frame(self, level: float = 0.95) -> pd.DataFrame:
        """One row for each shared change and each series that takes part, with that series' own ratio."""
        rows = [
            row | {f"pooled_{name}": row[name] for name in _RATIOS} | member
            for row, members in self._rows(level)
            for member in members
        ]
        return pd.DataFrame(rows, columns=list(MEMBER_COLUMNS))

    def to_dict(self, level: float = 0.95) -> dict[str, Any]:
        """What the command prints as JSON. Each of its ``changes`` lists its ``series``."""
        changes = []
        for row, members in self._rows(level):
            places = [row["position"], row["low"], row["high"]]
            texts = [None] * 3 if self.index is None else format_labels(self.index, places)
            row |= dict(zip(("label", "low_label", "high_label"), texts, strict=True))
            changes.append(row | {"series": [each | {"name": str(each["name"])} for each in members]})
        whole = {"n_series": len(self._names), "level": level, "change_points": self.change_points}
        labels = {"change_labels": None if self.index is None else [each["label"] for each in changes]}
        return strict(whole | labels | {"changes": changes, "notes": self.notes})

    def _rows(self, level: float) -> Iterator[tuple[dict[str, Any], list[dict[str, Any]]]]:
        level = checked_level(level)
        # The law of the likelihood's highest rise away from a change's true place (Siegmund 1988).
        threshold = -np.log(1 - np.sqrt(level))
        for number, change in enumerate(self._changes):
            start, stop, members = change.claim
            pooled = change.pooled.bounds(level).tolist()
            plausible = [start, *(at for at, fall in change.profile.items() if fall <= threshold)]
            low, high = min(plausible), max(plausible)
            label, *ends = (at if self.index is None else self.index[at] for at in (start, low, high))
            kind = "step" if stop is None else "outbreak" if pooled[0] > 1 else "dip"
            place = (number, start, label, kind, None if stop is None else stop - start, low, high, *ends)
            row = dict(zip(CHANGE_COLUMNS, (*place, change.evidence, len(members), *pooled), strict=True))
            sizes = change.sizes.bounds(level).T.tolist()
            yield (
                row,
                [
                    {"name": self._names[i], "probability": float(change.probability[i])}
                    | dict(zip(_RATIOS, sizes[i], strict=True))
                    for i in members
                ],
            )
