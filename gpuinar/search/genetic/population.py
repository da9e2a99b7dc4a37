"""Populations on the host: scoring them through the pool, and moving between them and segmentations."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuinar.engine.requests import Task
from gpuinar.model.criterion import Criterion
from gpuinar.search.genetic.chromosome import Chromosome
from gpuinar.search.genetic.islands import Population
from gpuinar.search.outcome import Segmentation
from gpuinar.search.pool import SegmentPool


def segments_of(chromosomes: Chromosome, n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The start, stop and order of every valid segment, chromosome after chromosome."""
    starts, orders, valid = map(np.asarray, chromosomes)
    start = starts[valid]
    following = np.append(start[1:], 0)
    return start, np.where(following == 0, n, following), orders[valid]


def score_population(pool: SegmentPool, criterion: Criterion, chromosomes: Chromosome) -> Task[Population]:
    """The objective of every chromosome. Segments repeat heavily, and each is fitted once."""
    start, stop, order = segments_of(chromosomes, criterion.n)
    ids = yield from pool.fit(start, stop, order)
    counts = np.asarray(chromosomes.valid).sum(axis=-1)
    sums = np.add.reduceat(pool.cost(criterion, ids), np.flatnonzero(start == 0))
    return Population(chromosomes, sums.reshape(counts.shape) + criterion.change_penalty(counts - 1))


def best_of(population: Population, n: int) -> Segmentation:
    """The best segmentation in a population."""
    place = np.unravel_index(np.argmin(population.mdl), population.mdl.shape)
    starts, orders, valid = (np.asarray(field[place]) for field in population.chromosomes)
    return Segmentation(np.append(starts[valid], n), orders[valid], float(population.mdl[place]))


def widen(chromosomes: Chromosome, capacity: int, criterion: Criterion) -> Chromosome:
    """The same chromosomes with more padding."""
    extra = capacity - chromosomes.starts.shape[-1]
    if extra == 0:
        return chromosomes
    widths = [(0, 0)] * (chromosomes.starts.ndim - 1) + [(0, extra)]
    fillers = (criterion.n, criterion.min_order, False)
    fields: Any = [
        np.pad(field, widths, constant_values=f) for field, f in zip(chromosomes, fillers, strict=True)
    ]
    return Chromosome(*fields)


def from_segmentations(members: Sequence[Segmentation], capacity: int, criterion: Criterion) -> Population:
    """A population with one leading axis."""
    valid = np.arange(capacity) < np.array([len(member.orders) for member in members])[:, None]
    starts, orders = np.full(valid.shape, criterion.n), np.full(valid.shape, criterion.min_order)
    starts[valid] = np.concatenate([member.bounds[:-1] for member in members])
    orders[valid] = np.concatenate([member.orders for member in members])
    fields: Any = (starts, orders, valid, np.array([member.objective for member in members]))
    return Population(Chromosome(*fields[:3]), fields[3])
