"""Simulated series and simulation studies."""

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
