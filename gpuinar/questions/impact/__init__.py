"""The impact of an event on a known date: what was counted after it, against what would have been."""
