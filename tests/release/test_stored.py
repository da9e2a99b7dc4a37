"""What a release wrote opens with the same figures."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest

import gpuinar
from gpuinar.model.options.genetic import RELEASED_OPERATORS

HERE = Path(__file__).parent
FIGURES = {path.parent.name: json.loads(path.read_text()) for path in sorted(HERE.glob("*/figures.json"))}
STORED = [
    f"{version}/{name}.{kind}"
    for version, figures in FIGURES.items()
    for name in (*figures, "result")
    for kind in ("json", "pickle")
    if (HERE / version / f"{name}.{kind}").exists()
]


def cut_to(released, today):
    """``today`` without the fields that were added since."""
    if isinstance(released, dict):
        return {key: cut_to(value, today[key]) for key, value in released.items()}
    if isinstance(released, list):
        return [cut_to(*pair) for pair in zip(released, today, strict=True)]
    return today


def opened(stored):
    path = HERE / stored
    return gpuinar.load(path) if path.suffix == ".json" else pickle.loads(path.read_bytes())


def assert_released(result, stored, record):
    version, name = Path(stored).parent.name, Path(stored).stem.replace("result", "ga")
    released, today = dict(FIGURES[version][name]), record.figures(result)
    if released["options"]["ga"] is None:  # It may be spelled out, now that the default is another.
        today["options"]["ga"] = None
    if stored.endswith(".pickle"):
        released["index"] = None
    assert cut_to(released, today) == released
    options = result.options
    if version < "0.3.0":
        assert (options.trend, options.min_change, options.holidays) == (name == "trend", 0, None)
    if version == "0.1.0":
        assert options.model == "plain"
        return
    for kind, values in record.answers(result).items():
        expected = FIGURES[version]["answers"][name][kind]
        np.testing.assert_allclose(np.array(values, float), np.array(expected, float), 1e-6, err_msg=kind)


@pytest.mark.parametrize("stored", STORED)
def test_a_stored_result_opens_and_saves_again(stored, record, tmp_path):
    result = opened(stored)
    assert_released(result, stored, record)
    assert f"{result.n:,} observations" in result.summary()
    result.save(tmp_path / "again.json")
    assert_released(gpuinar.load(tmp_path / "again.json"), stored, record)


@pytest.mark.parametrize("stored", ["0.1.0/ga.json", "0.1.0/result.pickle"])
def test_a_ga_of_the_first_release_keeps_its_operators(stored):
    result = opened(stored)
    assert vars(result.options.ga).items() >= RELEASED_OPERATORS.items()
    assert [segment.rate for segment in result.segments] == result.to_frame()["level"].tolist()


def test_a_pickled_simulation_opens_and_can_be_drawn_again(release):
    truth = pickle.loads((release / "simulation.pickle").read_bytes())
    again = gpuinar.simulate(truth.scenario, len(truth.counts), seed=truth.seed)
    np.testing.assert_array_equal(again.counts, truth.counts)
    assert (truth.scenario, truth.change_points) == (gpuinar.simulate("nbinar1", 20).scenario, (8,))


def test_a_pickled_detector_keeps_its_result_and_its_model(release):
    pytest.importorskip("skchange")
    detector = pickle.loads((release / "detector.pickle").read_bytes())
    counts = gpuinar.example("coal").to_numpy()[:, None]
    assert detector.predict_all(counts)["result"] is detector.result_
    options = detector.predict_all(counts[::-1])["result"].options
    assert options.model == detector.model == ("plain" if release.name == "0.1.0" else "auto")
    assert options.trend == detector.get_params()["trend"] == (False if release.name < "0.3.0" else "auto")


@pytest.mark.parametrize("stored", sorted(HERE.glob("*/tables.json")), ids=lambda path: path.parent.name)
@pytest.mark.parametrize("name", ["impact", "monitoring", "watchlist", "overview", "together"])
def test_a_pickled_answer_gives_its_tables(stored, name, record):
    answer = pickle.loads((stored.parent / f"{name}.pickle").read_bytes())
    today = record.tables(answer)
    for table, columns in json.loads(stored.read_text())[name].items():
        for column, released in columns.items():
            for row, value in released.items():
                tolerance = (
                    2e-3 if column == "evidence" else 1e-6
                )  # It is a refit, to the kernel's tolerance.
                expected = pytest.approx(value, rel=tolerance) if isinstance(value, float) else value
                assert today[table][column][row] == expected, (table, column)
    assert answer.summary() and answer._repr_html_()


def test_a_seed_gives_the_same_counts(record, release):
    assert record.simulations().items() >= FIGURES[release.name]["simulations"].items()
