"""The arguments of several series as those of one launch."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from gpuinar.engine.devices import Devices


def dealt(trees: Sequence[Any], size: int, devices: Devices) -> tuple[Any, np.ndarray]:
    """Like pytrees stacked with room for ``size`` on each device, and the place of each in the stack.

    They are dealt out like cards, and spare places hold zeros.
    """
    index = np.arange(len(trees))
    places = index % len(devices) * size + index // len(devices)

    def stacked(*leaves: np.ndarray) -> np.ndarray:
        stack = np.zeros((size * len(devices), *leaves[0].shape), leaves[0].dtype)
        stack[places] = leaves
        return stack

    return jax.tree.map(stacked, *trees), places
