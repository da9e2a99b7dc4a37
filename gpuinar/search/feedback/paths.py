"""The cheapest way to cover a series with stretches of known cost."""

from itertools import pairwise

import numpy as np

from gpuinar.model.criterion import Criterion
from gpuinar.search.feedback.stretches import Stretch

Bounds = tuple[int, ...]


def objective(criterion: Criterion, costs: dict[Stretch, float], bounds: Bounds) -> float:
    """The objective of a segmentation, all of whose stretches have a cost."""
    return sum(costs[stretch] for stretch in pairwise(bounds)) + float(
        criterion.change_penalty(len(bounds) - 2)
    )


def cheapest(criterion: Criterion, costs: dict[Stretch, float], known: list[Bounds]) -> Bounds:
    """The best segmentation made of these stretches. It is no worse than any of ``known``, which win ties."""
    points, ends = np.unique(list(costs), return_inverse=True)
    (start, stop), weights = ends.reshape(-1, 2).T, np.array(list(costs.values()))
    if criterion.n_changes is not None:
        paths = [_path_of(criterion.n_changes + 1, start, stop, weights)]
    else:
        # log m is no sum over stretches, but near the best number of changes it is nearly one.
        changes = len(_shortest_path(start, stop, weights)) - 2
        slopes = np.diff(criterion.change_penalty(np.arange(changes - 2, changes + 2)))
        paths = [_shortest_path(start, stop, weights + slope) for slope in np.unique(slopes)]
    found = [tuple(points[path].tolist()) for path in paths]
    return min(known + found, key=lambda bounds: objective(criterion, costs, bounds))


def _shortest_path(start: np.ndarray, stop: np.ndarray, weights: np.ndarray) -> list[int]:
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import dijkstra

    path = [int(stop.max())]
    graph = csr_array((weights, (start.astype(np.int32), stop.astype(np.int32))), shape=(path[0] + 1,) * 2)
    before = dijkstra(graph, indices=0, return_predecessors=True)[1]
    while path[-1]:
        path.append(before[path[-1]])
    return path[::-1]


def _path_of(segments: int, start: np.ndarray, stop: np.ndarray, weights: np.ndarray) -> list[int]:
    path = [int(stop.max())]
    least = np.full((segments + 1, path[0] + 1), np.inf)
    least[0, 0] = 0
    for count in range(segments):
        np.minimum.at(least[count + 1], stop, least[count, start] + weights)
    for count in reversed(range(segments)):
        arriving = np.flatnonzero(stop == path[-1])
        path.append(start[arriving[np.argmin(least[count, start[arriving]] + weights[arriving])]])
    return path[::-1]
