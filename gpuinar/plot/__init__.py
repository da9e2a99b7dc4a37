"""Plots of results and studies. Each takes ``ax=`` and returns the axes. They need the ``plot`` extra."""

from gpuinar.plot.fits import forecast, series

__all__ = ["forecast", "series"]
