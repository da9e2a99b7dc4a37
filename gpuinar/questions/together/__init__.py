"""The changes that several series share."""

from gpuinar.questions.together.answer import Together
from gpuinar.questions.together.verb import fit_together

__all__ = ["Together", "fit_together"]
