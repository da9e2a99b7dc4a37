"""What the verbs return. Released pickles name these classes as members of this package."""

from gpuinar.record import SearchReport, Segment
from gpuinar.result.overview import Overview
from gpuinar.result.single import Failure, Result, load

__all__ = ["Failure", "Overview", "Result", "SearchReport", "Segment", "load"]
