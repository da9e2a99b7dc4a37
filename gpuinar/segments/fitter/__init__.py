"""Batched quasi-maximum likelihood: the parameters of given segments."""
