"""Searches in which a segment may be INGARCH, built on the searches for GINAR segments."""
