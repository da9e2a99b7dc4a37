"""Methods, designs and their TOML form."""

import json
import pickle

import numpy as np
import pytest

from gpuinar import GASettings, OptionError
from gpuinar.study import (
    Covariate,
    Exposure,
    Method,
    Regime,
    Scenario,
    Season,
    Spike,
    dirichlet_alpha,
    read_settings,
    run_study,
)
from gpuinar.study.design import checked_design, from_plain, to_plain

TOML = """
scenarios = ["biinar1"]
sizes = [200, 400]
methods = ["default", "penqlik-2"]
replicates = 7

[[scenario]]
name = "own"
change_points = [80]
seasons = [{ period = 3, factors = [1, 2, 4] }, { period = 52.18, ratio = 2 }]
exposure = { start = 10, end = 20 }
covariates = [{ name = "heat", ratio = 1.2 }]
spikes = [{ ratio = 9, location = 0.5 }]
kappa = 0.1
regimes = [
  { alpha = 0.5, gamma = 1, beta = 0.2, innovation = "negative-binomial", size = 3 },
  { alpha = { order = 3, total = 0.8, seed = 4 }, gamma = 2, thinning = "negative-binomial" },
]

[[method]]
name = "ga"
replicates = 2
n_changes = "known"
season = [7, 52.18]
exposure = false
ga = { islands = 5 }
"""


def read(tmp_path, text):
    (tmp_path / "study.toml").write_text(text)
    return read_settings(tmp_path / "study.toml")


def test_a_file_gives_the_arguments_of_run_study(tmp_path):
    regimes = [
        Regime([0.5], 1, beta=0.2, innovation="negative-binomial", size=3),
        Regime(dirichlet_alpha(3, 0.8, seed=4), 2, thinning="negative-binomial"),
    ]
    terms = {
        "seasons": [Season(3, factors=[1, 2, 4]), Season(52.18, ratio=2)],
        "exposure": Exposure(10, 20),
        "covariates": Covariate("heat", 1.2),
        "spikes": Spike(9, location=0.5),
        "kappa": 0.1,
    }
    own = Method(
        "ga",
        replicates=2,
        method="ga",
        dispersion=1,
        n_changes="known",
        season=(7, 52.18),
        exposure=False,
        ga=GASettings(islands=5),
    )
    expected = checked_design(
        ["biinar1", Scenario(regimes, change_points=[80], name="own", **terms)],
        np.array([200, 400]),
        ["default", Method("penqlik-2", method="penqlik", order=np.int64(2)), own],
        replicates=7,
    )
    assert checked_design(**read(tmp_path, TOML)) == expected
    assert checked_design(**from_plain(json.loads(json.dumps(to_plain(expected))))) == expected
    assert pickle.loads(pickle.dumps(expected)) == expected


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("replicates = 7", "replicats = 7", "no setting 'replicats'"),
        ("replicates = 7", "replicates =", "not TOML"),
        pytest.param("replicates = 7", "replicates = " + "[" * 10**5 + "]" * 10**5, "too deeply", id="deep"),
        ("alpha = 0.5", "alpha = 1.5", "scenario 'own': regime 1: alpha sums to 1.5"),
        ("gamma = 2,", "", "regime 2: gamma is missing"),
        ("total = 0.8,", "", "total is missing"),
        ("ratio = 9", "size = 9", "scenario 'own': spikes has no setting 'size'"),
        ("exposure = false", "exposure = [1]", "True or False"),
        ("islands", "island", "method 'ga': ga has no setting 'island'"),
        ('name = "ga"', "", "name is missing"),
        ('"known"', '"true"', "must be one of 'known'"),
        ('["biinar1"]', "[{ name = 1 }]", "Define your own"),
        ("penqlik-2", "penqlik-21", "order must be"),
    ],
)
def test_a_mistake_in_a_file_is_located(tmp_path, old, new, message):
    with pytest.raises(OptionError, match=message):
        read(tmp_path, TOML.replace(old, new))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Method("hybird"), "Unknown method"),
        (lambda: Method("own", max_ordr=3), "no setting 'max_ordr'"),
        (lambda: Method("own", dispersion=-1), "dispersion must be"),
        (lambda: Method("penqlik-1", dispersion=2), "no setting 'dispersion'"),
        (lambda: Method("penqlik-1", penalty="bic"), "must be one of"),
        (lambda: run_study(["biinar1", "BiINAR1"], 100), "twice"),
        (lambda: run_study("biinar1", 100, replicates=10**9), "1,000,000,000 fits"),
        (lambda: run_study("biinar1", 100, device="cpu:99"), "no device"),
        (lambda: run_study(Scenario([Regime([], 1)], exposure=[1, 2]), 100), "too few"),
        (lambda: run_study("biinar1", []), "no sizes"),
        (lambda: run_study("biinar3", 3), "larger n"),
        (lambda: run_study("biinar1", 100, executor="tcp"), "executor must be"),
        (lambda: run_study("biinar1", 100, chunk_size=0), "chunk_size must be"),
        (lambda: run_study("biinar1", 100, Method("own", device="cpu:99")), "no device"),
    ],
)
def test_impossible_studies_are_refused_before_any_fit(call, message):
    with pytest.raises(OptionError, match=message):
        call()
