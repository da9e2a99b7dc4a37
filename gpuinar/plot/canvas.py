"""Axes, colours and text that the plots share."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuinar.common.checks import one_of
from gpuinar.common.errors import OptionError
from gpuinar.common.wording import install_advice
from gpuinar.report.wording import shortened
from gpuinar.result import Failure, Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Grey, and Okabe and Ito's blue, vermilion and green, which colour-blind readers can tell apart.
DATA, MODEL, CHANGE, SPIKE = "0.55", "#0072b2", "#d55e00", "#009e73"
WIDE, NARROW = (9.0, 3.6), (5.5, 3.6)


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(f"Plots need {install_advice('plot')}.") from error
    return pyplot


def one_axes(ax: "Axes | None", size: tuple[float, float]) -> "Axes":
    """The caller's axes, or those of a new figure."""
    return panels(ax, 1, 1, size)[0][0]


def panels(ax: Any, count: int, columns: int, size: tuple[float, float]) -> tuple[list["Axes"], Any]:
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


def _divide(ax: "Axes", rows: int, columns: int, count: int) -> list["Axes"]:
    ax.set_axis_off()
    corners = [((k % columns + 0.15) / columns, 1 - (k // columns + 0.72) / rows) for k in range(count)]
    return [ax.inset_axes((left, bottom, 0.8 / columns, 0.58 / rows)) for left, bottom in corners]


def chosen(name: str, wanted: str | Sequence[str], choices: Sequence[str]) -> list[str]:
    """One name or several, each among the choices."""
    names = list(wanted) if isinstance(wanted, list | tuple) and wanted else [wanted]
    for item in names:
        one_of(name, item, choices)
    return list(map(str, names))


def literal(value: object) -> str:
    """A user's text for a label. Between two bare dollar signs, matplotlib would read mathematics."""
    return shortened(value).replace("$", r"\$")


def title(ax: "Axes", text: str, name: Hashable = None) -> None:
    """A title on the left, after the series' name if it has one."""
    ax.set_title(text[0].upper() + text[1:] if name is None else f"{literal(name)}: {text}", loc="left")


def legend_above(ax: "Axes") -> None:
    """A legend between the title and the data, in as many rows as the axes' width calls for."""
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
    """Ticks at whole numbers only, written out in full."""
    from matplotlib.ticker import MaxNLocator, StrMethodFormatter

    axis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    axis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))


def check_result(result: object) -> None:
    """Refuse what is not a result, before a figure is opened."""
    if isinstance(result, Failure):
        raise OptionError(f"This series could not be fitted, so there is nothing to plot. {result.error}")
    if not isinstance(result, Result):
        raise OptionError(f"This plot takes a result of gpuinar.fit, not {type(result).__name__}.")
