"""A study that the release left half done ends as the release would have ended it."""

import io
import pickle
import shutil

import pandas as pd
import pytest

from gpuinar import DataError, GASettings, OptionError
from gpuinar.cli import main
from gpuinar.options.genetic import RELEASED_OPERATORS
from gpuinar.study import Method, load_study, run_study

pytestmark = pytest.mark.filterwarnings("ignore:This study mixes fits")


@pytest.fixture
def begun(release, tmp_path):
    return shutil.copytree(release / "study", tmp_path / "study")


@pytest.fixture
def call(record, begun):
    """The arguments with which the study was begun."""
    methods = ["default", Method("ga", ga=GASettings(**record.SMALL_GA))]
    return {
        "scenarios": "nbinar1",
        "sizes": 112,
        "methods": methods,
        "replicates": 4,
        "seed": 3,
        "directory": begun,
    }


def assert_finished_as_released(study, release):
    for name in ("summary", "runs", "estimates"):
        expected, table = pd.read_csv(release / f"finished-{name}.csv"), getattr(study, name)()
        for column in {"change_points", "orders"} & set(table):
            table[column] = [" ".join(map(str, values)) for values in table[column]]
        table = pd.read_csv(io.StringIO(table.to_csv(index=False)))[expected.columns]
        pd.testing.assert_frame_equal(*map(of_the_answer, (table, expected)), rtol=1e-4, atol=1e-6)


def of_the_answer(table):
    """Without the timings, or the default search's count of its own moves."""
    if "replicate" in table and "seconds" in table:
        wins = table["annealing_wins"].where(table["method"] == "ga")
        return table.drop(columns="seconds").assign(annealing_wins=wins)
    return table.query("quantity not in ('seconds', 'annealing_wins')")


def test_it_opens_with_the_model_and_operators_of_its_day(begun):
    study = load_study(begun)
    assert not study.complete and study.runs()["replicate"].tolist() == [0, 1, 2, 3]
    for method in study.methods:
        assert method.options["model"] == "plain"
        assert vars(method.options["ga"]).items() >= RELEASED_OPERATORS.items()


def test_the_call_that_began_it_finishes_it(call, release, begun):
    assert_finished_as_released(run_study(**call), release)
    assert_finished_as_released(load_study(begun), release)


@pytest.mark.parametrize("with_file", [True, False])
def test_the_command_finishes_it(release, begun, with_file):
    assert main(["study", *[str(release / "study.toml")] * with_file, "-o", str(begun)]) == 0
    assert_finished_as_released(load_study(begun), release)


def test_it_grows_and_its_old_chunks_are_then_guarded(call, begun):
    old = load_study(begun)
    study = run_study(**call | {"methods": [Method("today", replicates=1, dispersion=2), *old.methods]})
    assert study.methods == (Method("today", replicates=1, dispersion=2), *old.methods)
    assert len(study.runs().merge(old.runs()[["method", "replicate", "seconds", "mdl"]])) == 4
    chunk = begun / "chunks" / "0000-000000.json"
    chunk.write_text(chunk.read_text().replace("[45]", "[46]"))
    with pytest.raises(DataError, match=r"0000-000000\.json is damaged"):
        load_study(begun)


@pytest.mark.parametrize(
    "other", [Method("default", model="auto"), Method("default", ga={"annealing": False})]
)
def test_another_model_or_search_is_refused(call, other):
    with pytest.raises(OptionError, match=r"defined differently \(default\)"):
        run_study(**call | {"methods": [other, call["methods"][1]]})


def test_a_pickled_study_gives_its_tables(release):
    assert_finished_as_released(pickle.loads((release / "study.pickle").read_bytes()), release)
