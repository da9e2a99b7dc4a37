"""Adapters for other change-point libraries. Each module needs the extra of its own name."""
