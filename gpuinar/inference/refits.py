"""Further fits of stretches of a fitted series, with or without feedback."""

import numpy as np

from gpuinar.engine.requests import FitRequest, Fits, Task
from gpuinar.engine.runner import Engine
from gpuinar.inference.fitted import FittedModel
from gpuinar.model.table import WIDTH


def fitted(start: np.ndarray, stop: np.ndarray, orders: np.ndarray) -> Task[Fits]:
    """The task that fits these segments."""
    return (yield FitRequest(start, stop, orders))


class Refitter:
    """Serves one batch of fits after another. Only the series without feedback stays on the device."""

    def __init__(self, model: FittedModel) -> None:
        self._model = model
        self._engine: Engine | None = None

    def fit(self, start: np.ndarray, stop: np.ndarray, orders: np.ndarray, betas: np.ndarray) -> Fits:
        """The fits of these segments, each at its given beta."""
        fits = Fits(np.empty(len(start)), np.empty((len(start), WIDTH)), np.empty(len(start), bool))
        for beta in np.unique(betas):
            chosen = betas == beta
            task = fitted(start[chosen], stop[chosen], orders[chosen])
            if beta:
                part = self._model.run(task, beta)
            else:
                self._engine = self._engine or self._model.engine()
                (part,) = self._engine.run([task])
            for whole, values in zip(fits, part, strict=True):
                whole[chosen] = values
        return fits
