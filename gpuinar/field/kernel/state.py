"""What the field kernel reads and writes, for one series padded to ``N`` positions.

There is room for ``N // 10 + 1`` segments, which is as many as can be. The ``Q`` columns of the shared terms
come in pairs, which enter and leave the model together.
"""

from typing import Any, NamedTuple

# JAX arrays in the kernel, and NumPy arrays or numbers on the host.
Array = Any

SHORTEST = 10


def capacity(size: int) -> int:
    """The number of slots for segments."""
    return size // SHORTEST + 1


class Data(NamedTuple):
    """A series."""

    counts: Array  # (N,): -1 where missing
    log_exposure: Array  # (N,), centred
    columns: Array  # (Q, N), centred and scaled; float32, as they are the bulk of a long series


class Pairs(NamedTuple):
    """How each pair of columns is chosen. Every field has shape ``(Q / 2,)``."""

    size: Array  # how many of its two columns are real
    cost: Array  # its code length
    forced: Array
    group: Array  # the season that it belongs to
    whole: Array  # its group enters whole or not at all
    entry: Array  # the code length of its group as such
    slow: Array  # it could stand in for a change, or a change for it


class Rules(NamedTuple):
    """The options of a fit."""

    span: Array
    min_order: Array
    max_order: Array
    dispersion: Array  # 0 to estimate it
    variance: Array  # 0 for Poisson's form, 1 to choose, 2 for the negative binomial's
    spikes: Array
    own_lags: Array  # each segment keeps the alpha that it came with
    choose: Array  # seasons may enter and leave
    frozen: Array  # the variance and the spikes stay as they came


class State(NamedTuple):
    """A fitted model."""

    cuts: Array  # (N,): where a segment starts, apart from the first
    gamma: Array  # (segments,)
    alpha: Array  # (segments, 20)
    orders: Array  # (segments,)
    coefficients: Array  # (Q,)
    active: Array  # (Q / 2,)
    covariance: Array  # (Q, Q)
    dispersion: Array
    kappa: Array
    spikes: Array  # (N,)
    means: Array  # (N,)
