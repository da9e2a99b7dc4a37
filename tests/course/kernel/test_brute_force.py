"""The beam search against every course of a short series, and the regression against SciPy's minimum."""

from functools import partial
from itertools import combinations, pairwise, product

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import optimize, special

from gpuinar.course.batches import first_jobs
from gpuinar.course.kernel.beam import find_changes
from gpuinar.course.kernel.lines import fit_lines
from gpuinar.course.kernel.regression import regress
from gpuinar.course.kernel.state import (
    CODES,
    FLAT,
    FRESH,
    PLATEAU,
    SHIFT,
    SLOPED,
    CourseData,
    Observed,
    Pieces,
)
from gpuinar.engine.devices import select_devices
from gpuinar.engine.launch import launch
from gpuinar.model.course import BEND, STEP, SegmentForm, basis, form_length, piece_length, small_jump_length
from gpuinar.model.options import Options
from gpuinar.questions.inputs import Given, prepare

SIZE, SLOTS, SPAN = 256, 32, 3


def run(kernel, counts, starts=(0,), covariates=None, **options):
    options = Options(season=None, spikes=False, **options)
    (job,) = first_jobs([prepare(Given(None, counts, None, covariates), options).case], options)
    padded = np.pad(counts * 1.0, (0, SIZE - len(counts)), constant_values=-1)
    data = CourseData(padded, np.zeros(SIZE), job.candidates.columns(SIZE), job.pins)
    state = job.state._replace(codes=(FLAT * np.isin(np.arange(SIZE), starts)).astype(np.int32))
    return launch(kernel, data, job.rules, state, job.candidates.pairs, devices=select_devices(None)), job


def with_lines(series, state, afresh):
    pieces = Pieces.at(state.codes > 0, SLOTS, False)
    baseline = series.baseline(state.coefficients)
    return *fit_lines(series, state, baseline, pieces, jnp.array(afresh), jnp.array(1e-10)), pieces


def searched(data, rules, state, _):
    series = Observed.of(data, rules, False)

    def search(_, state):
        state, means, pieces = with_lines(series, state, True)
        codes = find_changes(series, state, means, pieces, jnp.array(True), rules.slopes, rules.changes, 8)
        return state._replace(codes=codes)

    return lax.fori_loop(0, 3, search, state).codes


def deviance(counts, means):
    return special.kl_div(counts, means).sum()


def objective(counts, codes):
    """The MDL of the best course that has these codes, by iteratively reweighted least squares."""
    forms = [SegmentForm(start, code & (STEP | BEND), code >= SLOPED) for start, code in codes.items()]
    rows = np.arange(len(counts))
    columns, logs = basis(forms, rows), np.log(counts + 0.5)
    for _ in range(5):
        root = np.exp(logs / 2)
        logs = columns @ np.linalg.lstsq(root[:, None] * columns, root * (logs + counts / root**2 - 1))[0]
    jumps = [logs[t] - 2 * logs[t - 1] + logs[t - 2] for t, code in codes.items() if t and code == FRESH]
    small = small_jump_length(np.log(len(counts)), np.array(jumps)).sum()
    starts, kinds, sloped = map(np.array, zip(*forms, strict=True))
    pieces = piece_length(len(rows), np.diff(starts, append=len(rows)), kinds, sloped).sum()
    return deviance(counts, np.exp(logs)) + pieces + form_length(len(forms) - 1, sloped.any()) + small


def every_course(n, numbers, slopes):
    for places in (places for changes in numbers for places in combinations(range(n), changes)):
        if np.diff([0, *places, n]).min() < SPAN:
            continue
        kinds = [[FLAT, FRESH], *[CODES] * len(places)] if slopes else [[FLAT]] * (len(places) + 1)
        for codes in product(*kinds):
            if all(old >= SLOPED or new not in (SHIFT, PLATEAU) for old, new in pairwise(codes)):
                yield dict(zip((0, *places), codes, strict=True))


def beam_objective(counts, **options):
    codes, _ = run(searched, counts, max_order=0, min_order=0, **options)
    return objective(counts, {int(t): int(codes[t]) for t in np.flatnonzero(codes)})


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("changes", [None, 2])
def test_the_beam_finds_the_best_steps(seed, changes):
    rng = np.random.default_rng(seed)
    counts = rng.poisson(np.repeat(rng.choice([8, 14, 30], 3), rng.multinomial(15, [1 / 3] * 3) + SPAN))
    courses = every_course(len(counts), range(4) if changes is None else [changes], slopes=False)
    best = min(objective(counts, codes) for codes in courses)
    assert beam_objective(counts, trend=False, n_changes=changes) == pytest.approx(best, abs=0.3)


@pytest.mark.parametrize("seed", range(8))
def test_the_beam_finds_the_best_bend_or_step(seed):
    rng, age = np.random.default_rng(seed), np.arange(40) - 20
    before, after, jump = rng.choice([0, 0.04, -0.04]), rng.choice([0, 0.06, -0.06]), rng.choice([0, 0.8])
    counts = rng.poisson(80 * np.exp(np.where(age < 0, before * age, jump + after * age)))
    best = min(objective(counts, codes) for codes in every_course(40, (0, 1), slopes=True))
    assert beam_objective(counts) <= best + 0.3


def regressed(data, rules, state, pairs):
    series = Observed.of(data, rules, False)

    def step(_, state):
        state, means, pieces = with_lines(series, state, False)
        return regress(series, state, means, pieces, pairs, rules, jnp.array(True))[0]

    return with_lines(series, lax.fori_loop(0, 25, step, state), False)[0]


@pytest.mark.parametrize("lags", [[0.25], [0.05, 0.3], [0]])
def test_the_regression_finds_the_best_order_and_coefficients(lags):
    rng, n = np.random.default_rng(1), 250
    heat, later = rng.normal(size=n).astype("f4") * 1.0, np.arange(n) >= 100
    level, ratios = np.exp(3 + 0.2 * heat + 0.5 * later), [1.0, 1.0]
    for each in level:
        ratios.append(
            rng.poisson(each * (1 - sum(lags) + np.dot(lags, ratios[: -len(lags) - 1 : -1]))) / each
        )
    counts = np.rint(ratios[2:] * level)

    def loss(parameters):
        first, second, effect, *alpha = parameters
        level = np.exp(np.where(later, second, first) + effect * heat)
        past = np.append(np.full(3, (counts / level)[:10].mean()), counts / level)
        departures = sum(a * (past[3 - k : -k] - 1) for k, a in enumerate(alpha, 1))
        return deviance(counts, level * (1 + departures))

    minimise = partial(optimize.minimize, loss, method="SLSQP", tol=1e-12)
    bounds = [(2, 5), (2, 5), (-1, 1), *[(0, 0.5)] * 3]
    fits = {p: minimise([3, 3.5, 0.2, *[0.1] * p], bounds=bounds[: 3 + p]) for p in (1, 2, 3)}
    order = min(fits, key=lambda p: fits[p].fun + np.log(p) + p / 2 * np.log(n))
    state, _ = run(regressed, counts, (0, 100), heat[:, None], max_order=3)
    assert state.orders[0] == order
    assert deviance(counts, state.means[:n]) == pytest.approx(fits[order].fun, abs=0.02)
    np.testing.assert_allclose(state.alpha[0, :order], fits[order].x[3:], atol=3e-3)
    assert state.coefficients[0] / heat.std() == pytest.approx(fits[order].x[2], abs=1e-3)
