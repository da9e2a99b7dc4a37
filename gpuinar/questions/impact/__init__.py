"""The impact of an event on a known date: what was counted after it, against what would have been."""

from gpuinar.questions.impact.answer import Impact
from gpuinar.questions.impact.verb import impact

__all__ = ["Impact", "impact"]
