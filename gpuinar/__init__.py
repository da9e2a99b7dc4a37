"""Change points, orders and parameters of count time series."""
