"""Stretches of a series that the host has had fitted, and the cheapest segmentation made of them."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gpuinar.model import CountSeries, Criterion, half_deviances

Stretch = tuple[int, int]
Bounds = tuple[int, ...]


class Form(NamedTuple):
    """A stretch, fitted at one order and beta."""

    cost: float
    order: int
    beta: float
    theta: np.ndarray  # (21,)
    deviance: float
    converged: bool


def running_costs(series: CountSeries, criterion: Criterion, stretch: Stretch, form: Form) -> np.ndarray:
    """The cost of the stretch's first 0, 1, 2 ... rows under a form, without its code length."""
    means = series.means(*stretch, form.theta[: form.order + 1], form.beta)
    losses = half_deviances(series.response[slice(*stretch)], means, series.kappa)
    return np.append(0, np.cumsum(losses)) / criterion.dispersion


def split_costs(
    series: CountSeries, criterion: Criterion, whole: Stretch, left: Form, right: Form
) -> tuple[np.ndarray, np.ndarray]:
    """The places for one change between two forms, and the cost of each, less a constant."""
    start, stop = whole
    rows = np.arange(criterion.shortest, stop - start - criterion.shortest + 1)
    costs = running_costs(series, criterion, whole, left) - running_costs(series, criterion, whole, right)
    lengths = criterion.penalty(rows, left.order) + criterion.penalty(stop - start - rows, right.order)
    return start + rows, costs[rows] + lengths


def objective(criterion: Criterion, costs: dict[Stretch, float], bounds: Bounds) -> float:
    of_changes = float(criterion.change_penalty(len(bounds) - 2))
    return sum(costs[stretch] for stretch in pairwise(bounds)) + of_changes


def cheapest(criterion: Criterion, costs: dict[Stretch, float], known: list[Bounds]) -> Bounds:
    """The best segmentation made of these stretches. It is no worse than any of ``known``, which win ties."""
    points, ends = np.unique(list(costs), return_inverse=True)
    start, stop = ends.reshape(-1, 2).T
    weights = np.array(list(costs.values()))
    if criterion.n_changes is not None:
        paths = [_path_of(criterion.n_changes + 1, start, stop, weights)]
    else:
        # log m is no sum over stretches, but near the best number of changes it is nearly one.
        changes = len(_shortest_path(start, stop, weights)) - 2
        slopes = np.diff(criterion.change_penalty(np.arange(changes - 2, changes + 2)))
        paths = [_shortest_path(start, stop, weights + slope) for slope in np.unique(slopes)]
    candidates = [tuple(points[path].tolist()) for path in paths]
    return min(known + candidates, key=lambda bounds: objective(criterion, costs, bounds))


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
