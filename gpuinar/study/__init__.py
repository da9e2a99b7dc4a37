"""Simulated series and simulation studies."""

from gpuinar.study.scenarios import Regime, Scenario, dirichlet_alpha
from gpuinar.study.simulation import Simulation, simulate

__all__ = ["Regime", "Scenario", "Simulation", "dirichlet_alpha", "simulate"]
