"""The pictures of a fit: its series, its forecast, its diagnostics, its search and its path."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np

from gpuinar.common import OptionError, plural, whole_number
from gpuinar.inference.diagnostics import Diagnostics
from gpuinar.results.plots import canvas
from gpuinar.results.record import Record, model_of, terms_of
from gpuinar.results.summary import changes_in_words, findings
from gpuinar.results.warnings import caveats
from gpuinar.results.wording import amount, labels, percent, rate_name, rate_unit

# A spike this many times higher than all else would flatten the rest.
_OFF_THE_SCALE = 2
_MOST_NUMBERED = 5
# More turns than this, and a pattern is a block of colour.
_MOST_TURNS = 120
_FEW_TURNS = 10


class View(NamedTuple):
    log: bool = False
    adjusted: bool = False
    means: bool = False
    rates: bool = False

    def scale(self, result: Record) -> np.ndarray:
        """What each count is multiplied by."""
        baseline = np.where(terms_of(result).closed, np.nan, result.baseline)
        exposure = terms_of(result).exposure
        if not self.rates:
            return np.nanmean(baseline) / baseline if self.adjusted else np.ones(len(baseline))
        if exposure is None:
            raise OptionError("rates=True needs a fit with an exposure. Fit with exposure=, or drop rates.")
        scale = np.nanmean(baseline / exposure) / baseline if self.adjusted else 1 / exposure
        return rate_unit(result) * scale


def draw_counts(ax: canvas.Axes, result: Record, x: np.ndarray, first: int, view: View) -> None:
    """From position ``first`` on. ``finish_scale`` follows, once all else is drawn."""
    baseline, shown = result.baseline, slice(first, None)
    scale = view.scale(result)
    expected = result.course * baseline * scale
    level = expected if view.adjusted else expected / _pattern(result, view.rates)
    if (closed := terms_of(result).closed).any():
        level = np.interp(np.arange(len(level)), np.flatnonzero(~closed), level[~closed])

    def line(values: np.ndarray, label: str, **style: object) -> None:
        canvas.trace(ax, x[shown], values[shown], label=label, **style)

    width = 1.0 if len(x) - first <= 500 else 0.6
    line(result.counts * scale, "counts", color=canvas.DATA, linewidth=width)
    if view.means:
        means = model_of(result).by_position(model_of(result).means)
        line(means * scale, "fitted mean", color=canvas.MODEL, linewidth=width)
    elif not np.allclose(level, expected, equal_nan=True) and _turns(expected[shown]) <= _MOST_TURNS:
        line(expected, "expected", color=canvas.MODEL, linewidth=0.9, alpha=0.55)
    drawstyle = "default" if model_of(result).slopes.any() else "steps-post"
    line(level, "level", color=canvas.MODEL, linewidth=2.2, drawstyle=drawstyle)
    points = np.array([point for point in result.change_points if point >= first], np.int64)
    is_firm = np.isin(points, result.firm_points)
    canvas.mark_changes(ax, x[points[is_firm]], "change")
    canvas.mark_changes(ax, x[points[~is_firm]], "could be drift", linestyle=":")
    if spikes := [at for at in result.spikes if at >= first]:
        size = 5 if len(spikes) <= 50 else 2.5
        heights = (result.counts * scale)[spikes]
        ax.plot(x[spikes], heights, "o", color=canvas.SPIKE, markersize=size, label="spike")
    ax.margins(x=0.01)
    name = rate_name(result) if view.rates else "Count"
    ax.set_ylabel(f"{name}, adjusted" if view.adjusted and not terms_of(result).is_flat else name)


def _pattern(result: Record, as_rates: bool) -> np.ndarray | float:
    """The baseline over its slow part, which is the trend and the drift of the exposure. Its mean is 1."""
    if (terms := terms_of(result)).is_flat:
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


def finish_scale(
    ax: canvas.Axes, result: Record, x: np.ndarray, first: int, view: View, top: float = 0
) -> None:
    """Set the y axis. ``top`` is the highest value drawn beside the counts."""
    counts = result.counts * view.scale(result)
    if view.log:
        _log_scale(ax, has_zeros=ax.dataLim.ymin < 0.5)
        return
    if not view.rates:
        canvas.whole_ticks(ax.yaxis)
    spikes = np.array([at for at in result.spikes if at >= first], np.int64)
    ordinary = np.delete(counts[first:], spikes - first)
    highest = np.nanmax(ordinary, initial=max(top, 1))
    if len(spikes) and counts[spikes].max() > _OFF_THE_SCALE * highest:
        lowest = min(ax.dataLim.ymin, highest - 1)
        ceiling = highest + 0.3 * (highest - lowest)
        ax.set_ylim(lowest - 0.05 * (ceiling - lowest), ceiling)
        beyond = spikes[counts[spikes] > ceiling]
        _mark_beyond(ax, x[beyond], counts[beyond])


def _log_scale(ax: canvas.Axes, *, has_zeros: bool) -> None:
    from matplotlib.ticker import LogLocator, NullFormatter

    low, high = max(ax.dataLim.ymin, 1), max(ax.dataLim.ymax, 1)
    if has_zeros:
        ax.set_yscale("symlog", linthresh=1, linscale=0.3)
        ax.set_ylim(-0.15, 1.3 * high)
    else:
        ax.set_yscale("log")
    if high < 5 * low:
        canvas.whole_ticks(ax.yaxis)
    elif high < 1000 * low and not has_zeros:
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.yaxis.set_major_formatter(lambda value, _: amount(value))
    ax.yaxis.set_minor_formatter(NullFormatter())


def _mark_beyond(ax: canvas.Axes, x: np.ndarray, counts: np.ndarray) -> None:
    """An arrowhead at the top for each spike above the scale, and the heights of the highest."""
    where, size = ax.get_xaxis_transform(), 6 if len(x) <= 50 else 3
    ax.plot(
        x, [0.98] * len(x), "^", color=canvas.SPIKE, markersize=size, transform=where, label="off the scale"
    )
    width, taken = np.ptp(ax.get_xlim()), list[float]()
    for k in np.argsort(-counts):
        if len(taken) < _MOST_NUMBERED and all(abs(x[k] - other) > 0.08 * width for other in taken):
            taken.append(x[k])
            style = {"color": canvas.SPIKE, "fontsize": "small", "va": "top", "textcoords": "offset points"}
            ax.annotate(amount(counts[k]), (x[k], 0.98), (5, -3), where, **style)  # type: ignore[arg-type]


_MOST_NAMED = 3
# More intervals than this take seconds, and are too thin to see.
_MOST_INTERVALS = 50


def series(
    result: Record,
    *,
    level: float | Literal["auto"] | None = "auto",
    log: bool = False,
    adjusted: bool = False,
    means: bool = False,
    rates: bool = False,
    ax: canvas.Axes | None = None,
) -> canvas.Axes:
    """The counts, the level's course, the spikes, and the changes with their intervals.

    Args:
        level: That of the intervals; ``None`` draws none. "auto" is 0.95, for up to 50 changes.
        log: Use a log scale, on which equal ratios are equal steps. Zeros stay in view.
        adjusted: Divide out the baseline: the seasons, exposure, covariates and trend.
        means: Add the mean of each count given those before it.
        rates: Divide by the exposure, for rates per 1,000 or 100,000.
    """
    canvas.check_result(result)
    if level == "auto":
        level = 0.95 if len(result.change_points) <= _MOST_INTERVALS else None
    intervals = () if level is None else result.intervals(level)
    ax = canvas.one_axes(ax, canvas.WIDE)
    x = canvas.time_axis(ax, result)
    view = View(log, adjusted, means, rates)
    draw_counts(ax, result, x, 0, view)
    finish_scale(ax, result, x, 0, view)
    if intervals and level is not None:
        spans = [(x[low], x[high] - x[low]) for low, high in intervals]
        style = {"color": canvas.CHANGE, "alpha": 0.15, "linewidth": 0, "label": f"{percent(level)} interval"}
        _full_height(ax, spans, **style)
    canvas.title(ax, _in_words(result), result.name)
    canvas.legend_above(ax)
    return ax


def forecast(
    result: Record,
    horizon: int,
    level: float = 0.95,
    *,
    history: int | None = None,
    exposure: Any = None,
    covariates: Any = None,
    log: bool = False,
    ax: canvas.Axes | None = None,
) -> canvas.Axes:
    """``result.forecast(horizon, level)`` after the last ``history`` values: 60, or four horizons if more.

    ``exposure`` and ``covariates`` are those of the steps ahead, and ``log`` is as in ``series``.
    """
    canvas.check_result(result)
    ahead = result.forecast(horizon, level, exposure=exposure, covariates=covariates)
    length, view = len(result.counts), View(log)
    shown = max(60, 4 * horizon) if history is None else whole_number("history", history, 1)
    ax = canvas.one_axes(ax, canvas.WIDE)
    x = canvas.time_axis(ax, result, ahead.index, horizon)
    first = max(length - shown, 0)
    draw_counts(ax, result, x[:length], first, view)
    # Each interval is one step wide, so that even a single one shows.
    edges = np.append((x[length - 1 : -1] + x[length:]) / 2, x[-1] + (x[-1] - x[-2]) / 2)
    low, high = np.append(ahead.low, ahead.low[-1]), np.append(ahead.high, ahead.high[-1])
    label = f"{percent(level)} interval"
    ax.fill_between(edges, low, high, step="post", color=canvas.MODEL, alpha=0.2, linewidth=0, label=label)
    ax.plot(x[length:], ahead.mean, ".--" if horizon <= 30 else "--", color=canvas.MODEL, label="forecast")
    finish_scale(ax, result, x, first, view, ahead.high.max())
    canvas.title(ax, f"forecast of {plural(horizon, 'step')}", result.name)
    canvas.legend_above(ax)
    return ax


def _full_height(ax: canvas.Axes, spans: list[tuple[float, float]], **style: object) -> None:
    from matplotlib.collections import PolyCollection

    boxes = [[(x, 0), (x, 1), (x + width, 1), (x + width, 0)] for x, width in spans]
    bands = PolyCollection(boxes, transform=ax.get_xaxis_transform())
    bands.update(style)
    ax.add_collection(bands, autolim=False)


def _in_words(result: Record) -> str:
    """What was found, and on a second line any doubt about it."""
    text, doubt = changes_in_words(result)
    points = result.change_points
    named = f", at {', '.join(map(canvas.literal, labels(result, points[:_MOST_NAMED])))}"
    if text[0].isdecimal():
        text += named if len(points) <= _MOST_NAMED and len(named) < 50 else ""
        text += f" ({doubt})" if doubt else ""
    else:
        asides = [aside.partition(" (")[0] for aside in findings(result) if not aside[0].isdecimal()]
        text += f", but {canvas.literal(' and '.join(asides))}" if asides else ""
    return "\n".join([text, f"Caution: {'; '.join(caveats(result))}"]) if caveats(result) else text


_REFERENCE: dict[str, Any] = {"color": "0.3", "linewidth": 0.8, "linestyle": "--"}


def _residuals(ax: canvas.Axes, result: Record, checks: Diagnostics) -> None:
    x = canvas.time_axis(ax, result)
    canvas.trace(ax, x, checks.residuals, color=canvas.DATA, linewidth=0.7)
    canvas.mark_changes(ax, x[list(result.change_points)])
    ax.axhline(0, **_REFERENCE)
    canvas.title(ax, "Pearson residuals", result.name)


def _autocorrelation(ax: canvas.Axes, result: Record, checks: Diagnostics) -> None:
    band = 1.96 / np.sqrt(result.n)
    ax.axhspan(-band, band, color=canvas.MODEL, alpha=0.12, linewidth=0)
    lag_numbers = np.arange(1, len(checks.autocorrelation) + 1)
    ax.vlines(lag_numbers, 0, checks.autocorrelation, canvas.MODEL, linewidth=2)
    ax.axhline(0, color="0.3", linewidth=0.8)
    ax.set_xlabel("Lag")
    canvas.whole_ticks(ax.xaxis)
    p = "< 0.001" if checks.ljung_box_p < 0.001 else f"= {checks.ljung_box_p:.2g}"
    canvas.title(ax, f"Autocorrelation: Ljung-Box p {p}")


def _dispersion(ax: canvas.Axes, result: Record, checks: Diagnostics) -> None:
    edges = canvas.time_axis(ax, result)[[0, *result.change_points, -1]]
    ax.hlines(checks.dispersions, edges[:-1], edges[1:], canvas.MODEL, linewidth=2, label="segment")
    ax.axhline(result.dispersion, color=canvas.CHANGE, linewidth=1, label="in the MDL")
    if not result.kappa:
        ax.axhline(1, label="Poisson", **_REFERENCE)
    ax.set_ylim(0, 1.1 * max(1, result.dispersion, checks.dispersions.max()))
    canvas.title(ax, "Dispersion")
    canvas.legend_above(ax)


def _pit(ax: canvas.Axes, result: Record, checks: Diagnostics) -> None:
    bins = len(checks.pit)
    edges = np.arange(bins) / bins
    ax.bar(edges, checks.pit, 1 / bins, align="edge", color=canvas.MODEL, alpha=0.6, edgecolor="white")
    ax.axhline(1, **_REFERENCE)
    ax.set(xlim=(0, 1), xlabel="Probability integral transform")
    canvas.title(ax, "PIT: flat if the model fits")


_PANELS = {
    "residuals": _residuals,
    "autocorrelation": _autocorrelation,
    "dispersion": _dispersion,
    "pit": _pit,
}


def diagnostics(
    result: Record,
    panels: str | Sequence[str] = tuple(_PANELS),
    *,
    lags: int | None = None,
    bins: int = 10,
    ax: Any = None,
) -> Any:
    """``result.diagnostics()`` in the panels "residuals", "autocorrelation", "dispersion" and "pit".

    ``ax`` is one canvas.Axes for each panel, or a single one to divide.
    """
    canvas.check_result(result)
    names = canvas.chosen("panels", panels, list(_PANELS))
    checks = result.diagnostics(lags=lags, bins=bins)
    axes, returned = canvas.panels(ax, len(names), 2, (5.0, 3.0))
    for name, panel in zip(names, axes, strict=True):
        _PANELS[name](panel, result, checks)
    return returned


def convergence(result: Record, *, ax: canvas.Axes | None = None) -> canvas.Axes:
    """The best MDL by round, or each island's by generation, as its distance above the best in the end."""
    canvas.check_result(result)
    best, islands = result.search.history, result.search.island_history
    if not len(best):
        raise OptionError("This fit comes from no genetic algorithm or rounds. Use method='ga' or 'hybrid'.")
    ax, floor = canvas.one_axes(ax, canvas.NARROW), best.min()
    lines = ax.plot(islands - floor, color=canvas.DATA, linewidth=0.7, alpha=0.7)
    is_genetic = result.options.method == "ga" or result.options.ga is not None or len(lines) > 1
    if is_genetic:
        lines[0].set_label("each island")
    ax.plot(best - floor, color=canvas.MODEL, linewidth=2, marker="o" * (len(best) <= 10), label="best")
    # The first generation is often a hundred times farther off than the gaps that matter at the end.
    worst = max(1, np.nanmax(islands) - floor)
    if worst > 10:
        ax.set_yscale("symlog", linthresh=1, linscale=0.5)
    ax.set_ylim(-0.05, worst * (2 if worst > 10 else 1.15))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.set(xlabel="Generation" if is_genetic else "Round", ylabel=f"MDL above {floor:.2f}")
    canvas.whole_ticks(ax.xaxis)
    canvas.title(ax, "convergence of the search", result.name)
    canvas.legend_above(ax)
    return ax


def path(results: Iterable[Record], *, ax: canvas.Axes | None = None) -> canvas.Axes:
    """The MDL against the number of changes, for the results of ``gpuinar.path``."""
    ordered = _comparable(results)
    changes, mdl = np.transpose([(len(result.change_points), result.mdl) for result in ordered])
    ax, best = canvas.one_axes(ax, canvas.NARROW), mdl.argmin()
    ax.plot(changes, mdl, "o-", color=canvas.MODEL)
    ax.plot(changes[best], mdl[best], "o", color=canvas.CHANGE, markersize=9, label="lowest")
    ax.set(xlabel="Number of changes", ylabel=f"MDL at dispersion {ordered[0].dispersion:.3g}")
    ax.ticklabel_format(axis="y", useOffset=False, style="plain")
    canvas.whole_ticks(ax.xaxis)
    canvas.title(ax, f"the MDL is lowest with {plural(int(changes[best]), 'change')}", ordered[0].name)
    return ax


def _comparable(results: Iterable[Record]) -> list[Record]:
    given = list(results) if isinstance(results, Iterable) else []
    if not given or not all(isinstance(result, Record) for result in given):
        raise OptionError("This plot takes the results of gpuinar.path(counts).")
    first = given[0]
    for result in given:
        if result.dispersion != first.dispersion or not np.array_equal(result.counts, first.counts, True):
            raise OptionError("MDLs compare only for one series at one dispersion. Use gpuinar.path(counts).")
    return sorted(given, key=lambda result: len(result.segments))
