"""The diagnostics of a fit, the convergence of its search, and what each further change gains."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from gpuinar.common.errors import OptionError
from gpuinar.common.wording import plural
from gpuinar.inference.diagnostics import Diagnostics
from gpuinar.results.plots import canvas
from gpuinar.results.record import Record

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
    ax.vlines(
        np.arange(1, len(checks.autocorrelation) + 1), 0, checks.autocorrelation, canvas.MODEL, linewidth=2
    )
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
    ax.bar(
        np.arange(bins) / bins,
        checks.pit,
        1 / bins,
        align="edge",
        color=canvas.MODEL,
        alpha=0.6,
        edgecolor="white",
    )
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

    >>> import gpuinar
    >>> len(gpuinar.plot.diagnostics(gpuinar.fit(gpuinar.example("coal"))))
    4
    """
    canvas.check_result(result)
    names = canvas.chosen("panels", panels, list(_PANELS))
    checks = result.diagnostics(lags=lags, bins=bins)
    axes, returned = canvas.panels(ax, len(names), 2, (5.0, 3.0))
    for name, panel in zip(names, axes, strict=True):
        _PANELS[name](panel, result, checks)
    return returned


def convergence(result: Record, *, ax: canvas.Axes | None = None) -> canvas.Axes:
    """The best MDL by round, or each island's by generation, as its distance above the best in the end.

    >>> import gpuinar
    >>> gpuinar.plot.convergence(gpuinar.fit(gpuinar.example("coal"))).get_xlabel()
    'Round'
    """
    canvas.check_result(result)
    best, islands = result.search.history, result.search.island_history
    if not len(best):
        raise OptionError(
            "This result comes from no genetic algorithm or rounds. Fit with method='ga' or 'hybrid'."
        )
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
    """The MDL against the number of changes, for the results of ``gpuinar.path``.

    >>> import gpuinar
    >>> gpuinar.plot.path(gpuinar.path(gpuinar.example("coal"), max_changes=2)).get_xlabel()
    'Number of changes'
    """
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
