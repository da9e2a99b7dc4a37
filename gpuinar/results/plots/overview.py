"""Many series against time, coloured by their levels."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuinar.common.errors import OptionError
from gpuinar.common.lazy import pd
from gpuinar.common.wording import plural
from gpuinar.results.answers import Failure, NamedList
from gpuinar.results.plots.canvas import SPIKE, literal, one_axes, time_axis, title, whole_ticks
from gpuinar.results.ranking import Glance, ranked
from gpuinar.results.record import Record
from gpuinar.results.wording import factor

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLUMNS, _MOST_NAMES, _MOST_SPIKES = 1200, 60, 3000


def overview(results: Any, *, ax: "Axes | None" = None) -> "Axes":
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


def rows_axes(ax: "Axes | None", count: int) -> "Axes":
    return one_axes(ax, (9.0, float(np.clip(1.6 + 0.16 * count, 3.0, 11.2 if count <= _MOST_NAMES else 7))))


def name_rows(ax: "Axes", names: Sequence[Any]) -> None:
    if len(names) <= _MOST_NAMES:
        ax.set_yticks(range(len(names)), list(map(literal, names)), fontsize="small")
        ax.hlines(np.arange(1, len(names)) - 0.5, *ax.get_xlim(), color="white", linewidth=0.8)
    else:
        whole_ticks(ax.yaxis)
        ax.set_ylabel("Series")


def coordinates(ax: "Axes", results: dict[int, Any]) -> dict[int, np.ndarray]:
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
            last, x = result.index, time_axis(ax, result)
        times[number] = x
    return times


def _band(glance: Glance, x: np.ndarray) -> tuple[int, float]:
    if glance.position is None:
        return 2, 0.0
    return (1 if abs(glance.ratio - 1) < 1e-6 else 0 if glance.ratio > 1 else 3), x[glance.position]


def _levels(result: Record) -> np.ndarray:
    levels = np.log2(np.maximum(result.course, 0.5 / result.baseline.sum()))
    return np.where(np.isnan(result.counts), np.nan, levels - levels[0])


def paint(ax: "Axes", rows: list[tuple[np.ndarray, np.ndarray]], label: str) -> None:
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
