"""The paper's method: fits of GINAR segments, and searches for the segmentation of least MDL."""
