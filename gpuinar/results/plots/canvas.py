"""What the plots share: axes, colours, the time axis, and images for HTML."""

from __future__ import annotations

import io
import warnings
from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuinar.common import OptionError, install_advice, one_of, pd, shortened
from gpuinar.results.answers import Failure
from gpuinar.results.record import Record
from gpuinar.results.wording import OfOneSeries, label_kind, labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    Axes = Any  # matplotlib is an extra.


# Grey, and Okabe and Ito's blue, vermilion and green, which colour-blind readers can tell apart.
DATA, MODEL, CHANGE, SPIKE = "0.55", "#0072b2", "#d55e00", "#009e73"
WIDE, NARROW = (9.0, 3.6), (5.5, 3.6)


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(f"Plots need {install_advice('plot')}.") from error
    return pyplot


def one_axes(ax: Axes | None, size: tuple[float, float]) -> Axes:
    return panels(ax, 1, 1, size)[0][0]


def panels(ax: Any, count: int, columns: int, size: tuple[float, float]) -> tuple[list[Axes], Any]:
    """``count`` axes to draw on, and what the plot should return: ``ax`` itself, if one was given.

    ``ax`` may be that many axes, one to be divided, or ``None`` for a new figure with panels of this size.
    """
    pyplot, columns = _pyplot(), min(columns, count)
    rows = -(-count // columns)
    if ax is None:
        figure = pyplot.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
        made = [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
        for axes in made:
            axes.spines[["top", "right"]].set_visible(False)
        return made, made[0] if count == 1 else np.array(made)
    given = list(np.ravel(np.array(ax, dtype=object)))
    if len(given) not in (1, count) or not all(isinstance(item, pyplot.Axes) for item in given):
        wanted = "a matplotlib Axes" + f", or {count} of them" * (count > 1)
        raise OptionError(f"ax must be {wanted}. Leave it out for a new figure.")
    return (given if len(given) == count else _divide(given[0], rows, columns, count)), ax


def _divide(ax: Axes, rows: int, columns: int, count: int) -> list[Axes]:
    ax.set_axis_off()
    corners = [((k % columns + 0.15) / columns, 1 - (k // columns + 0.72) / rows) for k in range(count)]
    return [ax.inset_axes((left, bottom, 0.8 / columns, 0.58 / rows)) for left, bottom in corners]


def chosen(name: str, wanted: str | Sequence[str], choices: Sequence[str]) -> list[str]:
    names = list(wanted) if isinstance(wanted, list | tuple) and wanted else [wanted]
    for item in names:
        one_of(name, item, choices)
    return list(map(str, names))


def literal(value: object) -> str:
    """A user's text for a label. Between two bare dollar signs, matplotlib would read mathematics."""
    return shortened(value).replace("$", r"\$")


def title(ax: Axes, text: str, name: Hashable = None) -> None:
    ax.set_title(text[0].upper() + text[1:] if name is None else f"{literal(name)}: {text}", loc="left")


def legend_above(ax: Axes) -> None:
    entries = len(ax.get_legend_handles_labels()[1])
    inches = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi
    columns = int(np.clip(inches / 0.95, 2, entries)) if entries > 2 else entries
    spacing = {
        "borderaxespad": 0,
        "borderpad": 0.2,
        "columnspacing": 1.2,
        "handlelength": 1.4,
        "handletextpad": 0.5,
    }
    ax.legend(
        loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, fontsize="small", frameon=False, **spacing
    )
    ax.set_title(ax.get_title("left"), loc="left", pad=7 + 13 * -(-entries // columns))


def whole_ticks(axis: Any) -> None:
    from matplotlib.ticker import MaxNLocator, StrMethodFormatter

    axis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    axis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))


def check_result(result: object, kind: type = Record, verb: str = "fit") -> None:
    if isinstance(result, Failure):
        raise OptionError(f"This series could not be fitted, so there is nothing to plot. {result.error}")
    if not isinstance(result, kind):
        raise OptionError(f"This plot takes a result of gpuinar.{verb}, not {type(result).__name__}.")


# More than the pixels across any ordinary figure.
_COLUMNS = 2000


def time_axis(ax: Axes, result: OfOneSeries, future: pd.Index | None = None, horizon: int = 0) -> np.ndarray:
    """Set up the x axis, and give the coordinate of each position, with ``horizon`` more after the end."""
    index = result.index
    if index is not None and future is not None:
        index = index.append(future)
    if index is not None and len(index) == len(result.counts) + horizon:
        if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
            return _date_axis(ax, index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index)
        if index.dtype.kind in "iuf" and index.is_monotonic_increasing and index.is_unique:
            if index.dtype.kind != "f":
                whole_ticks(ax.xaxis)
                ax.xaxis.set_major_formatter("{x:.0f}")
            ax.set_xlabel(literal(label_kind(result)))
            return index.to_numpy(float)
    _position_axis(ax, result)
    return np.arange(len(result.counts) + horizon, dtype=float)


def _date_axis(ax: Axes, index: pd.DatetimeIndex) -> np.ndarray:
    from matplotlib import dates

    ax.xaxis_date(index.tz)
    # With fewer than 3 to 7 ticks, matplotlib finds no spacing for some ranges.
    most = int(np.clip(ax.xaxis.get_tick_space(), 7, 10))
    locator = dates.AutoDateLocator(tz=index.tz, minticks=3, maxticks=most)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=index.tz))
    return dates.date2num((index if index.tz is None else index.tz_convert(None)).to_numpy())


def _position_axis(ax: Axes, result: OfOneSeries) -> None:
    whole_ticks(ax.xaxis)
    ax.set_xlabel(literal(label_kind(result)))
    if result.index is not None:
        ax.locator_params(axis="x", nbins=6)
        ax.xaxis.set_major_formatter(
            lambda x, _: literal(labels(result, [int(x)])[0]) if 0 <= x < len(result.counts) else ""
        )


def mark_changes(ax: Axes, x: np.ndarray, label: str | None = None, **style: Any) -> None:
    """A vertical line at each of these coordinates; so many as would hide the data become ticks below it."""
    from matplotlib.collections import LineCollection

    if len(x):
        height = 1 if len(x) <= 50 else 0.035
        lines = LineCollection([[(at, 0), (at, height)] for at in x], transform=ax.get_xaxis_transform())
        lines.set(color=CHANGE, linewidth=1.3 if len(x) <= 20 else 0.6, label=label, zorder=3, **style)
        ax.add_collection(lines, autolim=False)


def curve(ax: Axes, x: Any, values: Any, errors: Any, label: object) -> None:
    """Monte Carlo estimates, in a band of two standard errors."""
    (line,) = ax.plot(x, values, marker="o", markersize=3, label=literal(label).lstrip("_"))
    ax.fill_between(x, values - 2 * errors, values + 2 * errors, color=line.get_color(), alpha=0.15, lw=0)


def envelope(values: np.ndarray) -> np.ndarray:
    """The positions to draw: of a long series, only the lowest and highest in each narrow column."""
    if len(values) <= 4 * _COLUMNS:
        return np.arange(len(values))
    width = -(-len(values) // _COLUMNS)
    columns = np.pad(values, (0, -len(values) % width), constant_values=np.nan).reshape(-1, width)
    missing, starts = np.isnan(columns), np.arange(0, len(values), width)
    lowest = np.where(missing, np.inf, columns).argmin(axis=1)
    highest = np.where(missing, -np.inf, columns).argmax(axis=1)
    return np.unique(np.concatenate([starts + lowest, starts + highest, [0, len(values) - 1]]))


def trace(ax: Axes, x: np.ndarray, values: np.ndarray, **style: Any) -> None:
    """Draw a line that keeps every spike, and that regains its detail as the view zooms in."""
    (line,) = ax.plot(*_points(x, values), **style)

    def show(points: tuple[np.ndarray, np.ndarray]) -> None:
        line.set_data(*points)
        # A value between two gaps has no line to either side, so it needs a marker.
        present = np.pad(~np.isnan(points[1]), 1)
        alone = present[1:-1] & ~present[:-2] & ~present[2:]
        line.set(marker="." if alone.any() else "", markersize=3, markevery=alone if alone.any() else None)

    def follow(axes: Axes) -> None:
        first, last = np.searchsorted(x, sorted(axes.get_xlim()))
        view = slice(max(first - 1, 0), last + 1)
        show(_points(x[view], values[view]))

    show(_points(x, values))
    if len(values) > 4 * _COLUMNS:
        ax.callbacks.connect("xlim_changed", follow)


def _points(x: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    kept = envelope(values)
    return x[kept], values[kept]


_DOTS_AN_INCH = 130
AS_PNG = "gpuinar"  # the label of such a figure, whose size a plot may set


def as_png(plot: Callable[..., Any], subject: Any, panels: int = 1) -> bytes | None:
    """``None`` without matplotlib. The figure is not pyplot's, so a notebook does not show it twice."""
    try:
        from matplotlib.figure import Figure
    except ImportError:
        return None
    figure = Figure(figsize=(WIDE[0], WIDE[1] + 2 * (panels - 1)), layout="constrained", label=AS_PNG)
    image = io.BytesIO()
    for ax in (axes := figure.subplots(panels, squeeze=False)[:, 0]):
        ax.spines[["top", "right"]].set_visible(False)
    with warnings.catch_warnings():
        # The text below the picture has any name that the font cannot show.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        plot(subject, ax=axes if panels > 1 else axes[0])
        figure.savefig(image, format="png", dpi=_DOTS_AN_INCH)
    return image.getvalue()
