"""The impact of an event on a known date: what was counted after it, against what would have been."""

from gpuinar.interventions.results import Impact
from gpuinar.interventions.verb import impact

__all__ = ["Impact", "impact"]
