"""The measures of a study saved in format version 1, against values worked out from their definitions."""

import hashlib
import json
import math

import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import directed_hausdorff

from gpuinar import DataError, GpuinarWarning
from gpuinar.study import Method, Regime, Scenario, load_study, run_study
from gpuinar.study.results import distances

# Every later release must open this. Add a new sample for a new version; never edit this one.
KIND = {"thinning": "binomial", "innovation": "poisson", "size": None}
SETTINGS = {
    "scenario": [
        {
            "regimes": [{"alpha": [0.5], "gamma": 1.0, **KIND}, {"alpha": [0.2, 0.4], "gamma": 2.0, **KIND}],
            "locations": [0.4],
            "change_points": None,
            "name": "own",
        }
    ],
    "sizes": [100],
    "method": [
        {"name": "a", "replicates": None, "dispersion": 1.0},
        {"name": "b", "replicates": 3, "dispersion": 1.0, "ga": {"annealing": False}},
    ],
    "replicates": 4,
    "seed": 0,
}


def stored_run(replicate, change_points, estimates, mdl, seconds=0.5):
    return {
        "replicate": replicate,
        "release": "0.1.0",
        "seconds": seconds,
        "error": None,
        "change_points": change_points,
        "estimates": estimates,
        "standard_errors": [[0.1] * len(segment) for segment in estimates],
        "mdl": mdl,
        "dispersion": 1.0,
        "annealing_wins": replicate,
    }


def write_chunk(directory, cell, runs):
    fingerprint = hashlib.sha256(json.dumps(SETTINGS, sort_keys=True).encode()).hexdigest()
    path = directory / "chunks" / f"{cell:04d}-{runs[0]['replicate']:06d}.json"
    path.write_text(json.dumps({"study": fingerprint, "cell": cell, "runs": runs}))


@pytest.fixture
def saved(tmp_path):
    (tmp_path / "chunks").mkdir()
    (tmp_path / "study.json").write_text(
        json.dumps({"format": "gpuinar-study", "version": 1, "settings": SETTINGS})
    )
    right = stored_run(0, [42], [[1.1, 0.4], [2.0, 0.3, 0.5]], 10.0)
    write_chunk(tmp_path, 0, [right, stored_run(1, [36], [[0.7, 0.5, 0.1], [3.0, 0.6]], 20.0)])
    too_many = stored_run(3, [10, 40], [[1.0, 0.5]] * 3, 40.0, seconds=1.5)
    write_chunk(tmp_path, 0, [stored_run(2, [], [[1.0, 0.5]], 30.0, seconds=1.5), too_many])
    write_chunk(
        tmp_path, 1, [stored_run(i, [], [[1.0, 0.5]], mdl) for i, mdl in enumerate([10.0, 23.0, 33.0])]
    )
    return tmp_path


@pytest.mark.parametrize(
    ("measure", "values"),
    [
        (("failed", 0, 0, "rate"), [0, 0, 0, 0]),
        (("changes", 0, 0, "under"), [0, 0, 1, 0]),
        (("changes", 0, 0, "right"), [1, 1, 0, 0]),
        (("changes", 0, 0, "bias"), [0, 0, -1, 1]),
        (("all_orders", 0, 0, "right"), [1, 0, 0, 0]),
        (("order", 1, 0, "over"), [0, 1, 0, 0]),
        (("order", 2, 0, "under"), [0, 1, 1, 1]),
        (("order", 2, 0, "bias"), [0, -1]),
        (("location", 1, 0, "bias"), [0.02, -0.04]),
        (("location", 1, 0, "mse"), [0.0004, 0.0016]),
        (("alpha", 2, 1, "bias"), [0.1, 0.4]),
        (("alpha", 2, 2, "bias"), [0.1, -0.4]),
        (("gamma", 1, 0, "mse"), [0.01, 0.09]),
        (("zeta_missed", 0, 0, "mean"), [0.02, 0.04, 1, 0]),
        (("zeta_spurious", 0, 0, "mean"), [0.02, 0.04, 0, 0.3]),
        (("distance", 0, 0, "mean"), [0.02, 0.04, 1, 0]),
        (("mdl", 0, 0, "mean"), [10, 20, 30, 40]),
        (("annealing_wins", 0, 0, "mean"), [0, 1, 2, 3]),
    ],
)
def test_summary(saved, measure, values):
    summary = load_study(saved).summary().query("method == 'a'").fillna({"segment": 0, "lag": 0})
    row = summary.set_index(["quantity", "segment", "lag", "statistic"]).loc[measure]
    assert [row["value"], row["se"], row["replicates"]] == pytest.approx(
        [np.mean(values), stats.sem(values), len(values)]
    )


def test_the_error_of_the_time_comes_from_chunks(saved):
    first, second = load_study(saved).summary().query("quantity == 'seconds'").itertuples()
    assert (first.value, first.se) == pytest.approx((1, stats.sem([0.5, 1.5])))
    assert math.isnan(second.se)


def test_a_measure_without_runs_says_so(saved):
    rows = load_study(saved).summary().query("method == 'b' and quantity == 'alpha'")
    assert len(rows) == 6 and rows["value"].isna().all() and not rows["replicates"].any()


def test_tables_by_replicate(saved):
    study = load_study(saved)
    assert study.runs().query("method == 'a'")["orders"].tolist() == [(1, 2), (2, 1), (1,), (1, 1, 1)]
    second_lag = study.estimates().query("quantity == 'alpha' and lag == 2")
    np.testing.assert_array_equal(
        second_lag[["replicate", "truth", "estimate", "se"]], [[0, 0.4, 0.5, 0.1], [1, 0.4, 0, np.nan]]
    )


def test_methods_are_compared_on_the_series_they_share(saved):
    rows = load_study(saved).comparisons().query("method == 'a' and other == 'b'")
    expected = {"lower": 2 / 3, "equal": 1 / 3, "higher": 0, "difference": -2}
    assert dict(zip(rows["statistic"], rows["value"], strict=True)) == pytest.approx(expected)
    assert set(rows["replicates"]) == {3}


def test_the_same_settings_resume_a_version_1_study(saved):
    scenario = Scenario([Regime([0.5], 1), Regime([0.2, 0.4], 2)], locations=[0.4], name="own")
    methods = [Method("a", dispersion=1), Method("b", replicates=3, dispersion=1, ga={"annealing": False})]
    study = run_study(scenario, 100, methods, replicates=4, directory=saved)
    assert study.complete and study.runs()["mdl"].tolist() == [10, 20, 30, 40, 10, 23, 33]


def test_an_unfinished_study_opens(saved):
    (saved / "chunks" / "0001-000000.json").unlink()
    study = load_study(saved)
    assert not study.complete and len(study.runs()) == 4
    assert not study.summary().query("method == 'b'")["replicates"].any()


def test_mixed_releases_are_pointed_out(saved):
    write_chunk(saved, 1, [stored_run(0, [], [[1.0, 0.5]], 1.0) | {"release": "9.0"}])
    with pytest.warns(GpuinarWarning, match="0.1.0 and 9.0"):
        load_study(saved)


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("study.json", '"version": 1', '"version": 6', "newer gpuinar"),
        ("study.json", "gpuinar-study", "other", "not part of a study"),
        ("study.json", '"seed": 0', '"seed": 1', "other settings"),
        ("chunks/0000-000000.json", "}]}", "", "chunk afresh"),
        ("chunks/0000-000000.json", "[42]", "[42, 50]", "chunk afresh"),
        ("chunks/0000-000000.json", '"mdl": 10.0', '"mdl": "ten"', "chunk afresh"),
    ],
)
def test_damage_is_named(saved, file, old, new, message):
    (saved / file).write_text((saved / file).read_text().replace(old, new))
    with pytest.raises(DataError, match=message):
        load_study(saved)


def test_distances_against_scipy():
    generator = np.random.default_rng(0)
    for _ in range(50):
        true, found = (
            np.sort(generator.choice(500, generator.integers(1, 6), replace=False)) for _ in range(2)
        )
        expected = [
            directed_hausdorff(true[:, None], found[:, None])[0],
            directed_hausdorff(found[:, None], true[:, None])[0],
            np.mean([min(abs(found - point)) for point in true]),
        ]
        assert distances(true, found, 500) == pytest.approx(np.divide(expected, 500))
    assert distances([], [], 500) == (0, 0, 0)
    assert distances([], [7], 500) == (0, 1, 0)
