"""Monitoring: each new period is judged on those before it, for a burst or a lasting shift."""
