"""Plots of results and studies. Each takes ``ax=`` and returns the axes. They need the ``plot`` extra."""

from gpuinar.questions.impact.answer import impact
from gpuinar.questions.monitor.answer import monitor
from gpuinar.questions.monitor.watchlist import watchlist
from gpuinar.questions.rollout.answer import plot as rollout
from gpuinar.results.overview import overview
from gpuinar.results.plots.series import convergence, diagnostics, forecast, path, series
from gpuinar.study.plots import boxplots, measure, qq, sample_paths
from gpuinar.study.power import plot as power

__all__ = [
    "boxplots",
    "convergence",
    "diagnostics",
    "forecast",
    "impact",
    "measure",
    "monitor",
    "overview",
    "path",
    "power",
    "qq",
    "rollout",
    "sample_paths",
    "series",
    "watchlist",
]
