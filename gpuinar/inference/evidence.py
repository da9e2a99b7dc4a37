"""The evidence for each change: what the MDL would lose without it."""

import numpy as np

from gpuinar.engine.requests import Task
from gpuinar.inference.fitted import FittedModel
from gpuinar.search.orders import choose_orders
from gpuinar.search.pool import SegmentPool


def evidence(model: FittedModel) -> tuple[float, ...]:
    """The rise in MDL when each change alone is removed, with the merged segment at its best order."""
    return tuple(model.run(_rises(model)).tolist()) if len(model.segments) > 1 else ()


def _rises(model: FittedModel) -> Task[np.ndarray]:
    criterion, bounds, changes = model.criterion, model.bounds, len(model.segments) - 1
    pool = SegmentPool(model.series.n)
    kept = pool.cost(criterion, (yield from pool.fit(bounds[:-1], bounds[1:], model.orders)))
    # The quick pass finds a good order, whose cost then rules out many others without a fit.
    yield from choose_orders(pool, criterion, bounds[:-2], bounds[2:], quick=True)
    merged = pool.cost(criterion, (yield from choose_orders(pool, criterion, bounds[:-2], bounds[2:])))
    saved = criterion.change_penalty(changes) - criterion.change_penalty(changes - 1)
    return merged - kept[:-1] - kept[1:] - saved
