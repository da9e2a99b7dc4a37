import dataclasses
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from reference import inar, lag_matrix

import gpuinar
from gpuinar import GASettings

COUNTS = inar(np.random.default_rng(0), (120, [0.5], 0.5), (130, [0.2, 0.5], 2))


@pytest.mark.filterwarnings("ignore::gpuinar.GpuinarWarning")
def test_score_gives_every_stored_mdl(optima):
    for case in optima.values():
        result = gpuinar.score(case["counts"], case["change_points"], case["orders"])
        assert result.mdl == pytest.approx(case["mdl"], abs=1e-3), case["name"]


def test_polio_estimates_and_standard_errors(optima):
    result = gpuinar.score(optima["polio"]["counts"], [35], [1, 1])
    found = [(s.alpha[0], s.alpha_se[0], s.gamma, s.gamma_se) for s in result.segments]
    np.testing.assert_allclose(
        found, [(0.5277, 0.2848, 1.2950, 0.3770), (0.2099, 0.1165, 0.8250, 0.1095)], atol=6e-5
    )


def test_automatic_dispersion_on_real_series(optima):
    polio, campy = (gpuinar.fit(optima[name]["counts"], model="plain") for name in ("polio", "campy"))
    assert (polio.change_points, round(polio.dispersion, 2), campy.change_points) == ((), 1.85, (83,))


def test_mdl_dispersion_and_errors_follow_their_formulas_across_gaps():
    counts = COUNTS.astype(float)
    counts[[0, 17, 18, 119, 120, 249]] = np.nan
    result = gpuinar.fit(counts, model="plain")
    n, rows = 244, np.cumsum([0] + [segment.n for segment in result.segments])
    assert (result.n, result.n_missing, len(result.change_points)) == (n, 6, 1)
    assert abs(result.change_points[0] - 121) <= 3 and result.segments[-1].stop == 250
    mdl = chi_square = 0
    for segment, start, stop in zip(result.segments, rows, rows[1:], strict=False):
        x, z = (part[start:stop] for part in lag_matrix(counts, segment.order))
        mean = z @ [segment.gamma, *segment.alpha]
        mdl += np.log(n * segment.order) + (segment.order + 1) / 2 * np.log(len(x))
        mdl -= np.sum(x * np.log(mean) - mean) / result.dispersion
        chi_square += np.sum((x - mean) ** 2 / mean)
        bread = np.linalg.inv(z.T / mean @ z)
        errors = np.sqrt(np.diag(bread @ (z.T * (x / mean - 1) ** 2 @ z) @ bread))
        np.testing.assert_allclose([segment.gamma_se, *segment.alpha_se], errors)
    assert result.mdl == pytest.approx(mdl)
    assert result.dispersion == pytest.approx(chi_square / (n - sum(result.orders) - 2))


@pytest.mark.filterwarnings("ignore::gpuinar.GpuinarWarning")
def test_missing_as_zero():
    gappy, zeroed = COUNTS.astype(float), COUNTS.copy()
    gappy[::9], zeroed[::9] = np.nan, 0
    assert gpuinar.fit(gappy, missing="zero").mdl == gpuinar.fit(zeroed).mdl


@pytest.mark.parametrize("method", ["hybrid", "exact", "ga"])
@pytest.mark.parametrize("counts", [[0] * 60, [7] * 60, [10**9] * 60, [3] * 10])
@pytest.mark.filterwarnings("ignore:The series is too short to show")
def test_constant_series_have_no_change_and_finite_numbers(counts, method):
    settings = GASettings(islands=4, population=8, max_migrations=4) if method == "ga" else None
    result = gpuinar.fit(counts, method=method, ga=settings)
    (segment,) = result.segments
    assert np.isfinite([result.mdl, segment.gamma_se, *segment.alpha_se]).all()
    assert segment.gamma == pytest.approx(counts[0], abs=1e-7) and "alpha1" in segment.on_bound


@pytest.mark.parametrize("negative_binomial", [False, True])
@pytest.mark.parametrize("missing", [0, 0.05])
def test_false_alarms_are_rare(negative_binomial, missing):
    rng = np.random.default_rng(1)
    series = np.array(
        [inar(rng, (500, [0.5], 2), negative_binomial=negative_binomial) for _ in range(40)], float
    )
    series[rng.random(series.shape) < missing] = np.nan
    assert sum(bool(result.change_points) for result in gpuinar.fit_many(series)) <= 2


def test_poisson_dispersion_on_overdispersed_counts_warns():
    counts = np.random.default_rng(2).negative_binomial(2, 0.3, 300)
    with pytest.warns(gpuinar.GpuinarWarning, match="overdispersed") as caught:
        gpuinar.fit(counts, dispersion=1)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "pelt"}, "method must be one of"),
        ({"method": "given"}, "method must be one of"),
        ({"dispersion": 0}, "dispersion"),
        ({"dispersion": np.nan}, "dispersion"),
        ({"max_order": 21}, "max_order"),
        ({"min_order": 3, "max_order": 2}, "min_order"),
        ({"min_span": 2}, "min_span"),
        ({"min_span": 251}, "min_span"),
        ({"n_changes": 25, "model": "plain"}, "at most 24 changes"),
        ({"n_changes": 50}, "at most 49 changes"),
        ({"n_changes": 1.5}, "n_changes"),
        ({"seed": -1}, "seed"),
        ({"missing": "drop"}, "missing"),
        ({"device": "abacus"}, "device"),
        ({"device": "cpu:99"}, "no device"),
        ({"method": "exact", "precision": "float32"}, "float64"),
        ({"method": "exact", "ga": GASettings()}, "ga="),
        ({"ga": GASettings(migrants=9)}, "migrants"),
    ],
)
def test_impossible_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        gpuinar.fit(COUNTS, **options)


@pytest.mark.parametrize(
    ("change_points", "orders", "message"),
    [
        ([50], [1], "an entry for each segment"),
        ([250], [1, 1], r"change_points\[0\]"),
        ([90, 50], [1] * 3, "increase"),
        ([30], [12, 1], "order 12 needs 50"),
    ],
)
def test_score_checks_the_segmentation(change_points, orders, message):
    with pytest.raises(gpuinar.OptionError, match=message):
        gpuinar.score(COUNTS, change_points, orders)


def test_results_are_immutable_and_own_their_data():
    counts = COUNTS.astype(float)
    result = gpuinar.fit(counts)
    counts[:] = 0
    for copy in (result, pickle.loads(pickle.dumps(result))):
        np.testing.assert_array_equal(copy.counts, COUNTS)
        with pytest.raises(dataclasses.FrozenInstanceError):
            copy.mdl = 0
        with pytest.raises(ValueError, match="read-only"):
            copy.segments[0].alpha[0] = 0


def test_a_series_keeps_its_dates_and_absent_ones_count_as_positions():
    dates = pd.date_range("2021-03-01", periods=250)
    result = gpuinar.fit(pd.Series(COUNTS, dates, name="visits").drop(dates[[5, 6]])[::-1])
    assert (result.name, result.n_missing) == ("visits", 2)
    assert result.change_labels == (dates[result.change_points[0]],)


def test_fit_many_equals_fit_whatever_the_chunks_and_isolates_failures():
    rng = np.random.default_rng(3)
    series = [inar(rng, (n, [0.4], 1), (100, [0.3], 4)) for n in rng.integers(30, 200, 11)]
    series[4:4] = [[1, 2, -3], [1, 2]]
    alone = [gpuinar.fit(counts) if len(counts) > 3 else None for counts in series]
    for chunk_size in (3, 64):
        results = gpuinar.fit_many(iter(series), chunk_size=chunk_size)
        assert "position 2" in results[4].error and "too short" in results[5].error
        for result, single in zip(results, alone, strict=True):
            assert result.ok == (single is not None)
            if single:
                assert (result.change_points, result.orders, result.mdl) == (
                    single.change_points,
                    single.orders,
                    single.mdl,
                )


def test_fit_many_takes_wide_and_long_frames():
    wide = pd.DataFrame(
        {"a": COUNTS, "b": COUNTS[::-1]}, pd.date_range("2021-03-01", periods=250, name="day")
    )
    long = wide.reset_index().melt("day", var_name="site", value_name="visits")
    expected = [(name, gpuinar.fit(wide[name]).change_labels) for name in wide]
    for results in (
        gpuinar.fit_many(wide),
        gpuinar.fit_many(long, group="site", column="visits", time="day"),
    ):
        assert [(result.name, result.change_labels) for result in results] == expected


@pytest.mark.parametrize("series", [COUNTS, list(COUNTS), "abc", 3])
def test_fit_many_refuses_one_series(series):
    with pytest.raises(gpuinar.DataError, match="For one series, use fit"):
        gpuinar.fit_many(series)


def test_progress_shows_only_when_asked_or_watched(capsys):
    gpuinar.fit(COUNTS, method="exact")
    assert capsys.readouterr().err == ""
    gpuinar.fit(COUNTS, method="exact", progress=True)
    assert "Fitting" in capsys.readouterr().err


def test_importing_and_scoring_change_no_jax_setting_and_load_no_heavy_module():
    code = """if True:
        import sys, jax
        before = dict(jax.config.values)
        import gpuinar
        gpuinar.score([1, 2, 3] * 9, [], [1])
        assert before == dict(jax.config.values) and jax.numpy.ones(1).dtype == "float32"
        assert not {"pandas", "optax", "matplotlib"} & set(sys.modules)
    """
    subprocess.run([sys.executable, "-c", code], check=True)
