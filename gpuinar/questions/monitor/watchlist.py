"""``Watchlist``, the answer of ``monitor_many``: each series' answer, and their alarms in rank."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy.stats import false_discovery_control

from gpuinar.common import WARNING, OptionError, listing, pd, plural, printable, shortened, warnings_in
from gpuinar.questions.monitor.answer import Monitoring, columns_of, is_judged, promise, records, table, typed
from gpuinar.results import overview
from gpuinar.results.answers import Failure, NamedList
from gpuinar.results.layout import Content
from gpuinar.results.plots import canvas
from gpuinar.results.wording import percent

_HEADINGS = ("Series", "Period", "Count", "Expected", "Status", "Kind", "Began", "Excess", "p")
_UNSHOWN = ("series", "log_p", "period")


class Watchlist(NamedList[Monitoring]):
    """A list with a ``Monitoring`` or a ``Failure`` for each series, in the order given.

    ``watchlist["north"]`` finds one by name. A whole number is always a position; use ``named`` for those.
    """

    def __init__(
        self, found: Iterable[Monitoring | Failure] = (), false_discoveries: float | None = None
    ) -> None:
        super().__init__(found)
        self.false_discoveries = false_discoveries

    def _picture(self) -> bytes | None:
        return canvas.as_png(watchlist, self) if any(each.ok for each in self) else None

    def _attention(self) -> list[int]:
        warned = [at for at, each in enumerate(self) if warnings_in(getattr(each, "notes", ()))]
        return list(dict.fromkeys([*_ranked(self._columns())["series"].tolist(), *warned]))

    def _columns(self, as_text: bool = False) -> dict[str, np.ndarray]:
        """Every series' rows. A period's q-values are Benjamini and Hochberg's, over its series."""
        parts = {i: columns_of(each, as_text) for i, each in enumerate(self) if isinstance(each, Monitoring)}
        if not parts:
            keys = ("name", "label", "alarm", "began", "discovery", *_UNSHOWN)
            return {key: np.zeros(0, bool) for key in keys}
        series = np.repeat(list(parts), [len(part["alarm"]) for part in parts.values()])
        columns = {"name": np.fromiter(self.names, object)[series], "series": series}
        for key in parts[series[0]]:
            kind = object if key in ("label", "period") else None
            columns[key] = np.concatenate([np.asarray(part[key], kind) for part in parts.values()])
        q_values = np.full(len(series), np.nan)
        (judged,) = (columns["log_p"] <= 0).nonzero()
        for same in pd.Series(judged).groupby(pd.factorize(columns["period"][judged])[0]).indices.values():
            q_values[judged[same]] = false_discovery_control(np.exp(columns["log_p"][judged[same]]))
        is_kept = columns["alarm"] & (q_values <= (self.false_discoveries or 1))
        return columns | {"q_value": q_values, "discovery": is_kept}

    def _frame(self, columns: dict[str, np.ndarray]) -> pd.DataFrame:
        answered = (each for each in self if isinstance(each, Monitoring))
        kinds = {np.dtype(int) if each.index is None else each.index.dtype for each in answered}
        kind = kinds.pop() if len(kinds) == 1 else np.dtype(object)
        return typed(_shown(columns), kind).astype({"label": kind})

    def to_frame(self) -> pd.DataFrame:
        """A row for each period of each series, with its ``q_value``. A ``discovery`` is in ``alarms()``."""
        return self._frame(self._columns())

    def alarms(self) -> pd.DataFrame:
        """The alarms by rank, the least p-value first. With ``false_discoveries``, only those that pass."""
        return self._frame(_ranked(self._columns())).set_index("rank")

    def to_dict(self) -> dict[str, Any]:
        """What the command prints as JSON: the ranked alarms, and each series' own answer."""
        alarms = records(_shown(_ranked(self._columns(as_text=True))))
        series = [
            {"ok": False, "error": each.error} if isinstance(each, Failure) else each.to_dict()
            for each in self
        ]
        return {
            "false_discoveries": self.false_discoveries,
            "alarms": [row | {"name": str(row["name"])} for row in alarms],
            "series": [plain | {"name": str(name)} for name, plain in zip(self.names, series, strict=True)],
        }

    def _content(self, max_rows: int | None) -> Content:
        columns = self._columns(as_text=True)
        answered = [each for each in self if isinstance(each, Monitoring)]
        alarms = records(_ranked(columns))
        strongest: dict[int, dict[str, Any]] = {}
        for row in alarms:
            strongest.setdefault(row["series"], row)
        shown = list(strongest.values())[:max_rows]
        unjudged = sum(not is_judged(self[at]) for at in set(columns["series"].tolist()) - strongest.keys())
        quiet = len(answered) - len(strongest) - unjudged
        headline = f"{len(self):,} series: {len(strongest):,} with alarms, {quiet:,} without"
        for number, what in ((unjudged, "not judged"), (len(self) - len(answered), "failed")):
            headline += f", {number:,} {what}" if number else ""
        sentences = []
        facts = {"Series": "0 judged"}
        if answered:
            judged = int(np.sum(columns["log_p"] <= 0))
            facts = {"Watching for": promise(answered[0].false_alarms, answered[0].direction)}
            sentences.append(
                f"Of {plural(judged, 'count')} judged, {columns['alarm'].sum():,} alarmed; chance alone "
                f"would give about {judged * answered[0].false_alarms:,.1f}."
            )
        if self.false_discoveries:
            rate = percent(self.false_discoveries)
            sentences.append(f"Holding false discoveries to {rate} in each period keeps {len(alarms):,}.")
        footnote = "Each series' strongest alarm; to_frame() has all." if len(alarms) > len(shown) else ""
        headings = [*_HEADINGS, "q"] if self.false_discoveries else _HEADINGS
        warnings = [WARNING + text for text in self._warnings()]
        tables = table(shown, headings, footnote)
        if max_rows is None:
            latest = {row["series"]: row for row in records(columns) if row["p_value"] is not None}
            tables += table(list(latest.values()), (*_HEADINGS[:5], "p"), "The latest count of every series.")
        return Content(headline, sentences, tables, facts, warnings, [])

    def _warnings(self) -> list[str]:
        pairs = list(zip(self.names, self, strict=True))
        answered = [(name, each) for name, each in pairs if isinstance(each, Monitoring)]
        ends = [each.index[each.counts >= 0][-1] for _, each in answered if each.index is not None]
        groups = {
            "The counts are stale in": [name for name, each in answered if each.stale],
            "There was no open period to judge in": [
                name for name, each in answered if not (each.stale or is_judged(each))
            ],
            "The last period looks incomplete in": [name for name, each in answered if each.incomplete],
            "There are other warnings in the notes of": [
                name for name, each in answered if len(warnings_in(each.notes)) > each.incomplete + each.stale
            ],
        }
        if len(ends) == len(answered) > 0:
            ((latest, _),) = Counter(ends).most_common(1)
            odd = [pair for pair, end in zip(answered, ends, strict=True) if end != latest]
            groups["The last count is not of the same period as most in"] = [n for n, m in odd if not m.stale]
        texts = [f"{text} {listing(list(map(shortened, names)))}." for text, names in groups.items() if names]
        failures = [(name, each) for name, each in pairs if isinstance(each, Failure)]
        return texts + [f"{shortened(name)} failed. {printable(each.error)}" for name, each in failures[:3]]


def _ranked(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    (kept,) = columns["discovery"].nonzero()
    kept = kept[columns["log_p"][kept].argsort(kind="stable")]
    ranks = {"rank": np.arange(1, len(kept) + 1)}
    return ranks | {key: values[kept] for key, values in columns.items() if key != "discovery"}


def _shown(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {key: values for key, values in columns.items() if key not in _UNSHOWN}


def plain_rows(answers: Watchlist) -> pd.DataFrame:
    columns = _shown(answers._columns(as_text=True))
    return pd.DataFrame(records(columns), columns=list(columns), dtype=object)


def watchlist(answers: Watchlist, *, ax: canvas.Axes | None = None) -> canvas.Axes:
    """A row for each series, coloured by its counts over their normal, with its alarms, filled if new.

    The strongest alarms come first, then the stale series. Periods that were not judged are grey.
    """
    canvas.check_result(answers, Watchlist, "monitor_many")
    columns, names = answers._columns(), answers.names
    alarms = _ranked(columns)
    answered = {at: each for at, each in enumerate(answers) if isinstance(each, Monitoring)}
    if not answered:
        raise OptionError("No series could be judged, so there is nothing to plot.")
    order = list(dict.fromkeys([*alarms["series"], *sorted(answered, key=lambda at: not answered[at].stale)]))
    ax = overview.rows_axes(ax, len(order))
    times, stripes = overview.coordinates(ax, answered), []
    ratios = np.log2((columns["count"] + 0.5) / (columns["normal"] + 0.5))
    x, y = np.zeros((2, len(ratios)))
    for row, at in enumerate(order):
        own = slice(*columns["series"].searchsorted([at, at + 1]))
        x[own], y[own] = times[at][answered[at].since :], row
        periods = times[at][answered[at].since - 1 :]
        stripes.append((np.append(np.nan, ratios[own]), periods - (periods[-1] - periods[-2]) / 2))
    overview.paint(ax, stripes, "Count over its normal")
    is_marked = columns["discovery"]
    faces = np.where(columns["status"][is_marked] == "new", "black", "white").tolist()
    size = min(16, 900 / len(order) + 2)
    ax.scatter(x[is_marked], y[is_marked], size, faces, edgecolors="black", linewidths=0.5)
    overview.name_rows(ax, [f"{names[at]} (stale)" if answered[at].stale else names[at] for at in order])
    canvas.title(ax, answers._content(1).headline)
    return ax
