"""The changes that several series share."""
