"""Extending a saved study, guarding its files, and keeping its methods as they were begun."""

import json
import shutil

import pandas as pd
import pytest

from gpuinar import DataError, GASettings, GpuinarWarning, OptionError
from gpuinar.model.options import Options
from gpuinar.study import Method, Regime, Scenario, load_study, run_study, runner

QUICK = {"method": "exact", "max_order": 1, "dispersion": 1}
BEGUN = {
    "scenarios": "biinar1",
    "sizes": 100,
    "methods": Method("quick", **QUICK),
    "replicates": 4,
    "seed": 5,
}


@pytest.fixture
def saved(tmp_path):
    run_study(**BEGUN, directory=tmp_path / "study", chunk_size=2)
    return tmp_path / "study"


@pytest.fixture
def fitted(monkeypatch):
    """The cell and number of each replicate that is fitted."""
    seen, run_chunk = [], runner.run_chunk

    def watched(chunk):
        seen.extend((*chunk.cell.label, replicate) for replicate in chunk.replicates)
        return run_chunk(chunk)

    monkeypatch.setattr(runner, "run_chunk", watched)
    return seen


def files(directory):
    return {path: path.read_bytes() for path in directory.rglob("*.json")}


def untimed(study):
    return study.runs().drop(columns="seconds")


def test_a_study_grows_in_every_direction_and_refits_nothing(saved, fitted, capsys):
    methods = [Method("one", replicates=2, n_changes=1, **QUICK), BEGUN["methods"]]
    grown = BEGUN | {
        "scenarios": ["biinar2", "biinar1"],
        "sizes": [90, 100],
        "methods": methods,
        "replicates": 5,
    }
    before = files(saved / "chunks")
    study = run_study(**grown, directory=saved)
    assert "4 of 28 fits are already done" in capsys.readouterr().err
    assert len(set(fitted)) == len(fitted) == 24
    assert [run[3] for run in fitted if run[:3] == ("biinar1", 100, "quick")] == [4]
    assert before.items() < files(saved).items()
    pd.testing.assert_frame_equal(untimed(study), untimed(run_study(**grown)))
    pd.testing.assert_frame_equal(study.runs(), load_study(saved).runs())
    assert load_study(saved).methods == tuple(methods)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 6}, "seed 5, not 6"),
        ({"replicates": 3}, "replicates 4, not 3"),
        ({"sizes": [200]}, r"sizes \[100\], not \[200\]"),
        ({"methods": "default"}, r"methods \['quick'\], not \['default'\]"),
        ({"methods": Method("quick", **QUICK | {"max_order": 2})}, "methods are defined differently"),
        ({"methods": Method("quick", method="exact", dispersion=1)}, "methods are defined differently"),
        ({"methods": Method("quick", trend=True, **QUICK)}, "methods are defined differently"),
        ({"methods": Method("quick", method="penqlik")}, "methods are defined differently"),
        ({"scenarios": Scenario([Regime([0.5], 1)], name="biinar1")}, "scenarios are defined differently"),
    ],
)
def test_other_settings_are_refused(saved, change, message):
    before = files(saved)
    with pytest.raises(OptionError, match=message):
        run_study(**BEGUN | change, directory=saved)
    assert files(saved) == before and load_study(saved).complete


def moved_change(text):
    stored = json.loads(text)
    stored["runs"][0]["change_points"][0] += 1
    return json.dumps(stored)


def without_checksum(text):
    return json.dumps({key: value for key, value in json.loads(text).items() if key != "checksum"})


@pytest.mark.parametrize("damage", [moved_change, without_checksum, lambda text: text[:50], lambda _: "[]"])
def test_a_damaged_chunk_is_named_and_fitted_again(saved, fitted, damage):
    whole, chunk = untimed(load_study(saved)), saved / "chunks" / "0000-000002.json"
    chunk.write_text(damaged := damage(chunk.read_text()))
    with pytest.raises(DataError, match=r"0000-000002\.json is damaged"):
        load_study(saved)
    with pytest.warns(GpuinarWarning, match=r"0000-000002\.json is damaged, and will be fitted again"):
        run_study(**BEGUN, directory=saved)
    assert [run[3] for run in fitted] == [2, 3] and chunk.with_suffix(".damaged").read_text() == damaged
    pd.testing.assert_frame_equal(untimed(load_study(saved)), whole)


def test_edited_settings_and_another_studys_chunk_are_refused(saved, tmp_path):
    run_study(**BEGUN | {"seed": 6}, directory=tmp_path / "other")
    shutil.copy(tmp_path / "other" / "chunks" / "0000-000000.json", saved / "chunks")
    with pytest.raises(DataError, match="made with other settings"):
        run_study(**BEGUN, directory=saved)
    (saved / "study.json").write_text((saved / "study.json").read_text().replace('"seed": 5', '"seed": 6'))
    with pytest.raises(DataError, match=r"study\.json is damaged.*checksum"):
        load_study(saved)


def test_a_later_default_does_not_reach_a_begun_study_injected(saved, monkeypatch):
    monkeypatch.setitem(Options.__init__.__kwdefaults__, "min_span", 30)
    assert Options().min_span == 30
    study = run_study(**BEGUN | {"replicates": 5}, directory=saved)
    assert study.methods[0].options == QUICK | {"min_span": None}


def test_a_new_study_stores_its_model_and_operators(tmp_path):
    with pytest.warns(GpuinarWarning, match="failed"):  # Too short to fit, so nothing is compiled.
        run_study("biinar1", 5, ["default", "ga"], replicates=1, directory=tmp_path)
    resolved = json.loads((tmp_path / "study.json").read_text())["resolved"]
    assert (resolved["default"]["model"], resolved["default"]["season"]) == ("auto", "auto")
    assert resolved["ga"]["ga"].items() >= {"mutation": GASettings().mutation, "islands": 40}.items()


def test_other_files_are_left_alone(tmp_path):
    with pytest.raises(DataError, match="nothing to resume"):
        load_study(tmp_path)
    (tmp_path / "notes").write_text("mine")
    for directory, message in ((tmp_path, "other files"), (tmp_path / "notes", "Cannot save")):
        with pytest.raises(OptionError, match=message):
            run_study("biinar1", 100, directory=directory)
    assert (tmp_path / "notes").read_text() == "mine"
