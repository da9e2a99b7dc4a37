"""Where the data would put a change if a segment could be shorter than the minimum span."""

from collections.abc import Iterable

import numpy as np

from gpuinar.inference.fitted import FittedModel
from gpuinar.model.criterion import GAMMA_FLOOR
from gpuinar.model.series import half_deviances

# A forbidden place must gain this many dispersions in half-deviance: one parameter's worth, and then some.
CLEAR_GAIN = 1.5


def is_cramped(lengths: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """Whether each segment is so short that its span may have placed its ends."""
    return lengths < 2 * spans


def beyond_span(model: FittedModel, segment: int, neighbour: int, span: int) -> np.ndarray:
    """The rise in half-deviance as a neighbour takes over all but 1, 2, ..., ``span`` rows of a segment.

    The rows that are left keep the segment's means, or take a constant rate if that suits them better.
    """
    series, (start, stop) = model.series, model.bounds[segment : segment + 2]
    # From the far end of the segment towards the neighbour.
    inwards = slice(None, None, 1 if neighbour > segment else -1)
    counts, scale, own = (v[start:stop][inwards] for v in (series.response, series.scale, model.means))
    losses = half_deviances(counts, own, series.kappa)
    taken = half_deviances(counts, model.means_under(neighbour, start, stop)[inwards], series.kappa) - losses
    counts, scale = counts[:span], scale[:span]
    rates = np.maximum(counts.cumsum() / scale.cumsum(), GAMMA_FLOOR)
    level = half_deviances(counts[None], rates[:, None] * scale[None], series.kappa) - losses[None, :span]
    return taken.sum() - taken[:span].cumsum() + np.minimum(level.cumsum(axis=1).diagonal(), 0)


def pinned_changes(model: FittedModel, cramped: Iterable[int]) -> tuple[int, ...]:
    """The changes of these segments that would clearly do better at a place that the minimum span forbids."""
    pinned = set()
    for segment in cramped:
        for neighbour in (segment - 1, segment + 1):
            if 0 <= neighbour <= model.n_changes and model.steps[min(segment, neighbour)]:
                rises = beyond_span(model, segment, neighbour, model.spans[segment])
                if rises[:-1].min() < min(rises[-1], 0) - CLEAR_GAIN * model.dispersions[neighbour]:
                    pinned.add(min(segment, neighbour))
    return tuple(sorted(pinned))
