"""Monitoring: each new period is judged on those before it, for a burst or a lasting shift."""

from gpuinar.questions.monitor.answer import Monitoring
from gpuinar.questions.monitor.verbs import monitor, monitor_many
from gpuinar.questions.monitor.watchlist import Watchlist

__all__ = ["Monitoring", "Watchlist", "monitor", "monitor_many"]
