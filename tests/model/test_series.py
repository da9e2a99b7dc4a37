import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from reference import lag_matrix

import gpuinar
from gpuinar.model.counts import MAX_LENGTH, validate_counts
from gpuinar.model.series import CountSeries

GOOD = [1, 2, 0, 4] * 5


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        ([*GOOD, -1, 0.5], "position 20, -1, is negative"),
        ([*GOOD, 0.5, -1], "position 20, 0.5, is not a whole number"),
        ([np.inf, *GOOD], "position 0, inf, is infinite"),
        ([*GOOD, 10**400], "position 20, .* is above the limit"),
        ([*GOOD, "7"], "position 20 is '7', not a number"),
        ([*GOOD, 1j], "position 20 is 1j"),
        (np.arange(20).astype("datetime64[ns]"), "position 0"),
        (np.arange(20).astype("timedelta64[ns]"), "position 0"),
        ([], "empty"),
        ([np.nan] * 20, "Every value is missing"),
        ([GOOD, GOOD], r"one-dimensional.*\(2, 20\)"),
        ([GOOD, [1]], "nested"),
        (GOOD[:9], "too short: 9 counts"),
        ("counts.csv", "read_counts"),
        (pd.DataFrame({"north": GOOD, "south": GOOD}), "DataFrame of 2 series"),
        (np.broadcast_to(1, MAX_LENGTH + 1), "the limit is 10,000,000"),
    ],
)
def test_bad_counts_name_the_cause(counts, message):
    with pytest.raises(gpuinar.DataError, match=message):
        gpuinar.fit(counts)


@pytest.mark.parametrize("convert", [list, tuple, np.array, jnp.array, np.float32, np.uint8, pd.Series])
def test_containers_read_alike(convert):
    np.testing.assert_array_equal(validate_counts(convert(GOOD)), GOOD)


@pytest.mark.parametrize(
    "counts",
    [
        [3, None, 1],
        np.ma.array([3, 9, 1], mask=[0, 1, 0]),
        pd.Series([3, pd.NA, 1], dtype="Int64"),
        [3, pd.NA, 1],
    ],
)
def test_every_spelling_of_missing(counts):
    np.testing.assert_array_equal(validate_counts(counts), [3, np.nan, 1])


def test_lags_before_the_series_and_across_gaps():
    rng = np.random.default_rng(0)
    counts = np.where(rng.random(80) < 0.3, np.nan, rng.poisson(5, 80))
    counts[:2] = np.nan
    series = CountSeries(counts)
    response, design = lag_matrix(counts, 20)
    np.testing.assert_array_equal(series.response, response)
    np.testing.assert_allclose(series.design(0, series.n, 20), design)
