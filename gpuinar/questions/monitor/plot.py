"""The verdicts of a monitor."""

from typing import TYPE_CHECKING, Any

import numpy as np

from gpuinar.common.checks import whole_number
from gpuinar.common.errors import OptionError
from gpuinar.common.wording import plural
from gpuinar.results.plots.canvas import (
    CHANGE,
    DATA,
    MODEL,
    WIDE,
    legend_above,
    one_axes,
    time_axis,
    title,
    trace,
    whole_ticks,
)
from gpuinar.results.result import Failure

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from gpuinar.questions.monitor import Monitoring


def monitor(
    found: "Monitoring", *, history: int | None = None, log: bool = False, ax: "Axes | None" = None
) -> "Axes":
    """The counts, the expected counts, the threshold, and a mark for each alarm, filled if it is new.

    Args:
        history: The periods to show before the first that was judged. By default 60.
        log: Use a log scale.

    >>> import gpuinar
    >>> gpuinar.plot.monitor(gpuinar.monitor(gpuinar.example("seatbelts"), "1983-01")).get_ylabel()
    'Count'
    """
    from gpuinar.questions.monitor import Monitoring

    if isinstance(found, Failure):
        raise OptionError(f"This series has no answer, so there is nothing to plot. {found.error}")
    if not isinstance(found, Monitoring):
        raise OptionError(f"This plot takes a result of gpuinar.monitor, not {type(found).__name__}.")
    first = max(found.since - (60 if history is None else whole_number("history", history, 0)), 0)
    ax, columns = one_axes(ax, WIDE), found._columns()
    x = time_axis(ax, found)  # type: ignore[arg-type]
    judged = x[found.since :]
    trace(ax, x[first:], found.counts[first:], color=DATA, linewidth=1, label="Counts")
    _levels(ax, judged, columns["expected"], color=MODEL, linewidth=1.4, label="Expected")
    for name, label in (("threshold", "Threshold"), ("lower_threshold", None)):
        if name in columns:
            _levels(ax, judged, columns[name], color=CHANGE, linewidth=0.9, linestyle="--", label=label)
    _mark_alarms(ax, judged, columns)
    if found.incomplete:
        last = np.flatnonzero(found.counts >= 0)[-1]
        ax.plot(x[last], found.counts[last], "x", color="black", label="Incomplete?")
    if found.excluded[first:].any():
        style: dict[str, Any] = {"color": DATA, "alpha": 0.15, "linewidth": 0, "label": "Excluded"}
        ax.fill_between(
            x[first:], 0, found.excluded[first:], step="mid", transform=ax.get_xaxis_transform(), **style
        )
    if log:
        ax.set_yscale("symlog", linthresh=1, linscale=0.3)
        ax.yaxis.set_major_formatter("{x:,.0f}")
    else:
        whole_ticks(ax.yaxis)
    ax.set_ylabel("Count")
    alarms = int(columns["alarm"].sum())
    title(
        ax,
        f"{plural(alarms, 'alarm') if alarms else 'no alarm'} in {plural(len(judged), 'period')}",
        found.name,
    )
    legend_above(ax)
    return ax


def _levels(ax: "Axes", x: np.ndarray, values: np.ndarray, **style: Any) -> None:
    if len(x) == 1:
        ax.plot(x, values, marker="_", markersize=12, markeredgewidth=1.6, **style)
    else:
        trace(ax, x, values, **style)


def _mark_alarms(ax: "Axes", x: np.ndarray, columns: dict[str, Any]) -> None:
    for kind, marker in (("burst", "o"), ("shift", "s")):
        if (own := columns["kind"] == kind).any():
            faces = np.where(columns["status"][own] == "new", CHANGE, "white")
            style: dict[str, Any] = {"marker": marker, "edgecolors": CHANGE, "s": 24, "zorder": 4}
            ax.scatter(x[own], columns["count"][own], c=faces.tolist(), label=kind.capitalize(), **style)
