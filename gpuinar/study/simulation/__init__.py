"""Simulated series, with the truth behind them."""

# The first release had a module of this name, and its pickles look for the class here.
from gpuinar.study.simulation.series import Simulation, simulate

__all__ = ["Simulation", "simulate"]
