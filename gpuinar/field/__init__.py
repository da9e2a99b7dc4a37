"""The field model: shared terms, variance, spikes, and whether only the level changes."""
