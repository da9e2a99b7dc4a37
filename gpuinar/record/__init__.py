"""What a result holds. Reports and storage read this, and know nothing of ``Result``."""

from gpuinar.record.parts import SearchReport, Segment
from gpuinar.record.whole import Record

__all__ = ["Record", "SearchReport", "Segment"]
