"""The flags that send work to other processes."""

from typing import Any


def add_worker_flags(parser: Any) -> None:
    """Add --workers and --scheduler, for ``gpuinar.clusters.opening.open_executor``."""
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--workers", type=int, metavar="N", help="fit in this many local processes")
    where.add_argument("--scheduler", metavar="ADDRESS", help="fit on this Dask scheduler's workers")
