"""Many results at a glance: their ranks, their summary and their picture."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpuinar.common import OptionError, listing, one_of, pd, plural, shortened, warnings_in, whole_number
from gpuinar.results.answers import Failure, NamedList
from gpuinar.results.layout import Content, Table
from gpuinar.results.plots import canvas
from gpuinar.results.plots.canvas import AS_PNG, SPIKE, Axes, as_png, literal, one_axes, title, whole_ticks
from gpuinar.results.record import Record, events_of, grade_all
from gpuinar.results.result import Result
from gpuinar.results.wording import count_in_words, factor, labels

# A wave falls about as far as it rose, and is best told by its rise.
_CLEARLY_LARGER = 1.25


class Glance(NamedTuple):
    """One fitted series, by its largest change: a firm one if it has any. ``position`` may be ``None``."""

    number: int
    position: int | None
    ratio: float  # the level that it leads to, over the level before
    size: float  # the logarithm of that, without its sign, and finite
    events: float = 0.0  # gained or lost by all its changes, against the line before the first


def glance(number: int, result: Record) -> Glance:
    """Where the slope changes, the level that a change leads to is the farthest that its segment reaches."""
    best = Glance(number, None, math.nan, 0.0)
    firm = set(result.firm_points)
    for before, after in zip(result.segments, result.segments[1:], strict=False):
        if firm and after.start not in firm:
            continue
        old = result.course[after.start - 1] * math.exp(before.slope)
        ends = result.course[[after.start] if after.slope == before.slope else [after.start, after.stop - 1]]
        # Half an event in each segment keeps a change to or from nothing from outranking all others.
        floors = [0.5 / result.baseline[each.start : each.stop].sum() for each in (before, after)]
        sizes = np.abs(np.log(np.maximum(ends, floors[1]) / max(old, floors[0])))
        if best.position is None or sizes.max() > _CLEARLY_LARGER * best.size:
            ratio = ends[sizes.argmax()] / old if old else math.inf
            best = Glance(number, after.start, float(ratio), float(sizes.max()))
    return best._replace(events=float(events_of(result, 1).sum()) if result.change_points else 0.0)


def ranked(results: Sequence[Any], by: str = "ratio") -> list[Glance]:
    """The fitted series: with firm changes, with others, with spikes, and the rest; the largest first."""
    grade_all(result for result in results if result.ok and result.change_points)

    def rank(each: Glance) -> tuple[Any, ...]:
        result = results[each.number]
        size = each.size if by == "ratio" else abs(each.events)
        return by == "ratio" and not result.firm_points, each.position is None, -size, -len(result.spikes)

    return sorted((glance(number, result) for number, result in enumerate(results) if result.ok), key=rank)


def _summary(results: Overview, max_rows: int | None) -> Content:
    limit = len(results) if max_rows is None else whole_number("max_rows", max_rows, 1)
    glances = ranked(results, results._by)
    fitted = [results[each.number] for each in glances]
    changed = [each for each in glances if each.position is not None]
    headline = f"{len(results):,} series: {len(changed):,} with changes, "
    headline += f"{len(glances) - len(changed):,} without, {len(results) - len(glances):,} failed"
    parts = {"Changes": "change_points", "Firm": "firm_points", "Spikes": "spikes"}
    facts = {name: f"{sum(len(getattr(each, part)) for each in fitted):,}" for name, part in parts.items()}
    tables = [_table(results, glances, limit)] if glances else []
    sentences = [*_sentences(results, changed), *_accounts(results, changed)]
    return Content(headline, sentences, tables, facts, results._problems(), [])


def _accounts(results: Overview, glances: list[Glance]) -> list[str]:
    """Which series account for most of what the total gained or lost."""
    changed = [each for each in glances if abs(each.events) >= 0.5]
    changed.sort(key=lambda each: -abs(each.events))
    if not changed:
        return []
    net = sum(each.events for each in changed)
    side = [each for each in changed if (each.events > 0) == (net > 0)]
    total = sum(each.events for each in side)
    shares = np.array([each.events for each in side]) / total
    main = side[: min(int(shares.cumsum().searchsorted(0.8)) + 1, 5)]
    named = [f"{shortened(results._name_at(each.number))} ({each.events / total:.0%})" for each in main]
    verb, opposite = ("gained", "lost") if net > 0 else ("lost", "gained")
    told = f"Of {count_in_words(abs(total))} events {verb}, the largest shares are in {listing(named)}."
    others = f" Other series {opposite} {count_in_words(abs(net - total))}."
    return [told + others if len(side) < len(changed) else told]


def _sentences(results: Sequence[Any], changed: list[Glance]) -> list[str]:
    if not changed:
        return []
    rises, falls = (sum(sign * (each.ratio - 1) > 1e-6 for each in changed) for sign in (1, -1))
    others = len(changed) - rises - falls
    told = f"The largest change is a rise in {rises:,} and a fall in {falls:,}"
    sentences = [f"{told}; in {others:,}, the level stays." if others else f"{told}."]
    fitted = [results[each.number] for each in changed]
    if drifting := sum(not result.firm_points for result in fitted):
        firm = len(fitted) - drifting
        sentences.insert(0, f"{firm:,} have a firm change; in {drifting:,}, it could be drift.")
    dates = Counter(label for result in fitted for label in result.change_labels)
    ((label, count),) = dates.most_common(1)
    if count > 2:
        one = next(result for result in fitted if label in list(result.change_labels))
        (date,) = labels(one, [one.change_points[list(one.change_labels).index(label)]])
        sentences.append(f"{count:,} series change at {date}, the commonest place.")
    return sentences


def _table(results: Overview, glances: list[Glance], limit: int) -> Table:
    def row(each: Glance) -> list[str]:
        result, largest = results[each.number], ["-"] * 3
        if each.position is not None:
            largest = [labels(result, [each.position])[0], factor(each.ratio), f"{each.events:+,.0f}"]
        counted = result.change_points, result.firm_points, result.spikes, warnings_in(result.notes)
        counts = [f"{len(part):,}" for part in counted]
        return [shortened(results._name_at(each.number)), *counts[:2], *largest, *counts[2:]]

    headings = ("Series", "Changes", "Firm", "Largest at", "Ratio", "Events", "Spikes", "Warnings")
    columns = dict(zip(headings, map(list, zip(*map(row, glances[:limit]), strict=True)), strict=True))
    order = "the largest change, firm ones first" if results._by == "ratio" else "the events gained or lost"
    footnote = f"Ranked by {order}. The ratio is the new level over the old."
    if len(glances) > limit:
        footnote += f" Not shown: {plural(len(glances) - limit, 'more row')}."
    return Table(columns, footnote)


class Overview(NamedList[Result]):
    """A list with a ``Result`` or a ``Failure`` for each series, in the order given.

    ``overview["north"]`` finds one by name. A whole number is always a position; use ``named`` for those.

    >>> import gpuinar
    >>> results = gpuinar.fit_many({"town": [5] * 20 + [30] * 20, "faulty": [2, -3]})
    >>> results["town"] is results[0], results.summary().splitlines()[0]
    (True, '2 series: 1 with changes, 0 without, 1 failed')
    """

    _by = "ratio"

    def ranked_by(self, by: str) -> Overview:
        """The same results, which its summary, page and ``to_frame`` rank by "ratio" or by "events"."""
        one_of("by", by, ("ratio", "events"))
        (same := Overview(self))._by = by
        return same

    def _content(self, max_rows: int | None) -> Content:
        return _summary(self, max_rows)

    def _picture(self) -> bytes | None:
        return as_png(overview, self) if any(each.ok for each in self) else None

    def _attention(self) -> list[int]:
        in_rank = (each.number for each in ranked(self, self._by))
        return [at for at in in_rank if self[at].change_points or warnings_in(self[at].notes)]

    def to_frame(self) -> pd.DataFrame:
        """One row a series, in order: its rank, its largest change, and its spikes, warnings or error."""
        rows = [{"name": name, "ok": each.ok} for name, each in zip(self.names, self, strict=True)]
        for row, each in zip(rows, self, strict=True):
            if isinstance(each, Failure):
                row["error"] = each.error
        for rank, glance in enumerate(ranked(self, self._by), 1):
            result, row = self[glance.number], rows[glance.number]
            row |= {"rank": rank, "n": result.n, "events": glance.events}
            row |= {"n_changes": len(result.change_points), "n_firm": len(result.firm_points)}
            row |= {"n_spikes": len(result.spikes), "n_warnings": len(warnings_in(result.notes))}
            if glance.position is not None:
                label = result.change_labels[result.change_points.index(glance.position)]
                row |= {"position": glance.position, "label": label, "ratio": glance.ratio}
        whole = ("rank", "n", "n_changes", "n_spikes", "n_warnings", "position")
        columns = ["name", "ok", *whole, "label", "ratio", "error", "n_firm", "events"]
        frame = pd.DataFrame(rows, columns=columns, dtype=object)
        types = dict.fromkeys((*whole, "n_firm"), "Int64") | {"ok": bool, "ratio": float, "events": float}
        return frame.astype(types).rename_axis("series")

    def changes_frame(self, level: float | None = 0.95) -> pd.DataFrame:
        """Every series' ``changes_frame``, after its ``name``. ``level=None`` skips the intervals' work."""
        fitted = [(name, r) for name, r in zip(self.names, self, strict=True) if isinstance(r, Result)]
        # Even with no change anywhere, one series gives the columns.
        fitted = [(name, each) for name, each in fitted if each.change_points] or fitted[:1]
        if not fitted:
            return pd.DataFrame(columns=["name", "change", "position", "label"])
        grade_all(each for _, each in fitted)
        frame = pd.concat([each.changes_frame(level).reset_index() for _, each in fitted], ignore_index=True)
        frame.insert(0, "name", [name for name, each in fitted for _ in each.change_points])
        return frame


_COLUMNS, _MOST_NAMES, _MOST_SPIKES = 1200, 60, 3000


def overview(results: Any, *, ax: Axes | None = None) -> Axes:
    """A row for each series, coloured by its level over its first. Dots are spikes, and bars firm changes.

    ``results`` come from ``fit_many``, or from ``fit_together``, whose shared changes are drawn as lines.
    Rises come first and falls last, each in order of date, so like series form bands. Up to 60 are named.
    """
    shared, results = getattr(results, "change_labels", ()), getattr(results, "results", results)
    if not isinstance(results, Sequence) or not all(isinstance(each, Record | Failure) for each in results):
        raise OptionError("This plot takes what gpuinar.fit_many or gpuinar.fit_together returns.")
    if not (glances := ranked(results)):
        raise OptionError("No series could be fitted, so there is nothing to plot.")
    ax = rows_axes(ax, len(glances))
    times = coordinates(ax, {each.number: results[each.number] for each in glances})
    glances.sort(key=lambda each: _band(each, times[each.number]))
    rows = [(results[each.number], times[each.number]) for each in glances]
    paint(ax, [(_levels(result), x) for result, x in rows], "Level over the first level")
    spikes = [(x[at], row) for row, (result, x) in enumerate(rows) for at in result.spikes]
    if 0 < len(spikes) <= _MOST_SPIKES:
        across, down = np.transpose(spikes)
        ax.scatter(across, down, s=9 if len(rows) <= _MOST_NAMES else 1.5, c=SPIKE, linewidths=0)
    if len(rows) <= _MOST_NAMES:
        for row, (result, x) in enumerate(rows):
            ax.vlines(x[list(result.firm_points)], row - 0.5, row + 0.5, "black", linewidth=1)
    for label in shared:
        result, x = next((r, x) for r, x in rows if label in (range(len(x)) if r.index is None else r.index))
        place = label if result.index is None else result.index.get_loc(label)
        ax.axvline(x[place], color="black", linewidth=0.9, linestyle="--")
    every_name = NamedList(results).names
    name_rows(ax, [every_name[each.number] for each in glances])
    heading = f"{sum(each.position is not None for each in glances):,} of {len(rows):,} series change"
    heading += f"; {plural(len(shared), 'shared change')}" if shared else ""
    title(ax, heading + (f"; {len(results) - len(rows):,} failed" if len(rows) < len(results) else ""))
    return ax


def rows_axes(ax: Axes | None, count: int) -> Axes:
    height = float(np.clip(1.6 + 0.16 * count, 3.0, 11.2 if count <= _MOST_NAMES else 7))
    if ax is not None and ax.figure.get_label() == AS_PNG:
        ax.figure.figure.set_figheight(height)
    return one_axes(ax, (9.0, height))


def name_rows(ax: Axes, names: Sequence[Any]) -> None:
    if len(names) <= _MOST_NAMES:
        ax.set_yticks(range(len(names)), list(map(literal, names)), fontsize="small")
        ax.hlines(np.arange(1, len(names)) - 0.5, *ax.get_xlim(), color="white", linewidth=0.8)
    else:
        whole_ticks(ax.yaxis)
        ax.set_ylabel("Series")


def coordinates(ax: Axes, results: dict[int, Any]) -> dict[int, np.ndarray]:
    """Set up the x axis, and give each series' places on it. Series of unlike labels go by position."""

    def kind(index: Any) -> str:
        if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
            return "dates"
        return "numbers" if index is not None and index.dtype.kind in "iuf" else "labels"

    if len({kind(result.index) for result in results.values()}) > 1:
        ax.set_xlabel("Position")
        return {number: np.arange(len(result.counts), dtype=float) for number, result in results.items()}
    times, last, x = {}, None, np.empty(0)
    for number, result in results.items():
        if last is None or result.index is None or not result.index.equals(last):
            last, x = result.index, canvas.time_axis(ax, result)
        times[number] = x
    return times


def _band(glance: Glance, x: np.ndarray) -> tuple[int, float]:
    if glance.position is None:
        return 2, 0.0
    return (1 if abs(glance.ratio - 1) < 1e-6 else 0 if glance.ratio > 1 else 3), x[glance.position]


def _levels(result: Record) -> np.ndarray:
    levels = np.log2(np.maximum(result.course, 0.5 / result.baseline.sum()))
    return np.where(np.isnan(result.counts), np.nan, levels - levels[0])


def paint(ax: Axes, rows: list[tuple[np.ndarray, np.ndarray]], label: str) -> None:
    """A stripe for each row's log2 ratios, which start at its coordinates. Gaps are grey."""
    from matplotlib import colormaps

    edges = [np.append(x, 2 * x[-1] - x[-2]) for _, x in rows]
    first, last = min(each[0] for each in edges), max(each[-1] for each in edges)
    middles = first + (last - first) * (np.arange(_COLUMNS) + 0.5) / _COLUMNS
    image = np.full((len(rows), _COLUMNS), np.nan)
    for line, (levels, _), bounds in zip(image, rows, edges, strict=True):
        line[:] = np.pad(levels, 1, constant_values=np.nan)[bounds.searchsorted(middles, side="right")]
    # A few huge changes must not wash out the others.
    moved = np.nanmax(np.abs(image), axis=1, initial=0)
    reach = float(np.clip(1.25 * np.quantile(moved[moved > 0], 0.8) if moved.any() else 1, 0.15, 3))
    colours = colormaps["RdBu_r"].with_extremes(bad="0.8")
    drawn = ax.imshow(
        image,
        cmap=colours,
        vmin=-reach,
        vmax=reach,
        aspect="auto",
        extent=(first, last, len(rows) - 0.5, -0.5),
        interpolation="nearest" if len(rows) <= 300 else "antialiased",
    )
    ticks = np.linspace(-reach, reach, 5)
    bar = ax.figure.colorbar(drawn, ax=ax, extend="both", fraction=0.04, label=label)
    bar.set_ticks(ticks.tolist(), labels=[factor(2**tick) if tick else "1" for tick in ticks])
