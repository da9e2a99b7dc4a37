"""The evidence for each change: what the MDL would lose without it."""

import numpy as np

from gpuinar.engine.requests import Task
from gpuinar.inference.fitted import FittedModel
from gpuinar.search.orders import least_costs
from gpuinar.search.pool import SegmentPool


def evidence(model: FittedModel) -> tuple[float, ...]:
    """The rise in MDL when each change alone is removed, with the merged segment at its best order."""
    return tuple(model.run(_rises(model)).tolist()) if model.n_changes else ()


def _rises(model: FittedModel) -> Task[np.ndarray]:
    criterion, bounds, pool = model.criterion, model.bounds, SegmentPool(model.series.n)
    kept = pool.cost(criterion, (yield from pool.fit(bounds[:-1], bounds[1:], model.orders)))
    merged = yield from least_costs(pool, criterion, bounds[:-2], bounds[2:])
    saved = criterion.change_penalty(model.n_changes) - criterion.change_penalty(model.n_changes - 1)
    return merged - kept[:-1] - kept[1:] - saved
