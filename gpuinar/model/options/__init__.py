"""The options of a fit, declared and checked once. Nothing here imports JAX."""

from gpuinar.model.options.fitting import METHODS, Options, checked_segmentation, options_of, takes_options
from gpuinar.model.options.genetic import GASettings

__all__ = ["METHODS", "GASettings", "Options", "checked_segmentation", "options_of", "takes_options"]
