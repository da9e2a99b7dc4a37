"""Direct access to the batched fitter."""

import numpy as np

from gpuinar.model.counts import validate_counts
from gpuinar.model.series import CountSeries
from gpuinar.segments.fitter.runner import Engine, FitRequest


def fit_segments(counts, segments):
    """The ``Fits`` of ``(start, stop, order)`` triples."""

    def task():
        return (yield FitRequest(*np.array(segments).T))

    return Engine([CountSeries(validate_counts(counts))]).run([task()])[0]
