"""A level that may drift: one Kalman filter, which grades changes, forecasts, and serves ``impact``."""
