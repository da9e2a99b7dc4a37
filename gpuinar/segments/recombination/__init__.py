"""The default search's core: scan fitted segments as free models, and refit what nearly wins."""
