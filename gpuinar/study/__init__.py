"""Simulated series and simulation studies."""

import sys

from gpuinar.simulation import scenarios as _scenarios
from gpuinar.simulation import series as _series
from gpuinar.simulation.scenarios import Regime, Scenario, dirichlet_alpha
from gpuinar.simulation.series import Simulation, simulate
from gpuinar.simulation.terms import Covariate, Exposure, Season, Spike
from gpuinar.study.methods import Method
from gpuinar.study.results import Study
from gpuinar.study.runner import load_study, run_study
from gpuinar.study.settings import read_settings

__all__ = [
    "Covariate",
    "Exposure",
    "Method",
    "Regime",
    "Scenario",
    "Season",
    "Simulation",
    "Spike",
    "Study",
    "dirichlet_alpha",
    "load_study",
    "read_settings",
    "run_study",
    "simulate",
]

# Pickles from version 0.1.0 look for scenarios and simulations under these names.
sys.modules[f"{__name__}.scenarios"], sys.modules[f"{__name__}.simulation"] = _scenarios, _series
