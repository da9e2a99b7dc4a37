"""What the verbs return. Released pickles name these classes as members of this package."""

from gpuinar.record import SearchReport, Segment
from gpuinar.result.single import Failure, Result, load

__all__ = ["Failure", "Result", "SearchReport", "Segment", "load"]
