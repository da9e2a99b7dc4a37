from dataclasses import replace
from functools import partial

import jax.numpy as jnp
import numpy as np
import pytest
from fitted import fit_segments
from reference import SPANS, inar, lag_matrix

import gpuinar
from gpuinar.common.hardware import ACCELERATOR, CPU
from gpuinar.common.progress import Progress
from gpuinar.engine.devices import select_devices
from gpuinar.engine.launch import launch
from gpuinar.model.criterion import Criterion, min_spans
from gpuinar.model.options import Options
from gpuinar.model.series import CountSeries
from gpuinar.model.table import compact, expand
from gpuinar.segments import hybrid as batches
from gpuinar.segments import methods
from gpuinar.segments.problem import Problem, criterion_for
from gpuinar.segments.recombination.scan import survey
from gpuinar.segments.recombination.state import HybridGoal, HybridShape, Pool, ascending, first_equal

pytestmark = pytest.mark.filterwarnings("ignore::gpuinar.GpuinarWarning")


def scanned(series, pool, goal, *, shape):
    slots = jnp.tile(jnp.arange(shape.slots, dtype=jnp.int32), (shape.rows // shape.block, 1))
    found = survey(expand(series, "float64").tiles, pool, slots, 0.5, goal, shape)
    return found.landscape.best, found.detours, found.best_path(goal.n, shape)


@pytest.mark.parametrize(
    ("n_changes", "hardware"), [(None, CPU), (None, ACCELERATOR), (2, CPU), (2, ACCELERATOR)]
)
def test_scan_equals_a_plain_shortest_path(n_changes, hardware):
    counts = inar(np.random.default_rng(0), (100, [0.3], 1), (60, [0.2, 0.3], 4), (130, [0.5], 1))
    n, segments = len(counts), np.array([(0, 200, 1), (60, 240, 2), (90, 230, 12), (140, 290, 1)], np.int32)
    (start, stop, order), theta = segments.T, fit_segments(counts, segments).theta
    shape = HybridShape.of(Criterion(n, 0.7, 1, 20, min_spans(), n_changes), "float64", hardware)
    goal = HybridGoal(
        np.int32(n), 0.7, 1, 20, min_spans(), np.int32(n_changes + 1 if n_changes else 0), True, 0
    )
    series, pool = compact([CountSeries(counts.astype(float))], shape.rows)[0], Pool(segments, 0, theta, 0, 0)
    best, detours, path = launch(
        partial(scanned, shape=shape), series, pool, goal, devices=select_devices(None)
    )

    response, design = lag_matrix(counts, 20)
    means = theta @ design.T
    loss = (means - response + response * np.log(np.maximum(response, 1) / means)) / 0.7
    prefix = np.pad(np.cumsum(loss, axis=1), ((0, 0), (1, 0)))
    length, own, p = (
        np.arange(n + 1) - np.arange(n + 1)[:, None],
        (stop - start)[:, None, None],
        order[:, None, None],
    )
    cost = (
        prefix[:, None]
        - prefix[:, :, None]
        + np.log(n * p)
        + 0.5
        + (p + 1) / 2 * (np.log(own) + length / own - 1)
    )
    cost[length < np.array(SPANS)[p]] = np.inf
    edge = cost.min(axis=0)

    forward, backward = np.full((2, n // 10 + 1, n + 1), np.inf)
    forward[0, 0] = backward[0, n] = 0
    for k in range(1, len(forward)):
        forward[k], backward[k] = (
            (forward[k - 1][:, None] + edge).min(axis=0),
            (edge + backward[k - 1]).min(axis=1),
        )
    pairs = (
        [(forward.min(axis=0), backward.min(axis=0))]
        if n_changes is None
        else list(zip(forward[:3], backward[2::-1], strict=True))
    )
    through = np.min([(before[:, None] + cost + after).min(axis=(1, 2)) for before, after in pairs], axis=0)
    assert best == pytest.approx(through.min())
    regrets = [detours.regret[detours.model == model].min() for model in range(4)]
    np.testing.assert_allclose(regrets, through - through.min(), atol=1e-8)
    first, last, model = path[path[:, 1] > 0].T
    assert [*first, n] == [0, *last] and cost[model, first, last].sum() == pytest.approx(best)


def sorted_and_matched(values, keys):
    return ascending(values), first_equal(keys)


def test_lists_agree_with_numpy():
    rng = np.random.default_rng(0)
    values = rng.choice([-np.inf, np.inf, *rng.normal(size=500)], 3000).astype(np.float32)
    keys = rng.choice([-1, *rng.integers(2**56, size=2000)], 3000)
    order, first = launch(sorted_and_matched, values, keys, devices=select_devices(None))
    np.testing.assert_array_equal(order, np.argsort(values, kind="stable"))
    _, index, inverse = np.unique(keys, return_index=True, return_inverse=True)
    np.testing.assert_array_equal(first, np.where(keys < 0, 3000, index[inverse]))


def test_hybrid_reaches_the_stored_optima(optima):
    results = gpuinar.fit_many([case["counts"] for case in optima.values()], dispersion=1)
    gaps = np.array([result.mdl - case["mdl"] for result, case in zip(results, optima.values(), strict=True)])
    assert np.abs(gaps).max() < 1e-3


@pytest.mark.parametrize(
    "options", [{}, {"min_order": 0, "max_order": 2}, {"min_span": 70}, {"min_order": 5}]
)
def test_hybrid_agrees_with_exact_under_options(options):
    counts = inar(np.random.default_rng(1), (90, [], 1), (40, [0.3], 6), (120, [0.1, 0.6], 1))
    hybrid, exact = (
        gpuinar.fit(counts, method=method, model="plain", **options) for method in ("hybrid", "exact")
    )
    assert (hybrid.change_points, hybrid.orders) == (exact.change_points, exact.orders)
    assert hybrid.mdl == pytest.approx(exact.mdl) and not hybrid.proven_optimal


def test_hybrid_path_agrees_with_exact():
    counts = gpuinar.example("coal")
    hybrid, exact = (
        gpuinar.path(counts, max_changes=2, method=method, model="plain") for method in ("hybrid", "exact")
    )
    assert [entry.mdl for entry in hybrid] == pytest.approx([entry.mdl for entry in exact], abs=1e-4)
    assert {entry.dispersion for entry in hybrid} == {gpuinar.fit(counts, model="plain").dispersion}


def field_problems():
    rng = np.random.default_rng(3)
    baseline = np.exp(0.5 * np.sin(np.arange(200)))
    counts = rng.negative_binomial(10, 10 / (10 + baseline * np.repeat([4, 12, 6], [70, 50, 80]))).astype(
        float
    )
    counts[[0, 30, 31, 150]] = np.nan
    series = CountSeries(counts, baseline, spikes=np.array([90]), spike_means=np.array([11.0]))
    criterion = replace(criterion_for(series.n, Options()), dispersion=1.2)
    return [
        Problem(series, criterion),
        Problem(replace(series, kappa=0.1), criterion),
        Problem(replace(series, beta=0.5), criterion),
        Problem(series, replace(criterion, min_order=0, max_order=0)),
    ]


def test_hybrid_honours_every_term_of_a_series():
    found, proven = (
        methods.search(field_problems(), Options(method=m), Progress()) for m in ("hybrid", "exact")
    )
    for hybrid, exact in zip(found, proven, strict=True):
        assert len(exact.outcome.best.orders) > 1 and hybrid.outcome.best.same_as(exact.outcome.best)
        assert hybrid.outcome.best.objective == pytest.approx(exact.outcome.best.objective, abs=1e-4)


def test_an_accelerator_s_program_gives_the_same_answers(as_accelerator):
    search = partial(batches.recombine, field_problems(), select_devices(None), "float64")
    in_turn = search()
    as_accelerator()
    for one, other in zip(in_turn, search(), strict=True):
        np.testing.assert_array_equal(one.segments, other.segments)
        np.testing.assert_allclose(one.fits.deviance, other.fits.deviance)


def test_a_result_does_not_depend_on_its_batch():
    problems = field_problems()
    together = methods.search(problems * 5, Options(), Progress())
    for problem, batched in zip(problems, together[-4:], strict=True):
        (alone,) = methods.search([problem], Options(), Progress())
        np.testing.assert_array_equal(alone.fits.theta, batched.fits.theta)
        assert alone.effort == batched.effort


def test_history_falls_to_the_answer_with_and_without_the_genetic_algorithm():
    counts = gpuinar.example("coal")
    plain, evolved = (gpuinar.fit(counts, dispersion=1, ga=ga) for ga in (None, gpuinar.GASettings()))
    assert plain.change_points == evolved.change_points and evolved.search.fits > plain.search.fits
    for result, islands in ((plain, 1), (evolved, 4)):
        history = result.search.history
        assert result.search.island_history.shape == (len(history), islands)
        assert (np.diff(history) <= 1e-9).all() and history[-1] == pytest.approx(result.mdl, abs=1e-4)
