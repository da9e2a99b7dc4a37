"""Simulated series, with the truth behind them."""
