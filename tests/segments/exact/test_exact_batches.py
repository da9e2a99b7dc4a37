import numpy as np
import pytest
from reference import inar

import gpuinar
from gpuinar.common.hardware import CPU
from gpuinar.common.progress import Progress
from gpuinar.engine import devices
from gpuinar.engine.devices import select_devices
from gpuinar.engine.threads import cores
from gpuinar.model.options import Options
from gpuinar.model.series import CountSeries
from gpuinar.questions.fit import penqlik_many
from gpuinar.segments.exact import method as batches
from gpuinar.segments.exact.bounds import ExactRequest, ExactShape
from gpuinar.segments.problem import Problem, criterion_for
from gpuinar.study import run_study

pytestmark = pytest.mark.filterwarnings("ignore::gpuinar.GpuinarWarning")


def counts_of(seed, length=30):
    pieces = (length, [0.4], 1), (length + seed % 7, [0.2, 0.3], 4), (length, [0.1], 2)
    return inar(np.random.default_rng(seed), *pieces, negative_binomial=True).astype(float)


def problem_of(seed, length=30, kappa=0.0, **options):
    series = CountSeries(counts_of(seed, length), kappa=kappa)
    return Problem(series, criterion_for(series.n, Options(**{"max_order": 3, "dispersion": 0.5} | options)))


def searched(problems, most, progress=None):
    return batches.best_by_count(
        problems, list(map(ExactRequest, most)), select_devices(None), progress or Progress()
    )


def summary(found):
    return [(o.best.bounds.tolist(), o.best.orders.tolist(), o.proven_optimal) for o in found.outcomes]


def objectives(found):
    return [outcome.best.objective for outcome in found.outcomes]


def searches(launches):
    kernels = (getattr(program.kernel, "keywords", {}).get("kernel") for program in launches)
    return sum(kernel is not None and kernel.func is batches.search_blocks for kernel in kernels)


@pytest.mark.cpu
def test_launches_do_not_grow_with_the_series(launches):
    made = []
    for count in (cores(), 16 * cores()):
        launches.clear()
        results = penqlik_many([counts_of(seed) for seed in range(count)], penalty="log")
        made.append(searches(launches))
        assert {result.search.round_trips for result in results} == {2}
    assert made == [cores(), cores()]


def test_a_study_s_penqlik_fits_are_one_batch(launches, as_accelerator, tmp_path):
    as_accelerator(lanes=2)
    made = []
    for replicates in (5, 16):
        launches.clear()
        run_study("biinar1", 100, "penqlik-1", replicates=replicates, directory=tmp_path / str(replicates))
        made.append([program.kernel.func for program in launches])
    assert made[0] == made[1] and searches(launches) == 1


def test_a_result_does_not_depend_on_its_batch():
    problems = [problem_of(seed, 20 + 9 * seed, kappa=0.2 * (seed == 2)) for seed in range(5)]
    most = [None, 4, None, 2, None]
    for problem, own, batched in zip(problems, most, searched(problems, most), strict=True):
        (alone,) = searched([problem], [own])
        assert (summary(alone), objectives(alone)) == (summary(batched), objectives(batched))
        assert alone.effort == batched.effort


def test_an_accelerator_s_program_gives_the_same_answers_in_several_launches(as_accelerator):
    problems = [
        problem_of(seed, 12 + 7 * seed, kappa=0.2 * (seed == 2), min_order=seed % 2) for seed in range(6)
    ]
    most = [None, 4, None, 2, 7, None]
    in_turn = searched(problems, most)
    as_accelerator(lanes=2, exact_work=2**15)
    steps, progress = [], Progress()
    progress.advance = steps.append
    for one, other in zip(in_turn, searched(problems, most, progress), strict=True):
        assert summary(one) == summary(other) and objectives(one) == pytest.approx(
            objectives(other), abs=1e-5
        )
        assert other.effort[1] == len(steps) > 2
    assert sum(steps) == sum(problem.series.n // 10 for problem in problems)


def test_an_interrupt_ends_a_search_between_launches(as_accelerator, launches):
    def interrupt(steps):
        raise KeyboardInterrupt

    as_accelerator(lanes=2, exact_work=2**10)
    progress = Progress()
    progress.advance = interrupt
    with pytest.raises(KeyboardInterrupt):
        searched([problem_of(seed) for seed in range(5)], [None] * 5, progress)
    assert searches(launches) == 1


@pytest.fixture
def cramped(monkeypatch):
    """Gives a first search two slots, and the program of a long series."""

    def cramp():
        shape_of = ExactShape.of
        monkeypatch.setattr(ExactShape, "of", lambda *arguments: shape_of(*arguments)._replace(slots=2))
        monkeypatch.setattr(batches, "_is_whole", lambda shape: shape.slots > 2)

    return cramp


def test_a_long_search_in_several_launches_gives_the_answer_of_one(cramped, monkeypatch):
    counts = counts_of(3, 240)
    expected = gpuinar.penqlik(counts, order=2, penalty="log")
    cramped()
    monkeypatch.setattr(devices, "CPU", CPU._replace(exact_work=2**19))
    found = gpuinar.penqlik(counts, order=2, penalty="log")
    assert found.search.round_trips > 4 and found.search.fits == expected.search.fits
    assert found.change_points == expected.change_points != ()


def test_a_search_that_runs_out_of_slots_starts_again(cramped):
    problem = problem_of(3, 60)
    (expected,) = searched([problem], [12])
    cramped()
    (found,) = searched([problem], [12])
    assert len(found.outcomes) == 12 and found.effort[1] == 2
    assert (summary(found), objectives(found)) == (summary(expected), objectives(expected))


def test_an_unconverged_fit_spoils_the_proof(monkeypatch):
    run = batches._run

    def failing(*arguments):
        return [(answer._replace(converged=False), waits) for answer, waits in run(*arguments)]

    monkeypatch.setattr(batches, "_run", failing)
    result = gpuinar.fit(counts_of(0), method="exact", max_order=2, dispersion=1)
    assert not result.proven_optimal and result.search.stop_reason == "some fits did not converge"
