import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import inar

import gpuinar
from gpuinar import DataError, OptionError, operators

N = 200
COUNTS = inar(np.random.default_rng(0), (90, [0.5], 0.5), (110, [0.2, 0.5], 2)).astype(float)
RULES = operators.rules(N, min_order=0)
CASES = [((), (20,)), ((90,), (1, 2)), ((90,), (1, 2)), ((90, 150), (1, 0, 7))]
POPULATION = jax.tree.map(
    lambda *fields: np.stack(fields), *(operators.encode(*case, RULES, capacity=3) for case in CASES)
)


@pytest.mark.card
@pytest.mark.filterwarnings("ignore::gpuinar.GpuinarWarning")
@pytest.mark.parametrize("scale", [1, 10**8 + 1])
def test_fits_and_mdls_are_those_of_given_segmentations_across_gaps(scale):
    counts = np.insert(COUNTS * scale, [0, 5, 5, 120, N], np.nan)
    positions = np.flatnonzero(~np.isnan(counts))
    scores = operators.score(counts, POPULATION, dispersion=1.5 * scale)
    assert np.array_equal(scores.converged, POPULATION.valid)
    assert not scores.gamma[~POPULATION.valid].any()
    expected = []
    for index, (changes, orders) in enumerate(CASES):
        given = gpuinar.score(counts, positions[list(changes)], orders, dispersion=1.5 * scale)
        expected.append(given.mdl)
        for segment, gamma, alpha in zip(
            given.segments, scores.gamma[index], scores.alpha[index], strict=False
        ):
            np.testing.assert_allclose(gamma, segment.gamma, rtol=1e-2)
            np.testing.assert_allclose(alpha, np.pad(segment.alpha, (0, 20 - segment.order)), atol=2e-3)
    np.testing.assert_allclose(scores.mdl, expected, rtol=1e-6, atol=1e-3)
    np.testing.assert_allclose(np.diff(scores.relative_mdl), np.diff(expected), atol=1e-3)


def test_it_works_inside_jit_vmap_and_scan_without_x64():
    series = np.stack([COUNTS, COUNTS[::-1], -COUNTS])
    grid = jax.tree.map(lambda field: field.reshape(2, 2, 3), POPULATION)

    def of_series(counts):
        def step(chromosomes, _):
            mdl = jax.vmap(jax.vmap(lambda one: operators.score(counts, one).mdl))(chromosomes)
            return jax.tree.map(lambda field: field[::-1], chromosomes), mdl

        return jax.lax.scan(step, grid, length=2)[1]

    found = jax.jit(jax.vmap(of_series))(series)
    assert found.dtype == jnp.float32 and not jax.config.jax_enable_x64
    for counts, (first, second) in zip(series[:2], found, strict=False):
        np.testing.assert_allclose(first, operators.score(counts, grid).mdl, rtol=1e-6)
        np.testing.assert_array_equal(second, first[::-1])
    assert np.isposinf(found[2]).all()


def test_autocovariances_can_be_traced_and_follow_x64():
    with jax.enable_x64(True):
        traced = jax.jit(jax.vmap(operators.autocovariances, (None, 0)))(COUNTS, POPULATION)
        assert traced.dtype == operators.score(COUNTS, POPULATION).mdl.dtype == np.float64
    np.testing.assert_allclose(np.asarray(traced)[1, :, 0], [COUNTS[:90].var(), COUNTS[90:].var(), 0])


@pytest.mark.parametrize(
    ("starts", "orders"), [((0, 5), (1, 1)), ((3, 90), (1, 1)), ((0, 90), (1, 21)), ((0, 90), (-1, 1))]
)
def test_an_inadmissible_chromosome_has_an_infinite_mdl(starts, orders):
    chromosome = operators.Chromosome(np.int32([*starts, N]), np.int32([*orders, 1]), np.arange(3) < 2)
    assert np.isposinf(operators.score(COUNTS, chromosome).mdl)


def test_bad_input_is_named():
    with pytest.raises(DataError, match=r"rules\(150\)"):
        operators.score(COUNTS[:150], POPULATION)
    with pytest.raises(DataError, match="negative"):
        operators.score(-COUNTS, POPULATION)
    with pytest.raises(DataError, match="vmap"):
        jax.jit(operators.score)(np.ones((2, N)), POPULATION)
    with pytest.raises(OptionError, match="dispersion"):
        operators.score(COUNTS, POPULATION, dispersion="auto")
    with pytest.raises(OptionError, match="Chromosome"):
        operators.score(COUNTS, ([90], [1, 1]))
