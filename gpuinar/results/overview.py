"""Many results at a glance: what ``fit_many`` returns, and its summary."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import Any

from gpuinar.common.errors import whole_number
from gpuinar.common.lazy import pd
from gpuinar.common.wording import listing, plural, printable, shortened, warnings_in
from gpuinar.results.answers import Failure, NamedList
from gpuinar.results.layout import Content, Table
from gpuinar.results.ranking import Glance, ranked
from gpuinar.results.record import grade_all
from gpuinar.results.result import Result
from gpuinar.results.wording import factor, labels


def _summary(results: NamedList, max_rows: int | None) -> Content:
    limit = len(results) if max_rows is None else whole_number("max_rows", max_rows, 1)
    glances = ranked(results)
    changed = [each for each in glances if each.position is not None]
    failed = [number for number, result in enumerate(results) if not result.ok]
    warned = [each.number for each in glances if warnings_in(results[each.number].notes)]
    headline = (
        f"{len(results):,} series: {len(changed):,} with changes, {len(glances) - len(changed):,} without, "
        f"{len(failed):,} failed"
    )
    problems = []
    if failed:
        problems.append(_problem(results, failed, "could not be fitted", results[failed[0]].error))
    if warned:
        first = warnings_in(results[warned[0]].notes)[0]
        problems.append(_problem(results, warned, "had a warning", first))
    facts = {
        "Changes": f"{sum(len(results[each.number].change_points) for each in changed):,}",
        "Firm": f"{sum(len(results[each.number].firm_points) for each in changed):,}",
        "Spikes": f"{sum(len(results[each.number].spikes) for each in glances):,}",
    }
    tables = [_table(results, glances, limit)] if glances else []
    return Content(headline, _sentences(results, changed), tables, facts, problems, [])


def _problem(results: NamedList, numbers: list[int], what: str, first: str) -> str:
    names = [shortened(results.names[number]) for number in numbers[:5]]
    return (
        f"{len(numbers):,} series {what}: {listing(names, 5, len(numbers))}. {names[0]}: {printable(first)}"
    )


def _sentences(results: Sequence[Any], changed: list[Glance]) -> list[str]:
    if not changed:
        return []
    rises, falls = (sum(sign * (each.ratio - 1) > 1e-6 for each in changed) for sign in (1, -1))
    others = len(changed) - rises - falls
    told = f"The largest change is a rise in {rises:,} and a fall in {falls:,}"
    sentences = [f"{told}; in {others:,}, the level stays." if others else f"{told}."]
    fitted = [results[each.number] for each in changed]
    if drifting := sum(not result.firm_points for result in fitted):
        sentences.insert(
            0, f"{len(fitted) - drifting:,} have a firm change; in {drifting:,}, it could be drift."
        )
    dates = Counter(label for result in fitted for label in result.change_labels)
    ((label, count),) = dates.most_common(1)
    if count > 2:
        one = next(result for result in fitted if label in list(result.change_labels))
        (date,) = labels(one, [one.change_points[list(one.change_labels).index(label)]])
        sentences.append(f"{count:,} series change at {date}, the commonest place.")
    return sentences


def _table(results: NamedList, glances: list[Glance], limit: int) -> Table:
    names = results.names

    def row(each: Glance) -> list[str]:
        result = results[each.number]
        largest = ["-", "-"]
        if each.position is not None:
            largest = [labels(result, [each.position])[0], factor(each.ratio)]
        counts = (len(result.spikes), len(warnings_in(result.notes)))
        name = shortened(names[each.number])
        return [
            name,
            f"{len(result.change_points):,}",
            f"{len(result.firm_points):,}",
            *largest,
            *(f"{count:,}" for count in counts),
        ]

    headings = ("Series", "Changes", "Firm", "Largest at", "Ratio", "Spikes", "Warnings")
    columns = dict(zip(headings, map(list, zip(*map(row, glances[:limit]), strict=True)), strict=True))
    footnote = "Ranked by the largest change, firm ones first. The ratio is the new level over the old."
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

    def _content(self, max_rows: int | None) -> Content:
        return _summary(self, max_rows)

    def to_frame(self) -> pd.DataFrame:
        """One row a series, in order: its rank, its largest change, and its spikes, warnings or error."""
        rows = [{"name": name, "ok": each.ok} for name, each in zip(self.names, self, strict=True)]
        for row, each in zip(rows, self, strict=True):
            if isinstance(each, Failure):
                row["error"] = each.error
        for rank, glance in enumerate(ranked(self), 1):
            result, row = self[glance.number], rows[glance.number]
            row |= {
                "rank": rank,
                "n": result.n,
                "n_changes": len(result.change_points),
                "n_firm": len(result.firm_points),
            }
            row |= {"n_spikes": len(result.spikes), "n_warnings": len(warnings_in(result.notes))}
            if glance.position is not None:
                label = result.change_labels[result.change_points.index(glance.position)]
                row |= {"position": glance.position, "label": label, "ratio": glance.ratio}
        whole = ("rank", "n", "n_changes", "n_spikes", "n_warnings", "position")
        frame = pd.DataFrame(
            rows, columns=["name", "ok", *whole, "label", "ratio", "error", "n_firm"], dtype=object
        )
        types = dict.fromkeys((*whole, "n_firm"), "Int64") | {"ok": bool, "ratio": float}
        return frame.astype(types).rename_axis("series")

    def changes_frame(self, level: float | None = 0.95) -> pd.DataFrame:
        """Every series' ``changes_frame``, after its ``name``. ``level=None`` skips the intervals' work."""
        fitted = [
            (name, each) for name, each in zip(self.names, self, strict=True) if isinstance(each, Result)
        ]
        # Even with no change anywhere, one series gives the columns.
        fitted = [(name, each) for name, each in fitted if each.change_points] or fitted[:1]
        if not fitted:
            return pd.DataFrame(columns=["name", "change", "position", "label"])
        grade_all(each for _, each in fitted)
        frame = pd.concat([each.changes_frame(level).reset_index() for _, each in fitted], ignore_index=True)
        frame.insert(0, "name", [name for name, each in fitted for _ in each.change_points])
        return frame
