"""The effect of a programme that reached different series at different times."""
