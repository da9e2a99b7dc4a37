"""Direct access to the batched fitter."""

import numpy as np

from gpuinar.model.counts import validate_counts
from gpuinar.model.series import CountSeries
from gpuinar.segments.fitter.host import Fitter


def fit_segments(counts, segments):
    """The ``Fits`` of ``(start, stop, order)`` triples."""
    return Fitter([CountSeries(validate_counts(counts))], None).fit(*np.array(segments).T)
