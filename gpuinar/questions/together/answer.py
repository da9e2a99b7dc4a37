"""The verb ``fit_together``, and its answer: the shared changes, and their words."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpuinar.common.errors import DataError, GpuinarError, whole_number
from gpuinar.common.lazy import pd
from gpuinar.common.progress import progress_bar
from gpuinar.common.wording import WARNING, listing, names, plural, quote, shortened
from gpuinar.data.calendars.labels import briefly, format_labels
from gpuinar.data.calendars.time_index import common_calendar
from gpuinar.engine.devices import select_devices
from gpuinar.model import takes_options
from gpuinar.model.options.values import checked_level
from gpuinar.questions.fit import fit_many
from gpuinar.questions.inputs import dated, each_given
from gpuinar.questions.together.search import MOST_ROUNDS, Shared, search
from gpuinar.questions.together.working import Panel
from gpuinar.results.answers import Failure, Reportable, warn_caller
from gpuinar.results.layout import Content, Table, strict, warnings_and_notes
from gpuinar.results.overview import Overview, overview
from gpuinar.results.plots.canvas import as_png
from gpuinar.results.wording import factor, percent

_MOST_TOLD = 3


def shared_summary(answer: dict[str, Any], max_rows: int | None) -> Content:
    changes, count = answer["changes"], answer["n_series"]
    limit = len(changes) if max_rows is None else whole_number("max_rows", max_rows, 1)

    def strongest(limit: int) -> list[dict[str, Any]]:
        return sorted(sorted(changes, key=lambda each: -each["evidence"])[:limit], key=lambda c: c["change"])

    sentences = [_sentence(each, count) for each in strongest(_MOST_TOLD)]
    headline = f"{count:,} series: {plural(len(changes), 'shared change') if changes else 'no shared change'}"
    none = "No date stands out from the noise that the series share. They may still change alone."
    tables = [_table(strongest(limit), len(changes), answer["level"])] if changes else []
    facts = {"Allowed for": "each series' own fit, and the noise that they share"}
    return Content(headline, sentences or [none], tables, facts, *warnings_and_notes(answer["notes"]))


def _place(change: dict[str, Any], end: str = "") -> str:
    label = change[f"{end}_label" if end else "label"]
    return str(change[end or "position"]) if label is None else briefly(label)


def _ratio(row: dict[str, Any], end: str = "") -> float:
    return math.inf if row[f"ratio{end}"] is None else row[f"ratio{end}"]  # JSON has no infinity.


def _sentence(change: dict[str, Any], count: int) -> str:
    when = f"position {change['position']}" if change["label"] is None else _place(change)
    members = sorted(change["series"], key=lambda each: -abs(math.log(_ratio(each) or 1e-300)))
    rises = sum(_ratio(each) > 1 for each in members)
    verb = "rose" if rises == len(members) else "fell" if not rises else "rose or fell"
    span = "" if change["length"] is None else f" for {plural(change['length'], 'period')}"
    shown = [f"{shortened(each['name'])} ({factor(_ratio(each))})" for each in members[:5]]
    return (
        f"At {when}, {len(members):,} of the {count:,} series {verb}{span}, by a pooled ratio of "
        f"{factor(_ratio(change))}: {listing(shown, 5, len(members))}."
    )


def _table(shown: list[dict[str, Any]], total: int, level: float) -> Table:
    interval = f"{percent(level)} interval"
    columns = {
        "At": [_place(each) for each in shown],
        interval: [f"{_place(each, 'low')} to {_place(each, 'high')}" for each in shown],
        "Kind": [f"{each['kind']} of {each['length']}" if each["length"] else "step" for each in shown],
        "Series": [f"{each['n_series']:,}" for each in shown],
        "Ratio": [factor(_ratio(each)) for each in shown],
        f"{interval} ": [f"{factor(each['ratio_low'])} to {factor(_ratio(each, '_high'))}" for each in shown],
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

    def _content(self, max_rows: int | None) -> Content:
        content = shared_summary(self.to_dict(), max_rows)
        every_series = self.results._content(None).tables if max_rows is None else []
        return content._replace(tables=content.tables + every_series)

    def _picture(self) -> bytes | None:
        return as_png(overview, self)

    def _options(self) -> Any:
        return self.results._options()

    def _attention(self) -> list[int]:
        strongest = sorted(self._changes, key=lambda change: -change.evidence)
        members = dict.fromkeys(member for change in strongest for member in change.claim.members)
        fitted = [at for at, each in enumerate(self.results) if each.ok]
        return [fitted[member] for member in members]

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
            named = [{"name": self._names[i], "probability": float(change.probability[i])} for i in members]
            ratios = [dict(zip(_RATIOS, sizes[i], strict=True)) for i in members]
            yield row, [who | size for who, size in zip(named, ratios, strict=True)]


@takes_options()
def fit_together(
    series: Any,
    *,
    group: Hashable = None,
    column: Hashable = None,
    time: Hashable = None,
    exposure: Any = None,
    covariates: Any = None,
    chunk_size: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> Together:
    """Find the dates at which several series change at once, which of them take part, and by how much.

    It takes what ``fit_many`` takes, on one calendar, and the options are those of each series' own fit.
    ``min_change`` also applies to the shared changes. A series that cannot be fitted is left out, with a
    warning.

    >>> import gpuinar, numpy as np
    >>> means = np.full((12, 100), 40.0)
    >>> means[:6, 60:] *= 0.7
    >>> together = gpuinar.fit_together(np.random.default_rng(0).poisson(means))
    >>> together.change_points, together.changes_frame()["name"].tolist()
    ((60,), [0, 1, 2, 3, 4, 5])
    """
    series = list(series) if isinstance(series, Iterator) else series
    columns: dict[str, Any] = {"group": group, "column": column, "time": time}
    check_calendars(each_given(series, exposure, covariates, **columns))
    running: dict[str, Any] = {"chunk_size": chunk_size, "executor": executor, "progress": progress}
    results = fit_many(series, **columns, exposure=exposure, covariates=covariates, **running, **options)
    together = shared_changes(results, progress)
    warn_caller([together])
    return together


def check_calendars(series: Iterable[Any]) -> None:
    """Refuse before the fits what would be refused after them. A series with bad dates fails by itself."""
    calendars = []
    for number, given in enumerate(series):
        with suppress(GpuinarError):
            if not isinstance(given, Failure) and len((each := dated(given, "skip")).values) > 1:
                index = pd.RangeIndex(len(each.values)) if each.index is None else each.index
                calendars.append((number if given.name is None else given.name, index))
    if len(calendars) > 1:
        common_calendar(*zip(*calendars, strict=True))


def _typical_move(change: Shared) -> float:
    """Rises and falls cancel in the pooled ratio, so where there are both, the series' own ratios count."""
    own = change.sizes.bounds(0.95)[0][list(change.claim.members)] - 1
    is_mixed = own.min() < 0 < own.max()
    return float(np.median(np.abs(own)) if is_mixed else abs(change.pooled.bounds(0.95)[0] - 1))


def shared_changes(results: Overview, progress: bool | None = None) -> Together:
    numbers = [number for number, result in enumerate(results) if result.ok]
    failed = [(name, r) for name, r in zip(results.names, results, strict=True) if isinstance(r, Failure)]
    cause = f" {quote(failed[0][0])}: {failed[0][1].error}" if failed else ""
    if len(numbers) < 2:
        raise DataError(
            f"A shared change needs two series or more, and {len(numbers)} could be fitted.{cause}"
            if failed
            else f"A shared change needs two series or more, not {len(numbers)}. For one series, use fit."
        )
    fitted, every_name = [results[number] for number in numbers], results.names
    own_names = tuple(every_name[number] for number in numbers)
    indexes = [pd.RangeIndex(len(each.counts)) if each.index is None else each.index for each in fitted]
    calendar, starts = common_calendar(own_names, indexes)
    options = fitted[0].options
    with progress_bar(progress, "Shared changes") as bar:
        findings = search(Panel(fitted, starts, len(calendar), select_devices(options.device)), bar)
    notes = []
    if failed:
        notes.append(f"{WARNING}Left out {names([name for name, _ in failed], 5)}, with no fit.{cause}")
    if not findings.is_complete:
        notes.append(
            f"{WARNING}The search stopped after {MOST_ROUNDS} rounds, so weaker shared changes may be "
            "missing. Fit a shorter stretch, or sum over longer periods."
        )
    if findings.slope is not None:
        notes.append(
            f"{len(findings.slope.claim.members):,} series share a steady drift, by a ratio of "
            f"{factor(findings.slope.pooled.bounds(0.95)[0])} from start to end. It is allowed for, and is "
            "no change."
        )
    changes = [change for change in findings.changes if _typical_move(change) >= options.min_change]
    index = None if all(each.index is None for each in fitted) else calendar
    return Together(
        results=results, index=index, notes=tuple(notes), _names=own_names, _changes=tuple(changes)
    )
