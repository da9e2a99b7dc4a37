import datetime

import pandas as pd
import pytest

from gpuinar.common.errors import OptionError
from gpuinar.data.calendars.labels import format_labels
from gpuinar.data.positions import label_position

DAYS = pd.date_range("2020-01-20", periods=60)
WEEKS = pd.period_range("2020-01-06", periods=60, freq="W")
INDEXES = [
    *(pd.date_range("2020-10-24", periods=40, freq=f) for f in ("s", "h", "D", "W", "MS", "QE", "YS")),
    *(pd.period_range("2020-10-24", periods=40, freq=f) for f in ("h", "D", "W", "M", "Q", "Y")),
    pd.date_range("2020-10-24", periods=40, freq="h", tz="Europe/Berlin"),
    pd.timedelta_range(0, periods=40, freq="h"),
    pd.Index(range(1850, 1890)),
    pd.Index([f"lot {n}" for n in range(40)]),
]


@pytest.mark.parametrize("index", INDEXES)
def test_every_label_finds_its_position_as_held_and_as_written(index):
    positions = list(range(len(index)))
    assert [label_position(index, label) for label in index] == positions
    assert [label_position(index, text) for text in format_labels(index, positions)] == positions


@pytest.mark.parametrize(
    ("index", "label", "position"),
    [
        (DAYS, "2020-02", 12),
        (DAYS, "1 Feb 2020", 12),
        (DAYS, datetime.date(2020, 2, 1), 12),
        (DAYS, pd.Period("2020-02"), 12),
        (DAYS.tz_localize("Asia/Tokyo"), "2020-02-01", 12),
        (WEEKS, "2020-01-15", 1),
        (WEEKS, "2020-02", 4),
        (pd.Index([1850, 1851]), pd.Timestamp("1851-01-01"), 1),
    ],
)
def test_other_ways_to_name_a_time(index, label, position):
    assert label_position(index, label) == position


@pytest.mark.parametrize(
    ("index", "label", "message"),
    [
        (DAYS, "2021-01-01", "outside.*2020-01-20 to 2020-03-19"),
        (DAYS[::7], "2020-01-29", "2020-01-27 or 2020-02-03"),
        (DAYS, "01/02/2020", "ambiguous"),
        (WEEKS, "soon", "not a date.*2020-W02"),
        (pd.Index(["a", "a"]), "a", "more than once"),
        (pd.Index([1850, 1851]), "1900", "1850 to 1851"),
        (None, "2020", "no labels"),
    ],
)
def test_labels_that_are_not_there(index, label, message):
    with pytest.raises(OptionError, match=message):
        label_position(index, label)
