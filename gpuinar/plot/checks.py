"""The diagnostics of a fit."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from gpuinar.inference.diagnostics import Diagnostics
from gpuinar.plot import canvas
from gpuinar.plot.canvas import CHANGE, DATA, MODEL
from gpuinar.plot.timeline import mark_changes, time_axis, trace
from gpuinar.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_REFERENCE: dict[str, Any] = {"color": "0.3", "linewidth": 0.8, "linestyle": "--"}


def _residuals(ax: "Axes", result: Result, found: Diagnostics) -> None:
    x = time_axis(ax, result)
    trace(ax, x, found.residuals, color=DATA, linewidth=0.7)
    mark_changes(ax, x[list(result.change_points)])
    ax.axhline(0, **_REFERENCE)
    canvas.title(ax, "Pearson residuals", result.name)


def _autocorrelation(ax: "Axes", result: Result, found: Diagnostics) -> None:
    band = 1.96 / np.sqrt(result.n)
    ax.axhspan(-band, band, color=MODEL, alpha=0.12, linewidth=0)
    ax.vlines(np.arange(1, len(found.autocorrelation) + 1), 0, found.autocorrelation, MODEL, linewidth=2)
    ax.axhline(0, color="0.3", linewidth=0.8)
    ax.set_xlabel("Lag")
    canvas.whole_ticks(ax.xaxis)
    p = "< 0.001" if found.ljung_box_p < 0.001 else f"= {found.ljung_box_p:.2g}"
    canvas.title(ax, f"Autocorrelation: Ljung-Box p {p}")


def _dispersion(ax: "Axes", result: Result, found: Diagnostics) -> None:
    edges = time_axis(ax, result)[[0, *result.change_points, -1]]
    ax.hlines(found.dispersions, edges[:-1], edges[1:], MODEL, linewidth=2, label="segment")
    ax.axhline(result.dispersion, color=CHANGE, linewidth=1, label="in the MDL")
    if not result.kappa:
        ax.axhline(1, label="Poisson", **_REFERENCE)
    ax.set_ylim(0, 1.1 * max(1, result.dispersion, found.dispersions.max()))
    canvas.title(ax, "Dispersion")
    canvas.legend_above(ax)


def _pit(ax: "Axes", result: Result, found: Diagnostics) -> None:
    bins = len(found.pit)
    ax.bar(
        np.arange(bins) / bins, found.pit, 1 / bins, align="edge", color=MODEL, alpha=0.6, edgecolor="white"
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
    result: Result,
    panels: str | Sequence[str] = tuple(_PANELS),
    *,
    lags: int | None = None,
    bins: int = 10,
    ax: Any = None,
) -> Any:
    """``result.diagnostics()`` in the panels "residuals", "autocorrelation", "dispersion" and "pit".

    ``ax`` is one Axes for each panel, or a single one to divide.

    >>> import gpuinar
    >>> len(gpuinar.plot.diagnostics(gpuinar.fit(gpuinar.example("coal"))))
    4
    """
    canvas.check_result(result)
    names, found = canvas.chosen("panels", panels, list(_PANELS)), result.diagnostics(lags=lags, bins=bins)
    axes, returned = canvas.panels(ax, len(names), 2, (5.0, 3.0))
    for name, panel in zip(names, axes, strict=True):
        _PANELS[name](panel, result, found)
    return returned
