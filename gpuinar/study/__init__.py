"""Simulated series and simulation studies."""

from gpuinar.study.methods import Method
from gpuinar.study.results import Study
from gpuinar.study.runner import load_study, run_study
from gpuinar.study.scenarios import Regime, Scenario, dirichlet_alpha
from gpuinar.study.settings import read_settings
from gpuinar.study.simulation import Simulation, simulate

__all__ = [
    "Method",
    "Regime",
    "Scenario",
    "Simulation",
    "Study",
    "dirichlet_alpha",
    "load_study",
    "read_settings",
    "run_study",
    "simulate",
]
