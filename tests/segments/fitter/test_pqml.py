import jax
import numpy as np
import pytest
from fitted import fit_segments
from reference import SPANS, inar, lag_matrix, negative_likelihood, scipy_fit

from gpuinar.engine.devices import select_devices
from gpuinar.engine.launch import launch
from gpuinar.model.loss import poisson_loss
from gpuinar.model.series import CountSeries
from gpuinar.model.table import compact, expand
from gpuinar.segments.fitter import pqml as padded

KINDS = {
    "ordinary": lambda rng: inar(rng, (150, [0.3, 0.1, 0.3], 2), (150, [0.5], 1)),
    "independent": lambda rng: rng.poisson(4, 300),
    "sparse": lambda rng: rng.poisson(0.06, 300),
    "growth": lambda rng: rng.poisson(np.exp(np.arange(300) / 40)),
    "decay": lambda rng: rng.poisson(3e5 * np.exp(-((np.arange(300) / 110) ** 2))),
    "spiky": lambda rng: rng.poisson(np.exp(rng.normal(0, 2.5, 300))),
    "large": lambda rng: inar(rng, (300, [0.5, 0.2], 30_000)),
    "periodic": lambda rng: np.tile([0, 0, 7, 1], 75),
}


def random_segments(rng, count):
    order = rng.choice([0, 1, 1, 2, 3, 4, 7, 12, 20], count)
    length = np.array(SPANS)[order] + rng.integers(0, 200, count) * (rng.random(count) < 0.7)
    start = rng.integers(0, 300 - length + 1)
    return np.stack([start, start + length, order], axis=1)


def assert_matches_scipy(counts, segments, fits):
    for (start, stop, order), deviance, theta in zip(segments, fits.deviance, fits.theta, strict=True):
        response, design = (part[start:stop] for part in lag_matrix(counts, order))
        assert theta[0] >= 1e-8 and theta[1:].min() >= 0 and theta[1:].sum() <= 1 - 1e-6 + 1e-15
        assert not theta[order + 1 :].any()
        ours = negative_likelihood(theta[: order + 1], response, design)
        saturated = np.sum(response * np.log(np.maximum(response, 1)) - response)
        assert deviance == pytest.approx(ours + saturated, abs=1e-5)
        assert ours <= scipy_fit(response, design)[0] + 1e-5


@pytest.mark.card
@pytest.mark.parametrize("kind", KINDS)
def test_no_worse_than_scipy_and_feasible(kind):
    rng = np.random.default_rng(list(KINDS).index(kind))
    counts, segments = KINDS[kind](rng), random_segments(rng, 30)
    fits = fit_segments(counts, segments)
    assert fits.converged.all()
    assert_matches_scipy(counts, segments, fits)


@pytest.mark.parametrize(
    ("kind", "on_bound"),
    [
        ("ordinary", lambda theta: theta[1:].min() >= 0),
        ("independent", lambda theta: theta[1:].min() == 0),
        ("growth", lambda theta: theta[1:].sum() == pytest.approx(1 - 1e-6, abs=1e-12)),
        ("decay", lambda theta: theta[0] == pytest.approx(1e-8)),
    ],
)
def test_parameters_match_scipy_on_each_bound(kind, on_bound):
    counts = KINDS[kind](np.random.default_rng(1))
    theta = fit_segments(counts, [(20, 300, 4)]).theta[0, :5]
    response, design = lag_matrix(counts, 4)
    assert on_bound(theta)
    np.testing.assert_allclose(theta, scipy_fit(response[20:], design[20:])[1], atol=2e-4)


def test_a_fit_does_not_depend_on_its_batch():
    rng = np.random.default_rng(2)
    counts, segments = KINDS["ordinary"](rng), random_segments(rng, 3000)
    together, apart = fit_segments(counts, segments), fit_segments(counts, segments[::-97])
    np.testing.assert_array_equal(together.theta[::-97], apart.theta)


@pytest.mark.card
def test_half_deviance_matches_extended_precision():
    rng = np.random.default_rng(4)
    counts = np.floor(np.exp(rng.uniform(0, 27, 2000)))
    means = np.concatenate([counts[:1000] + np.sqrt(counts[:1000]), np.exp(rng.uniform(-18, 27, 1000))])
    x, mean = counts.astype(np.longdouble), means.astype(np.longdouble)
    with jax.enable_x64(True):
        ours = np.asarray(jax.jit(poisson_loss)(counts, means))
    np.testing.assert_allclose(ours, (mean - x + x * np.log(x / mean)).astype(float), rtol=1e-12, atol=1e-4)


def fit_padded(series, segments, initial):
    return padded.fit_segments(expand(series, "float64"), *segments.T, initial)


@pytest.mark.parametrize("kind", ["ordinary", "sparse", "decay"])
def test_a_padded_list_is_fitted_from_any_start(kind):
    rng = np.random.default_rng(5)
    counts, segments = KINDS[kind](rng), random_segments(rng, 20)
    segments[::3, 1] = segments[::3, 0]
    series, _ = compact([CountSeries(counts.astype(float))], 320)
    fits = launch(fit_padded, series, segments, rng.dirichlet(np.ones(21), 20), devices=select_devices(None))
    has_rows = segments[:, 1] > segments[:, 0]
    np.testing.assert_array_equal(fits.converged, has_rows)
    assert not fits.deviance[~has_rows].any()
    assert_matches_scipy(counts, segments[has_rows], padded.Fits(*(field[has_rows] for field in fits)))
