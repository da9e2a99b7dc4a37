"""What the course kernel reads and writes, for one series padded to ``N`` positions and ``S`` segments.

The ``Q`` columns of the shared terms come in pairs, which enter and leave the model together.
"""

from typing import Generic, NamedTuple

import numpy as np

from gpuinar.model.course import BEND, STEP
from gpuinar.segments.fitter.sums import Either

# With STEP and BEND, the bit of a segment's code that says that it has a slope.
SLOPED = 4
# The ways in which a segment can start.
SHIFT, FLAT, FRESH, TURN, PLATEAU = CODES = (
    STEP | SLOPED,
    STEP | BEND,
    STEP | BEND | SLOPED,
    BEND | SLOPED,
    BEND,
)
# The smallest size class of Q, after none.
FEWEST_COLUMNS = 32
# What a position may be pinned to hold.
ANY_CHANGE, A_STEP = 1, 2


class CourseData(NamedTuple, Generic[Either]):
    counts: Either  # (N,): -1 where missing
    log_exposure: Either  # (N,), centred
    columns: Either  # (Q, N), centred and scaled; float32, as they are the bulk of a long series
    pins: Either  # (N,): 0, ANY_CHANGE or A_STEP


class Pairs(NamedTuple, Generic[Either]):
    """How each pair of columns is chosen. Every field has shape ``(Q / 2,)``."""

    size: Either  # how many of its two columns are real
    cost: Either  # its code length
    forced: Either
    group: Either  # the season that it belongs to
    whole: Either  # its group enters whole or not at all
    entry: Either  # the code length of its group as such
    slow: Either  # it could stand in for a change, or a change for it


class CourseRules(NamedTuple, Generic[Either]):
    """The options of a fit. All are single values."""

    span: Either  # the fewest rows in a segment
    spike_span: Either  # a run of spikes is shorter than this; 0 if there are to be none
    min_order: Either
    max_order: Either
    ceiling: Either  # on the sum of the shared lags
    dispersion: Either  # 0 to estimate it
    variance: Either  # 0 for Poisson's form, 1 to choose, 2 for the negative binomial's
    trend: Either  # the column of a slope that all segments share, or -1
    steps: Either  # the level may jump, and be flat
    slopes: Either
    changes: Either  # their number, or -1 if it is free
    placed: Either  # there are no changes but at the pins
    own_lags: Either  # the paper's segments: each keeps the alpha that it came with, and a flat gamma
    choose: Either  # seasons may enter and leave
    frozen: Either  # the variance and the spikes stay as they came


class CourseState(NamedTuple, Generic[Either]):
    codes: Either  # (N,): one of CODES where a segment starts, and otherwise 0
    logs: Either  # (N,): the logarithm of the course, or of gamma
    alpha: Either  # (S, 20)
    orders: Either  # (S,)
    coefficients: Either  # (Q,)
    active: Either  # (Q / 2,)
    covariance: Either  # (Q, Q)
    dispersion: Either
    kappa: Either
    spikes: Either  # (N,)
    stand_ins: Either  # (N,): what serves as a lag in place of a spike
    means: Either  # (N,)


def code_table(bit: int) -> np.ndarray:
    """Whether each of ``CODES`` has this bit, as a column."""
    return (np.array(CODES)[:, None] & bit) > 0
