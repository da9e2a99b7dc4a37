"""Simulated series and simulation studies."""

from gpuinar.study.design import Method, read_settings
from gpuinar.study.results import Study
from gpuinar.study.runner import load_study, run_study
from gpuinar.study.simulation.scenarios import (
    Covariate,
    Exposure,
    Regime,
    Scenario,
    Season,
    Spike,
    dirichlet_alpha,
)
from gpuinar.study.simulation.series import Simulation, simulate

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
