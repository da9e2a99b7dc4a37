"""Whole fits in an accelerator's form, at its real scale, against those in a CPU's."""

import numpy as np
import pytest

import gpuinar


def steps(levels, length):
    return np.random.default_rng(length).poisson(np.repeat(levels, length))


@pytest.mark.parametrize(
    ("series", "changes"),
    [
        pytest.param([steps([3, 9], 100), steps([5], 150), steps([20, 8, 30], 60)], [1, 0, 2], id="batch"),
        pytest.param([steps([3, 6, 2, 5], 5000)], [3], id="long"),
    ],
)
def test_a_default_fit_is_the_same_in_both_forms(as_accelerator, series, changes):
    in_turn = gpuinar.fit_many(series)
    as_accelerator()
    for one, other, count in zip(in_turn, gpuinar.fit_many(series), changes, strict=True):
        assert len(one.change_points) >= count
        assert (other.change_points, other.orders) == (one.change_points, one.orders)
        assert other.mdl == pytest.approx(one.mdl, abs=1e-4)
