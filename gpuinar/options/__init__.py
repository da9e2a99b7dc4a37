"""The options of a fit, declared and checked once. Nothing here imports JAX."""

from gpuinar.options.fitting import METHODS, Options, checked_segmentation
from gpuinar.options.genetic import GASettings
from gpuinar.options.signatures import options_of, takes_options

__all__ = ["METHODS", "GASettings", "Options", "checked_segmentation", "options_of", "takes_options"]
