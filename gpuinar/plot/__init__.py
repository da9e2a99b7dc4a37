"""Plots of results and studies. Each takes ``ax=`` and returns the axes. They need the ``plot`` extra."""

from gpuinar.plot.alarms import monitor
from gpuinar.plot.checks import diagnostics
from gpuinar.plot.events import impact
from gpuinar.plot.fits import forecast, series
from gpuinar.plot.panel import overview
from gpuinar.plot.searches import convergence, path
from gpuinar.plot.studies import boxplots, qq, sample_paths

__all__ = [
    "boxplots",
    "convergence",
    "diagnostics",
    "forecast",
    "impact",
    "monitor",
    "overview",
    "path",
    "qq",
    "sample_paths",
    "series",
]
