"""The island genetic algorithm with annealing, alone ("ga") or with recombination ("hybrid")."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from gpuinar.engine.requests import Call, Task
from gpuinar.ga_settings import GASettings
from gpuinar.model.criterion import Criterion
from gpuinar.model.table import WIDTH, size_class
from gpuinar.progress import Progress
from gpuinar.search.genetic import islands
from gpuinar.search.genetic.annealing import Autocovariances
from gpuinar.search.genetic.chromosome import Chromosome, Rules
from gpuinar.search.genetic.islands import Population, State
from gpuinar.search.genetic.operators import Rates
from gpuinar.search.genetic.population import (
    best_of,
    from_segmentations,
    score_population,
    segments_of,
    widen,
)
from gpuinar.search.outcome import IMPROVEMENT, Outcome, Segmentation
from gpuinar.search.pool import SegmentPool
from gpuinar.search.recombination.recombiner import Recombiner

_FIRST_CAPACITY = 128


def rules_for(criterion: Criterion) -> Rules:
    """The operators' view of a criterion."""
    values: Any = (criterion.n, criterion.spans, criterion.min_order, criterion.max_order)
    return Rules(*map(np.asarray, values))  # type: ignore[arg-type]


def rates_for(settings: GASettings, n: int) -> Rates:
    """The operators' probabilities for a series of ``n`` observations."""
    values: Any = (
        10 / n if settings.change_probability is None else settings.change_probability,
        (n - 10) / n if settings.crossover_probability is None else settings.crossover_probability,
        settings.uniform_probability,
        settings.keep_probability,
        settings.clear_probability,
        settings.keep_first_probability,
    )
    return Rates(*values)


class Evolution:
    """One run of the island model. ``settings`` must have every size filled in."""

    best: Segmentation
    _state: State

    def __init__(
        self,
        pool: SegmentPool,
        criterion: Criterion,
        settings: Any,
        autocovariances: Autocovariances | None,
        seed: Sequence[int],
    ) -> None:
        self._pool, self._criterion, self._settings = pool, criterion, settings
        self._autocovariances = autocovariances
        self._seeds = np.random.default_rng(seed)
        self._rules, self._rates = rules_for(criterion), rates_for(settings, criterion.n)
        self._capacity = size_class((criterion.n_changes or 0) + 1, _FIRST_CAPACITY, 4)
        self._shape = (settings.islands, settings.population)
        self._migrants = 0
        self._island_history: list[np.ndarray] = []
        self._annealing_wins = 0

    def _seed(self) -> np.ndarray:
        return self._seeds.integers(2**32, size=2, dtype=np.uint32)

    def _uncapped(self, kernel: Callable[..., Any], arguments: Callable[[], tuple]) -> Task[tuple]:
        """Run a kernel that writes chromosomes; after an overflow, widen them and repeat the same draws."""
        seed = self._seed()
        while True:
            call = Call(kernel, (seed, *arguments(), self._criterion.n_changes, self._rates, self._rules))
            *output, overflowed = yield call
            if not overflowed:
                return tuple(output)
            self._capacity *= 4

    def _widened(self, population: Population) -> Population:
        return population._replace(chromosomes=widen(population.chromosomes, self._capacity, self._criterion))

    def _as_population(self, members: Sequence[Segmentation], shape: tuple[int, ...]) -> Population:
        self._capacity = size_class(max(len(member.orders) for member in members), self._capacity, 4)
        distinct = from_segmentations(members, self._capacity, self._criterion)
        # Dealt out like cards, so that the islands start from different members.
        dealt = np.arange(np.prod(shape)).reshape(shape[::-1]).T % len(members)
        return jax.tree.map(lambda field: field[dealt], distinct)

    def begin(self, members: Sequence[Segmentation] = ()) -> Task[None]:
        """Start from these segmentations, or from random ones."""
        if members:
            population = self._as_population(members, self._shape)
        else:
            sizes = lambda: (np.empty((0, *self._shape, self._capacity)),)  # noqa: E731
            (chromosomes,) = yield from self._uncapped(islands.initialise, sizes)
            population = yield from score_population(self._pool, self._criterion, chromosomes)
        self.best = best_of(population, self._criterion.n)
        self._record(State(population, population, self._no_neighbours(population)))

    def _no_neighbours(self, population: Population) -> Population:
        pair = jax.tree.map(lambda field: field[:, :2], population)
        return pair._replace(mdl=np.full(pair.mdl.shape, np.inf))

    def _record(self, state: State) -> None:
        self._state = state
        self._island_history.append(np.min([part.mdl.min(axis=1) for part in state], axis=0))
        for part in state[1:]:
            if part.mdl.min() < self.best.objective:
                self.best = best_of(part, self._criterion.n)

    def generation(self) -> Task[None]:
        """Breed, score and anneal one generation on every island."""
        every_gene = self._settings.mutation == "genes"
        arguments = lambda: (State(*map(self._widened, self._state)), self._migrants, every_gene)  # noqa: E731
        parents, chromosomes = yield from self._uncapped(islands.step, arguments)
        children = yield from score_population(self._pool, self._criterion, chromosomes)
        self._record(State(parents, children, (yield from self._anneal(children))))
        self._migrants = 0

    def _anneal(self, children: Population) -> Task[Population]:
        if self._autocovariances is None:
            return self._no_neighbours(children)
        place = np.arange(len(children.mdl)), children.mdl.argmin(axis=1)
        best = Chromosome(*(field[place] for field in children.chromosomes))
        autocovariances = np.zeros((*best.valid.shape, WIDTH))
        autocovariances[best.valid] = self._autocovariances(*segments_of(best, self._criterion.n)[:2])
        settings = (self._settings.max_shift, self._settings.order_threshold, self._rules)
        last = self._settings.order_rule == "last"
        chromosomes = yield Call(islands.anneal, (self._seed(), best, autocovariances, *settings, last))
        neighbours = yield from score_population(self._pool, self._criterion, chromosomes)
        self._annealing_wins += int(np.sum(neighbours.mdl.min(axis=1) < children.mdl[place] - IMPROVEMENT))
        return neighbours

    def adopt(self, segmentation: Segmentation) -> None:
        """Put a better segmentation, found by other means, in place of the first island's worst child."""
        newcomer = self._as_population([segmentation], (1,))
        children = jax.tree.map(np.array, self._widened(self._state.children))
        worst = children.mdl[0].argmax()
        for field, value in zip(jax.tree.leaves(children), jax.tree.leaves(newcomer), strict=True):
            field[0, worst] = value[0]
        self._island_history.pop()
        self._record(self._state._replace(children=children))

    def run(self, progress: Progress, recombiner: Recombiner | None = None) -> Task[Outcome]:
        """Evolve until the stopping rule holds, recombining before each migration if asked to."""
        settings, stalled = self._settings, 0
        reason = f"completed {_migrations(settings.max_migrations)}"
        for _ in range(settings.max_migrations):
            before = self.best.objective
            for _ in range(settings.migration_interval):
                yield from self.generation()
                progress.advance()
            if recombiner is not None:
                yield from recombiner.resume(self.best)
                if recombiner.best.objective < self.best.objective:
                    self.adopt(recombiner.best)
            self._migrants = settings.migrants if settings.islands > 1 else 0
            stalled = 0 if self.best.objective < before - IMPROVEMENT else stalled + 1
            if stalled == settings.patience:
                reason = f"settled: the best MDL held for {_migrations(settings.patience)}"
                break
        by_island = np.array(self._island_history)
        return Outcome(self.best, reason, by_island.min(axis=1), by_island, self._annealing_wins)


def _migrations(count: int) -> str:
    return f"{count} migration{'s' * (count != 1)}"
