"""The changes that several series share."""

from gpuinar.panels.together import Together
from gpuinar.panels.verb import fit_together

__all__ = ["Together", "fit_together"]
