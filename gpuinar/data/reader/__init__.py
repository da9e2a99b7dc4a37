"""Reads counts from files in four steps: sources, tables, times, values."""
