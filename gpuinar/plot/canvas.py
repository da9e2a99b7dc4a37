"""Axes, colours and text that the plots share."""

from typing import TYPE_CHECKING, Any

import numpy as np

from gpuinar.errors import OptionError
from gpuinar.report.wording import shortened
from gpuinar.result import Failure, Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Grey, and Okabe and Ito's blue and vermilion, which colour-blind readers can tell apart.
DATA, MODEL, CHANGE = "0.55", "#0072b2", "#d55e00"
WIDE, NARROW = (9.0, 3.6), (5.5, 3.6)


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError('Plots need the plot extra: run pip install ".[plot]" in a checkout.') from error
    return pyplot


def one_axes(ax: "Axes | None", size: tuple[float, float]) -> "Axes":
    """The caller's axes, or those of a new figure."""
    return several_axes(ax, 1, 1, size)[0]


def several_axes(ax: Any, count: int, columns: int, panel: tuple[float, float]) -> np.ndarray:
    """The caller's ``count`` axes as a flat array, or those of a new figure with panels of this size."""
    pyplot = _pyplot()
    if ax is not None:
        given = np.ravel(np.array(ax, dtype=object))
        if len(given) != count or not all(isinstance(item, pyplot.Axes) for item in given):
            raise OptionError(
                f"ax must be {count} matplotlib Axes for this plot. Leave it out for a new figure."
            )
        return given
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = pyplot.figure(figsize=(panel[0] * columns, panel[1] * rows), layout="constrained")
    made = np.array([figure.add_subplot(rows, columns, k + 1) for k in range(count)])
    for axes in made:
        axes.spines[["top", "right"]].set_visible(False)
    return made


def literal(value: object) -> str:
    """A user's text for a label. Between two bare dollar signs, matplotlib would read mathematics."""
    return shortened(value).replace("$", r"\$")


def title(ax: "Axes", text: str, result: Result | None = None) -> None:
    """A title on the left, after the series' name if it has one."""
    named = result is not None and result.name is not None
    ax.set_title(
        f"{literal(result.name)}: {text}" if result and named else text[0].upper() + text[1:], loc="left"
    )


def legend_above(ax: "Axes") -> None:
    """A legend in one row, in room made for it above the data."""
    bottom, top = ax.get_ylim()
    ax.set_ylim(bottom, top + 0.12 * (top - bottom))
    ax.legend(
        loc="upper right", ncols=5, fontsize="small", borderaxespad=0.1, edgecolor="none", framealpha=0.9
    )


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
