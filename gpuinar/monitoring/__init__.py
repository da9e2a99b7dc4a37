"""Monitoring: each new period is judged on those before it, for a burst or a lasting shift."""

from gpuinar.monitoring.results import Monitoring
from gpuinar.monitoring.verbs import monitor, monitor_many
from gpuinar.monitoring.watchlist import Watchlist

__all__ = ["Monitoring", "Watchlist", "monitor", "monitor_many"]
