"""The periodogram, which both the search for seasons and the checks of a fit read."""

import numpy as np


def periodogram(values: np.ndarray, size: int) -> np.ndarray:
    parts = np.fft.rfft(values, size).view(float)
    parts *= parts
    return parts[..., ::2] + parts[..., 1::2]
