"""Searches that prove their answer: optimal partitioning under bounds, and penQLIK."""
