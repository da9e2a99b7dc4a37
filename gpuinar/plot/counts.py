"""Draws the counts of a fit with its levels, spikes and changes, on a scale that shows them."""

from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gpuinar.common.errors import OptionError
from gpuinar.plot.canvas import DATA, MODEL, SPIKE, whole_ticks
from gpuinar.plot.timeline import mark_changes, trace
from gpuinar.report.wording import amount, rate_name, rate_unit
from gpuinar.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A spike this many times higher than all else would flatten the rest.
_OFF_THE_SCALE = 2
_MOST_NUMBERED = 5
# More turns than this, and a pattern is a block of colour.
_MOST_TURNS = 120
_FEW_TURNS = 10


class View(NamedTuple):
    """What to show."""

    log: bool = False
    adjusted: bool = False
    means: bool = False
    rates: bool = False

    def scale(self, result: Result) -> np.ndarray:
        """What each count is multiplied by."""
        baseline, exposure = (
            np.where(result._closed, np.nan, result.baseline),
            None if result._terms is None else result._terms.exposure,
        )
        if not self.rates:
            return np.nanmean(baseline) / baseline if self.adjusted else np.ones(len(baseline))
        if exposure is None:
            raise OptionError(
                "rates=True needs a fit with an exposure. Pass exposure= to fit, or leave rates out."
            )
        return rate_unit(result) * (
            np.nanmean(baseline / exposure) / baseline if self.adjusted else 1 / exposure
        )


def draw_counts(ax: "Axes", result: Result, x: np.ndarray, first: int, view: View) -> None:
    """From position ``first`` on. ``finish_scale`` follows, once all else is drawn."""
    baseline, shown = result.baseline, slice(first, None)
    scale = view.scale(result)
    expected = result.course * baseline * scale
    level = expected if view.adjusted else expected / _pattern(result, view.rates)
    if (closed := result._closed).any():
        level = np.interp(np.arange(len(level)), np.flatnonzero(~closed), level[~closed])

    def line(values: np.ndarray, label: str, **style: object) -> None:
        trace(ax, x[shown], values[shown], label=label, **style)

    width = 1.0 if len(x) - first <= 500 else 0.6
    line(result.counts * scale, "counts", color=DATA, linewidth=width)
    if view.means:
        means = result._model.by_position(result._model.means)
        line(means * scale, "fitted mean", color=MODEL, linewidth=width)
    elif not np.allclose(level, expected, equal_nan=True) and _turns(expected[shown]) <= _MOST_TURNS:
        line(expected, "expected", color=MODEL, linewidth=0.9, alpha=0.55)
    line(
        level,
        "level",
        color=MODEL,
        linewidth=2.2,
        drawstyle="default" if result._slopes.any() else "steps-post",
    )
    mark_changes(ax, x[[point for point in result.change_points if point >= first]], "change")
    if spikes := [at for at in result.spikes if at >= first]:
        size = 5 if len(spikes) <= 50 else 2.5
        ax.plot(x[spikes], (result.counts * scale)[spikes], "o", color=SPIKE, markersize=size, label="spike")
    ax.margins(x=0.01)
    name = rate_name(result) if view.rates else "Count"
    ax.set_ylabel(f"{name}, adjusted" if view.adjusted and result._terms is not None else name)


def _pattern(result: Result, as_rates: bool) -> np.ndarray | float:
    """The baseline over its slow part, which is the trend and the drift of the exposure. Its mean is 1."""
    if (terms := result._terms) is None:
        return 1.0
    slope = np.zeros_like(terms.coefficients)
    if terms.trend:
        slope[terms.trend_column] = terms.slope
    exposure = terms.exposure
    if exposure is not None and not as_rates and _turns(exposure) > _FEW_TURNS:
        cycle = max(result.seasons, default=1)
        exposure = _moving_mean(exposure, round(cycle * np.ceil(len(exposure) / _FEW_TURNS / cycle)))
    pattern = result.baseline / replace(terms, exposure=exposure, coefficients=slope, patterns=()).baseline()
    # The level is that of an open period, under the first pattern.
    usual = pattern[~terms.closed & (terms.pattern_at(np.arange(terms.length)) == 0)].mean()
    return np.where(terms.closed, 1, pattern / usual)


def _moving_mean(values: np.ndarray, window: int) -> np.ndarray:
    """Geometric and centred. At the ends the window stops, so that it always holds whole cycles."""
    window, sums = min(window, len(values)), np.append(0, np.cumsum(np.log(values)))
    first = np.clip(np.arange(len(values)) - window // 2, 0, len(values) - window)
    return np.exp((sums[first + window] - sums[first]) / window)


def _turns(values: np.ndarray) -> int:
    steps = np.sign(np.diff(values))[~np.isclose(values[1:], values[:-1], rtol=1e-9, atol=0)]
    return int(np.count_nonzero(np.diff(steps)))


def finish_scale(ax: "Axes", result: Result, x: np.ndarray, first: int, view: View, top: float = 0) -> None:
    """Set the y axis. ``top`` is the highest value drawn beside the counts."""
    counts = result.counts * view.scale(result)
    if view.log:
        _log_scale(ax, has_zeros=ax.dataLim.ymin < 0.5)
        return
    if not view.rates:
        whole_ticks(ax.yaxis)
    spikes = np.array([at for at in result.spikes if at >= first], np.int64)
    ordinary = np.delete(counts[first:], spikes - first)
    highest = np.nanmax(ordinary, initial=max(top, 1))
    if len(spikes) and counts[spikes].max() > _OFF_THE_SCALE * highest:
        lowest = min(ax.dataLim.ymin, highest - 1)
        ceiling = highest + 0.3 * (highest - lowest)
        ax.set_ylim(lowest - 0.05 * (ceiling - lowest), ceiling)
        beyond = spikes[counts[spikes] > ceiling]
        _mark_beyond(ax, x[beyond], counts[beyond])


def _log_scale(ax: "Axes", *, has_zeros: bool) -> None:
    from matplotlib.ticker import LogLocator, NullFormatter

    low, high = max(ax.dataLim.ymin, 1), max(ax.dataLim.ymax, 1)
    if has_zeros:
        ax.set_yscale("symlog", linthresh=1, linscale=0.3)
        ax.set_ylim(-0.15, 1.3 * high)
    else:
        ax.set_yscale("log")
    if high < 5 * low:
        whole_ticks(ax.yaxis)
    elif high < 1000 * low and not has_zeros:
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.yaxis.set_major_formatter(lambda value, _: amount(value))
    ax.yaxis.set_minor_formatter(NullFormatter())


def _mark_beyond(ax: "Axes", x: np.ndarray, counts: np.ndarray) -> None:
    """An arrowhead at the top for each spike above the scale, and the heights of the highest."""
    where, size = ax.get_xaxis_transform(), 6 if len(x) <= 50 else 3
    ax.plot(x, [0.98] * len(x), "^", color=SPIKE, markersize=size, transform=where, label="off the scale")
    width, taken = np.ptp(ax.get_xlim()), list[float]()
    for k in np.argsort(-counts):
        if len(taken) < _MOST_NUMBERED and all(abs(x[k] - other) > 0.08 * width for other in taken):
            taken.append(x[k])
            style = {"color": SPIKE, "fontsize": "small", "va": "top", "textcoords": "offset points"}
            ax.annotate(amount(counts[k]), (x[k], 0.98), (5, -3), where, **style)  # type: ignore[arg-type]
