"""Time labels: dates, their regular calendars and gaps, and pandas objects indexed by them."""
