"""The options of a fit, checked once."""

from gpuinar.options.fitting import METHODS, Options, checked_segmentation
from gpuinar.options.genetic import GASettings

__all__ = ["METHODS", "GASettings", "Options", "checked_segmentation"]
