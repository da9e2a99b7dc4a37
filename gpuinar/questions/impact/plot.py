"""The impact of an event."""

from typing import TYPE_CHECKING, Any

import numpy as np

from gpuinar.common.checks import whole_number
from gpuinar.common.errors import OptionError
from gpuinar.results.plots.canvas import (
    DATA,
    MODEL,
    WIDE,
    legend_above,
    mark_changes,
    panels,
    time_axis,
    title,
    trace,
    whole_ticks,
)
from gpuinar.results.result import Failure
from gpuinar.results.wording import percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from gpuinar.questions.impact import Impact


def impact(found: "Impact", *, history: int | None = None, ax: Any = None) -> Any:
    """The counts beside the counterfactual and its band, and below them the running difference.

    Args:
        history: The periods to show before the event. By default 120, or four times the window if longer.
        ax: Two axes, or one to be divided.

    >>> import gpuinar
    >>> above, below = gpuinar.plot.impact(gpuinar.impact(gpuinar.example("seatbelts"), "1983-02"))
    >>> below.get_ylabel()
    'Running difference'
    """
    from gpuinar.questions.impact import Impact
    from gpuinar.questions.impact.findings import change_in_words

    if isinstance(found, Failure):
        raise OptionError(f"This series has no answer, so there is nothing to plot. {found.error}")
    if not isinstance(found, Impact):
        raise OptionError(f"This plot takes a result of gpuinar.impact, not {type(found).__name__}.")
    start, first, stop = found.window
    shown = max(120, 4 * (stop - start)) if history is None else whole_number("history", history, 1)
    (above, below), returned = panels(ax, 2, 1, (WIDE[0], 2.9))
    x, columns, seen = time_axis(above, found.history), found._columns(), slice(max(start - shown, 0), stop)
    time_axis(below, found.history)

    trace(above, x[seen], found.counts[seen], color=DATA, linewidth=1, label="Counts")
    each = [columns[name] for name in ("counterfactual", "low", "high")]
    _band(above, x[start:stop], each, "Without the event", found.level)
    # Far ahead, the band may be so wide that it would flatten the counts.
    highest = max(np.nanmax(found.counts[seen]), columns["counterfactual"].max())
    above.set_ylim(max(above.get_ylim()[0], 0), min(above.get_ylim()[1], 2 * highest + 3))
    running = [np.append(0, columns[f"running_{n}"][first - start :]) for n in ("difference", "low", "high")]
    _band(below, x[first - 1 : stop], running, "", found.level)
    below.axhline(0, color=DATA, linewidth=0.8)
    edges = (x[[start, first]] + x[[start - 1, first - 1]]) / 2
    for axes, label in ((above, "Count"), (below, "Running difference")):
        mark_changes(axes, edges[:1], "Event")
        if first > start:
            axes.axvspan(*edges, color=DATA, alpha=0.15, linewidth=0, label="Roll-out")
        whole_ticks(axes.yaxis)
        axes.set_ylabel(label)
    below.set_xlim(above.get_xlim())
    above.set_xlabel("")
    title(above, change_in_words(found), found.name)
    legend_above(above)
    return returned


def _band(ax: "Axes", x: np.ndarray, lines: list[np.ndarray], label: str, level: float) -> None:
    mean, low, high = lines
    trace(ax, x, mean, color=MODEL, linewidth=1.4, label=label)
    style: dict[str, Any] = {"color": MODEL, "alpha": 0.2, "label": f"{percent(level)} interval"}
    if len(x) == 1:
        ax.vlines(x, low, high, linewidth=5, **style)
    else:
        ax.fill_between(x, low, high, linewidth=0, **style)
