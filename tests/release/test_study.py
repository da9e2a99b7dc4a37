"""A study that a release left half done is finished with the options that it was begun with."""

import io
import pickle
import shutil

import pandas as pd
import pytest

from gpuinar import DataError, GpuinarWarning, OptionError
from gpuinar.cli import main
from gpuinar.model.options.genetic import RELEASED_OPERATORS
from gpuinar.study import Method, load_study, read_settings, run_study

pytestmark = pytest.mark.filterwarnings("ignore:This study mixes fits")


@pytest.fixture
def begun(release, tmp_path):
    return shutil.copytree(release / "study", tmp_path / "study")


@pytest.fixture
def call(release, begun):
    """The arguments with which the study was begun."""
    return read_settings(release / "study.toml") | {"directory": begun}


def assert_as_released(study, release, names=("summary", "runs", "estimates"), rows="n > 0"):
    for name in names:
        expected, table = pd.read_csv(release / f"finished-{name}.csv"), getattr(study, name)()
        for column in {"change_points", "orders"} & set(table):
            table[column] = [" ".join(map(str, values)) for values in table[column]]
        table = pd.read_csv(io.StringIO(table.to_csv(index=False)))[expected.columns]
        tables = (of_the_answer(each).query(rows).reset_index(drop=True) for each in (table, expected))
        pd.testing.assert_frame_equal(*tables, check_dtype=False, rtol=1e-4, atol=1e-6)


def assert_finished(study, release):
    """The plain model's answers never change. Elsewhere new fits may be better, and the old ones stand."""
    assert study.complete
    if release.name == "0.1.0":
        return assert_as_released(study, release)
    assert_as_released(study, release, ["runs"], "(method == 'ga') == (replicate >= 2)")
    assert all(abs(point - 56) <= 5 for (point,) in study.runs().query("method != 'ga'")["change_points"])


def of_the_answer(table):
    """Without the timings, the default search's count of its own moves, or later measures."""
    if "replicate" in table and "seconds" in table:
        wins = table["annealing_wins"].where(table["method"] == "ga")
        return table.drop(columns="seconds").assign(annealing_wins=wins)
    added = ("firm_changes", "detection", "covering", "size")
    return (
        table[~table["quantity"].isin(["seconds", "annealing_wins", *added])]
        if "statistic" in table
        else table
    )


def test_it_opens_with_the_model_and_operators_of_its_day(begun, release):
    study = load_study(begun)
    assert not study.complete and study.runs()["replicate"].tolist()[:4] == [0, 1, 2, 3]
    for method in study.methods:
        default = False if release.name < "0.3.0" else "auto"
        assert method.options.get("trend", "auto") == (method.name == "own-lags" or default)
        if release.name == "0.1.0":
            assert method.options["model"] == "plain"
            assert vars(method.options["ga"]).items() >= RELEASED_OPERATORS.items()


def test_the_call_that_began_it_finishes_it(call, release, begun):
    with pytest.warns(GpuinarWarning, match=f"mixes fits by gpuinar {release.name} and"):
        assert_finished(run_study(**call), release)
    assert_finished(load_study(begun), release)


@pytest.mark.parametrize("with_file", [True, False])
def test_the_command_finishes_it(release, begun, with_file):
    file = [str(release / "study.toml")] if with_file else []
    assert main(["study", *file, "-o", str(begun)]) == 0
    assert_finished(load_study(begun), release)


def test_it_grows_and_its_old_chunks_are_then_guarded(call, begun):
    old = load_study(begun)
    study = run_study(**call | {"methods": [Method("today", replicates=1, dispersion=2), *old.methods]})
    assert study.methods == (Method("today", replicates=1, dispersion=2), *old.methods)
    assert len(study.runs().merge(old.runs()[["method", "replicate", "seconds", "mdl"]])) == len(old.runs())
    chunk = begun / "chunks" / "0000-000000.json"
    chunk.write_text(chunk.read_text().replace('"change_points": [', '"change_points": [1'))
    with pytest.raises(DataError, match=r"0000-000000\.json is damaged"):
        load_study(begun)


@pytest.mark.parametrize("other", [{"trend": "bends"}, {"min_change": 0.1}, {"ga": {"annealing": False}}])
def test_another_model_or_search_is_refused(call, other):
    with pytest.raises(OptionError, match=r"defined differently \(default\)"):
        run_study(**call | {"methods": [Method("default", **other), *call["methods"][1:]]})


def test_a_pickled_study_gives_its_tables(release):
    study = pickle.loads((release / "study.pickle").read_bytes())
    assert_as_released(study, release)
