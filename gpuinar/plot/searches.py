"""How a search converged, and what each further change gains."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from gpuinar.common.errors import OptionError
from gpuinar.common.wording import plural
from gpuinar.plot.canvas import (
    CHANGE,
    DATA,
    MODEL,
    NARROW,
    check_result,
    legend_above,
    one_axes,
    title,
    whole_ticks,
)
from gpuinar.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def convergence(result: Result, *, ax: "Axes | None" = None) -> "Axes":
    """The best MDL by round, or each island's by generation, as its distance above the best in the end.

    >>> import gpuinar
    >>> gpuinar.plot.convergence(gpuinar.fit(gpuinar.example("coal"))).get_xlabel()
    'Round'
    """
    check_result(result)
    best, islands = result.search.history, result.search.island_history
    if not len(best):
        raise OptionError(
            "This result comes from no genetic algorithm or rounds. Fit with method='ga' or 'hybrid'."
        )
    ax, floor = one_axes(ax, NARROW), best.min()
    lines = ax.plot(islands - floor, color=DATA, linewidth=0.7, alpha=0.7)
    is_genetic = result.options.method == "ga" or result.options.ga is not None or len(lines) > 1
    if is_genetic:
        lines[0].set_label("each island")
    ax.plot(best - floor, color=MODEL, linewidth=2, marker="o" * (len(best) <= 10), label="best")
    # The first generation is often a hundred times farther off than the gaps that matter at the end.
    worst = max(1, np.nanmax(islands) - floor)
    if worst > 10:
        ax.set_yscale("symlog", linthresh=1, linscale=0.5)
    ax.set_ylim(-0.05, worst * (2 if worst > 10 else 1.15))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.set(xlabel="Generation" if is_genetic else "Round", ylabel=f"MDL above {floor:.2f}")
    whole_ticks(ax.xaxis)
    title(ax, "convergence of the search", result.name)
    legend_above(ax)
    return ax


def path(results: Iterable[Result], *, ax: "Axes | None" = None) -> "Axes":
    """The MDL against the number of changes, for the results of ``gpuinar.path``.

    >>> import gpuinar
    >>> gpuinar.plot.path(gpuinar.path(gpuinar.example("coal"), max_changes=2)).get_xlabel()
    'Number of changes'
    """
    ordered = _comparable(results)
    changes, mdl = np.transpose([(len(result.change_points), result.mdl) for result in ordered])
    ax, best = one_axes(ax, NARROW), mdl.argmin()
    ax.plot(changes, mdl, "o-", color=MODEL)
    ax.plot(changes[best], mdl[best], "o", color=CHANGE, markersize=9, label="lowest")
    ax.set(xlabel="Number of changes", ylabel=f"MDL at dispersion {ordered[0].dispersion:.3g}")
    ax.ticklabel_format(axis="y", useOffset=False, style="plain")
    whole_ticks(ax.xaxis)
    title(ax, f"the MDL is lowest with {plural(int(changes[best]), 'change')}", ordered[0].name)
    return ax


def _comparable(results: Iterable[Result]) -> list[Result]:
    given = list(results) if isinstance(results, Iterable) else []
    if not given or not all(isinstance(result, Result) for result in given):
        raise OptionError("This plot takes the results of gpuinar.path(counts).")
    first = given[0]
    for result in given:
        if result.dispersion != first.dispersion or not np.array_equal(result.counts, first.counts, True):
            raise OptionError("MDLs compare only for one series at one dispersion. Use gpuinar.path(counts).")
    return sorted(given, key=lambda result: len(result.segments))
