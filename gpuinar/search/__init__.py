"""Searches for the segmentation of least MDL."""
