"""The periodogram, which both the search for seasons and the checks of a fit read."""

import numpy as np


def periodogram(values: np.ndarray, size: int) -> np.ndarray:
    """The squared modulus of the transform along the last axis, after padding it with zeros to ``size``."""
    parts = np.fft.rfft(values, size).view(float)
    parts *= parts
    return parts[..., ::2] + parts[..., 1::2]
