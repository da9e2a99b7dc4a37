import json

import numpy as np
import pandas as pd
import pytest

import gpuinar
from gpuinar import OptionError
from gpuinar.cli import main
from gpuinar.study import Regime, Scenario
from gpuinar.study.power import _from_fit

WEEKS = pd.date_range("2020-01-06", periods=104, freq="7D")
PILOT = pd.Series(np.random.default_rng(1).poisson(30, 104), WEEKS)


def shares(answer):
    return answer.to_frame().set_index(["ratio", "after"])["power"]


@pytest.mark.filterwarnings("ignore::gpuinar.GpuinarWarning")
@pytest.mark.parametrize("question", ["fit", "impact", "monitor"])
def test_power_agrees_with_plain_simulation(question):
    futures = np.random.default_rng(5).poisson(0.8 * PILOT.mean(), (60, 12))
    counts = np.hstack([np.tile(PILOT, (60, 1)), futures])
    counts = [pd.Series(row, pd.date_range(WEEKS[0], periods=116, freq="7D")) for row in counts]
    if question == "fit":
        seen = [any(abs(at - 104) <= 5.8 for at in each.change_points) for each in gpuinar.fit_many(counts)]
    elif question == "impact":
        seen = [each.p_value < 0.05 for each in gpuinar.impact(counts, 104)]
    else:
        seen = [len(each.alarms()) > 0 for each in gpuinar.monitor_many(counts, 104, direction="down")]
    found = shares(gpuinar.power(PILOT, 0.8, [4, 12], question=question, replicates=60))
    assert found[0.8, 12] == pytest.approx(np.mean(seen), abs=0.2)
    assert found[0.8, 4] <= found[0.8, 12] and found[1, 12] <= 0.2


def test_futures_keep_the_season_the_exposure_and_the_noise():
    days = pd.date_range("2022-01-03", periods=280)
    week, exposure = np.resize([1, 1, 1, 1, 1, 0.3, 0], 280), np.linspace(50, 100, 280)
    generator = np.random.default_rng(0)
    counts = generator.poisson(week * exposure * generator.gamma(20, 1 / 20, 280))
    pilot = gpuinar.fit(pd.Series(counts, days), exposure=exposure)
    series, index, _, _ = _from_fit(pilot, 0.5, 7, 4000, 0)
    assert index[-1] == pd.Timestamp("2022-10-16") and (series[:, :280] == counts).all()
    np.testing.assert_allclose(series[:, 280:].mean(axis=0), 50 * week[:7], rtol=0.1)
    assert series[:, 280].var() == pytest.approx(50 + 50**2 / 20, rel=0.3)


def test_a_scenario_is_a_pilot_too_and_the_answer_is_a_sentence():
    answer = gpuinar.power(Scenario([Regime([], 30)]), [0.5, 0.98], [3, 20], history=80, replicates=20)
    assert shares(answer)[0.5, 20] == 1
    text = " ".join(answer.summary().split())
    assert "To see a fall of 50% four times in five, watch for" in text
    assert "a fall of 2% is seen in at most" in text and "false alarm in 20 periods" in text
    assert "<img" in answer._repr_html_()


@pytest.mark.parametrize(
    "options",
    [
        {"ratios": 0},
        {"after": 0},
        {"after": []},
        {"question": "why"},
        {"history": 50},
        {"margin": -1},
        {"colour": 1},
    ],
)
def test_bad_options_are_refused(options):
    with pytest.raises(OptionError):
        gpuinar.power(gpuinar.fit(PILOT), **options)


def test_zeros_have_no_power():
    assert not shares(gpuinar.power([0] * 60, 0.5, 10, replicates=5)).any()


def test_the_command(tmp_path, capsys):
    PILOT.rename("count").rename_axis("date").to_csv(tmp_path / "pilot.csv")
    flags = [
        "--ratios",
        "0.5",
        "--after",
        "8",
        "--replicates",
        "10",
        "--plot",
        str(tmp_path / "p.png"),
        "--json",
    ]
    assert main(["power", str(tmp_path / "pilot.csv"), *flags]) == 0
    answer = json.loads(capsys.readouterr().out)
    assert answer["unit"] == "week" and answer["rows"][0]["power"] == 1 and (tmp_path / "p.png").exists()
