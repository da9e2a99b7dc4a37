from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from reference import inar
from watching import watching

from gpuinar import GASettings
from gpuinar.common.hardware import ACCELERATOR, CPU
from gpuinar.common.progress import Progress
from gpuinar.model.options import Options
from gpuinar.model.series import CountSeries
from gpuinar.segments.genetic import method
from gpuinar.segments.genetic import method as layout
from gpuinar.segments.genetic import method as plans
from gpuinar.segments.genetic import method as runs
from gpuinar.segments.problem import Problem, Segmentation, criterion_for


def problem(seed, length=130):
    counts = inar(np.random.default_rng(seed), (length, [0.5], 0.5), (length + seed, [0.2, 0.5], 2))
    criterion = replace(criterion_for(len(counts), Options()), dispersion=1 + seed / 10)
    previous = Segmentation(np.array([0, length, len(counts)]), np.array([1, 2]), np.nan)
    return Problem(CountSeries(counts.astype(float)), criterion, None if seed % 2 else previous)


def search(problems, progress=None, **settings):
    ga = GASettings(**{"islands": 4, "population": 8, "migrants": 1, "patience": 2} | settings)
    return method.search(problems, Options(method="ga", ga=ga), progress or Progress())


def assert_same(found, expected, rounding=0.0):
    for one, other in zip(found, expected, strict=True):
        assert one.outcome.best.same_as(other.outcome.best)
        assert one.outcome.stop_reason == other.outcome.stop_reason
        assert one.outcome.annealing_wins == other.outcome.annealing_wins
        np.testing.assert_allclose(one.outcome.island_history, other.outcome.island_history, rtol=rounding)


def rooms(launches, kernel):
    """The runs that each launch of a kernel had room for."""
    own = [program for program in launches if getattr(program.kernel, "func", None) is kernel]
    return [program.shapes[0].tally.status.shape[0] for program in own]


@pytest.fixture
def one_core(monkeypatch):
    monkeypatch.setattr(layout, "cores", lambda: 1)


def test_the_host_does_as_much_for_eight_series_as_for_one(one_core, launches):
    def events(count):
        seen = []
        with watching(lambda event: seen.append(event.kind)):
            search([problem(0)] * count, max_migrations=3, patience=5)
        return Counter(seen)

    alone = events(1)
    assert len(rooms(launches, runs.evolve_all)) == 1 + 3
    assert events(8) == alone


def test_runs_that_end_at_different_times_do_not_depend_on_their_batch():
    problems = [problem(seed) for seed in range(10)]
    together, alone = search(problems), [search([one])[0] for one in problems]
    assert len({len(solution.outcome.history) for solution in together}) > 1
    assert_same(together, alone)
    assert [solution.effort for solution in together] == [solution.effort for solution in alone]


def test_only_the_runs_that_overflow_are_widened_and_no_answer_changes(one_core, monkeypatch, launches):
    problems = [problem(0, 250), problem(1, 30), problem(2, 250)]
    settings = {"mutation": "genes", "crossover_probability": 0.5, "change_probability": 0.001, "patience": 1}
    roomy = search(problems, **settings)
    monkeypatch.setattr(plans, "first_capacity", lambda *_: 8)
    tight = search(problems, **settings)
    assert len(rooms(launches, runs.resume)) == 1
    assert_same(tight, roomy)
    assert [new.effort[1] > old.effort[1] for new, old in zip(tight, roomy, strict=True)] == [
        True,
        False,
        True,
    ]


def test_an_accelerator_gives_the_answers_of_a_cpu_and_drops_the_runs_that_have_ended(
    as_accelerator, launches
):
    problems = [problem(seed) for seed in range(4)]
    in_turn = search(problems)
    launches.clear()
    as_accelerator(lanes=2)
    assert_same(search(problems), in_turn, rounding=1e-9)
    *_, others, longest = sorted((len(solution.outcome.history) - 1) // 5 for solution in in_turn)
    assert others < longest
    assert rooms(launches, runs.evolve_all) == [8] * (1 + others) + [1] * (longest - others)


def test_sharing_the_islands_among_cores_changes_no_answer(monkeypatch, launches):
    problems = [problem(0), problem(1)]
    whole = search(problems)
    monkeypatch.setattr(layout, "cores", lambda: 2)
    monkeypatch.setattr(layout, "_SMALLEST_PART", 16)
    assert_same(search(problems), whole, rounding=1e-14)
    assert {
        program.kernel.keywords["ring"].parts for program in launches if rooms([program], runs.evolve_all)
    } == {1, 2}


@pytest.mark.parametrize("hardware", [CPU, ACCELERATOR])
@pytest.mark.parametrize(
    ("population", "rows", "capacity"), [(8, 2048, 32), (40, 32768, 32), (2500, 2048, 512)]
)
def test_groups_hold_every_run_once_within_their_memory(hardware, population, rows, capacity):
    dealt = layout.Layout(runs.Ring(40, population, 1), hardware, 3).deal(range(1000), rows, capacity)
    assert sorted(np.concatenate([members for members, _ in dealt])) == list(range(1000))
    for members, room in dealt:
        assert 0 < len(members) <= room
        assert room == 1 or room * 40 * population * capacity <= hardware.ga_cells


def test_progress_counts_generations_and_an_interrupt_ends_the_launches(launches):
    class Counting(Progress):
        done, most = 0, np.inf

        def advance(self, steps=1):
            self.done += steps
            if self.done > self.most:
                launches.clear()
                raise KeyboardInterrupt

    problems, progress = [problem(seed) for seed in range(3)], Counting()
    solutions = search(problems, progress)
    assert progress.done == sum(len(solution.outcome.history) - 1 for solution in solutions)
    progress.most = progress.done
    with pytest.raises(KeyboardInterrupt):
        search(problems, progress)
    assert not launches
