"""What the release wrote opens with the same figures."""

import json
import pickle

import numpy as np
import pytest

import gpuinar
from gpuinar.options.genetic import RELEASED_OPERATORS


@pytest.fixture(scope="module")
def figures(release):
    return json.loads((release / "figures.json").read_text())


def cut_to(released, today):
    """``today`` without the fields that were added since."""
    if isinstance(released, dict):
        return {key: cut_to(value, today[key]) for key, value in released.items()}
    if isinstance(released, list):
        return [cut_to(*pair) for pair in zip(released, today, strict=True)]
    return today


def assert_released(result, released, record):
    today = record.figures(result)
    if released["options"]["ga"] is None:  # It may be spelled out, now that the default is another.
        today["options"]["ga"] = None
    assert cut_to(released, today) == released
    assert result.options.model == "plain"


@pytest.mark.parametrize("name", ["dated", "gaps", "ga", "penqlik"])
def test_a_saved_result_opens_and_saves_again(release, record, figures, name, tmp_path):
    result = gpuinar.load(release / f"{name}.json")
    assert_released(result, figures[name], record)
    result.save(tmp_path / "again.json")
    assert_released(gpuinar.load(tmp_path / "again.json"), figures[name], record)


def test_a_saved_ga_keeps_its_operators(release):
    settings = gpuinar.load(release / "ga.json").options.ga
    assert vars(settings).items() >= RELEASED_OPERATORS.items()


def test_a_pickled_result_opens(release, record, figures):
    result = pickle.loads((release / "result.pickle").read_bytes())
    assert_released(result, figures["ga"], record)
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
    assert detector.predict_all(counts[::-1])["result"].options.model == detector.model == "plain"


def test_a_seed_gives_the_same_counts(record, figures):
    assert record.simulations() == figures["simulations"]
