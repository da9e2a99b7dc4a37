from itertools import pairwise

import numpy as np
import pytest
from ingarch import Model, code_length, ingarch
from reference import inar
from searching import given, objective_of, posed, solve

from gpuinar import GASettings
from gpuinar.common.progress import Progress
from gpuinar.model.options import Options
from gpuinar.segments import driver
from gpuinar.segments.feedback import layers, method


def mixed(seed):
    rng = np.random.default_rng(seed)
    return ingarch(rng, (130, 0.6, [0.35], 0.62), (50, 30, [0.3], 0), (120, 0.3, [0.1, 0.25], 0.6))


@pytest.mark.parametrize("seed", [*range(16), pytest.param(16, marks=pytest.mark.accelerator)])
def test_fits_agree_with_scipy(seed):
    rng = np.random.default_rng(seed)
    order, beta, level = seed % 3 + 1, rng.choice([0, 0.1, 0.5, 0.8, 0.95]), rng.choice([0.5, 4, 300])
    alpha = rng.dirichlet(np.ones(order)) * (1 - beta) * rng.uniform(0.3, 0.95)
    counts = ingarch(rng, (400, level * (1 - beta - alpha.sum()), alpha, beta))
    model = Model(counts, rng.uniform(0.9, 1.1, 400) if seed % 2 else 1.0, 0.05 * (seed % 4 == 3))
    start = rng.integers(20, 370)
    # At a tiny dispersion, any gain from feedback pays for it.
    solution = given(model, [0, start, 400], [order, order], dispersion=1e-6)
    expected = [min(model.least(*rows, order, b) for b in (None, 0)) for rows in ((0, start), (start, 400))]
    assert solution.fits.deviance == pytest.approx(expected, abs=1e-4)
    assert objective_of(model, solution) == pytest.approx(solution.outcome.best.objective, rel=1e-6)


def test_a_given_segment_has_feedback_only_if_it_pays_and_has_room():
    model = Model(mixed(0))
    bounds, orders = [0, 130, 169, 180, 300], [1, 0, 1, 2]
    solution = given(model, bounds, orders)
    best = solution.outcome.best
    assert (best.bounds.tolist(), best.orders.tolist()) == (bounds, orders)
    assert (best.betas > 0).tolist() == [True, False, False, True]
    assert best.objective == pytest.approx(objective_of(model, solution), abs=1e-4)
    assert not given(model, bounds, orders, dispersion=50).outcome.best.betas.any()
    assert not given(model, [0, 11, 300], [1, 20], dispersion=1e-6).outcome.best.betas.any()


def test_a_stretch_gets_its_best_form():
    model = Model(mixed(1))
    problem, _ = posed(model, max_order=5)
    stretches = [(0, 130), (100, 200), (130, 141), (180, 300)]
    arguments = problem.series, problem.criterion, *np.array(stretches).T
    found = method.best_orders(*arguments, Options(feedback=True))[::-1]
    for (start, stop), cost, order in zip(stretches, *found, strict=True):
        forms = [(p, 0.0) for p in range(1, 6)] + [(p, None) for p in (1, 2, 3)]
        costs = [
            code_length(300, stop - start, p, beta is None) + model.least(start, stop, p, beta, (0.5,))
            for p, beta in (forms if stop - start > 11 else forms[:1])
        ]
        assert (cost, order) == (pytest.approx(min(costs), abs=1e-4), forms[np.argmin(costs)][0])


def test_a_change_and_both_betas_are_recovered():
    counts = ingarch(np.random.default_rng(0), (4000, 1.5, [0.25], 0.6), (4000, 9, [0.45], 0.3))
    solution = solve(Model(counts), feedback=True, dispersion="auto")
    best = solution.outcome.best
    assert best.orders.tolist() == [1, 1] and abs(best.bounds[1] - 4000) <= 5
    assert best.betas == pytest.approx([0.6, 0.3], abs=0.07)
    assert (1 - best.betas) * solution.fits.theta[:, 1] == pytest.approx([0.25, 0.45], abs=0.04)
    assert solution.dispersion_settled and solution.dispersion == pytest.approx(1, abs=0.05)


def test_ginar_segments_seldom_get_feedback():
    rng = np.random.default_rng(0)
    pieces = (120, [0.5], 0.5), (120, [0.49, 0.02, 0.29], 1), (60, [0.2], 12)
    posings = [posed(Model(inar(rng, *pieces).astype(float)), feedback=True) for _ in range(10)]
    solutions = driver.search([problem for problem, _ in posings], posings[0][1], Progress())
    assert np.mean(np.concatenate([solution.outcome.best.betas for solution in solutions]) > 0) <= 0.1


@pytest.mark.parametrize(
    ("seed", "options"), [(0, {}), (1, {"n_changes": 1}), (2, {"min_span": 60}), (3, {"min_order": 4})]
)
def test_hybrid_reaches_the_exact_optimum_under_the_field_model(seed, options):
    counts = mixed(seed)
    counts[[3, 70, 71, 200]], counts[100] = np.nan, 500
    model = Model(counts, np.exp(0.1 * np.sin(np.arange(300))), 0.01 * (seed % 2), {100: 18.0})
    options = {"max_order": 4, "dispersion": 0.7} | options
    exact, found = (solve(model, feedback=True, method=name, **options) for name in ("exact", "hybrid"))
    best = found.outcome.best
    assert best.objective == pytest.approx(exact.outcome.best.objective, abs=1e-3)
    assert best.objective == pytest.approx(objective_of(model, found), abs=1e-4)
    assert best.objective <= solve(model, **options).outcome.best.objective + 1e-6
    assert len(best.orders) - 1 == options.get("n_changes", len(best.orders) - 1)
    assert np.diff(best.bounds).min() >= options.get("min_span", 10)
    assert best.orders.min() >= options.get("min_order", 1)


def test_the_genetic_algorithm_finds_feedback():
    model, settings = Model(mixed(0)[:250]), GASettings(islands=4, population=8, migrants=1)
    found, plain = (solve(model, method="ga", ga=settings, feedback=flag) for flag in (True, False))
    assert found.outcome.best.betas.any() and plain.outcome.best.betas is None
    assert objective_of(model, found) < plain.outcome.best.objective


def test_paths_agree():
    model, paths = Model(mixed(1)), []
    for name in ("exact", "hybrid"):
        problem, options = posed(model, feedback=True, method=name, max_order=2)
        paths.append(driver.path(problem, 2, options, Progress()))
        assert [len(entry.outcome.best.orders) for entry in paths[-1]] == [1, 2, 3]
    exact, found = ([objective_of(model, entry) for entry in path] for path in paths)
    assert found == pytest.approx(exact, abs=1e-3)


def test_an_answer_depends_neither_on_its_batch_nor_on_where_layers_are_kept(monkeypatch):
    models = [Model(mixed(0)), Model(mixed(1)), Model(mixed(2)[:250])]
    problems = [posed(model, min_order=0, max_order=0 if model is models[1] else 4)[0] for model in models]
    options = posed(models[0], feedback=True)[1]
    together = [solution.outcome.best for solution in driver.search(problems, options, Progress())]
    assert [best.betas is None for best in together] == [False, True, False]
    for module in (layers, method):
        monkeypatch.setattr(module, "RESIDENT_ROWS", 100)
    monkeypatch.setattr(layers, "_EXCERPT_ROWS", 1000)
    for problem, best in zip(problems, together, strict=True):
        alone = driver.search([problem], options, Progress())[0].outcome.best
        assert alone.same_as(best) and alone.objective == pytest.approx(best.objective, abs=1e-5)


@pytest.mark.parametrize("counts", [[0] * 60, [7] * 60, [3] * 10, [0] * 30 + [10**9] * 30, [1, 0] * 6])
@pytest.mark.parametrize("name", ["hybrid", "exact"])
def test_degenerate_series(counts, name):
    model = Model(np.array(counts, float))
    best = solve(model, feedback=True, method=name).outcome.best
    assert best.objective <= solve(model, method=name).outcome.best.objective + 1e-6
    assert all(
        stop - start >= 12 for (start, stop), b in zip(pairwise(best.bounds), best.betas, strict=True) if b
    )


def test_an_earlier_answer_is_kept_or_beaten_unless_spikes_left_it_too_short():
    problem, options = posed(Model(mixed(1)), feedback=True, max_order=4)
    best = driver.search([problem], options, Progress())[0].outcome.best
    spoilt = best._replace(bounds=np.array([0, 130, 138, 300]), orders=np.ones(3, int), betas=np.zeros(3))
    for previous in (best, spoilt):
        again = driver.search([problem._replace(previous=previous)], options, Progress())[0].outcome.best
        assert again.same_as(best) and again.objective == pytest.approx(best.objective, abs=1e-4)
    assert np.isfinite(given(Model(mixed(1)), spoilt.bounds, spoilt.orders).outcome.best.objective)
