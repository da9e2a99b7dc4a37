import datetime
import pickle

import numpy as np
import pandas as pd
import pytest

from gpuinar import OptionError
from gpuinar.cli import _parser
from gpuinar.cli.options import fit_options, with_bare_trend
from gpuinar.options import Options


@pytest.mark.parametrize(
    ("options", "may_bend"),
    [
        ({}, True),
        ({"model": "plain"}, False),
        ({"dispersion": 1}, False),
        ({"trend": False}, False),
        ({"trend": np.True_}, False),
        ({"trend": "bends", "model": "plain"}, True),
    ],
)
def test_when_segments_may_have_slopes(options, may_bend):
    assert Options(**options).may_bend is may_bend


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"trend": "linear"}, "'auto', 'bends', True or False"),
        ({"trend": "bends", "changes": "all"}, "Leave one of them out"),
        ({"trend": "bends", "feedback": True}, "Leave one of them out"),
        ({"min_change": 10}, "0.1 for 10%"),
        ({"min_change": float("nan")}, "share"),
        ({"min_span": 2}, "from 3"),
        ({"holidays": True}, "country's code"),
        ({"holidays": "Germany"}, "'Germany' is neither"),
        ({"holidays": ["25/12/2024"]}, "is neither"),
        ({"holidays": [20241225]}, "is neither"),
        ({"holidays": [pd.NaT]}, "is neither"),
        ({"holidays": []}, "no dates"),
    ],
)
def test_a_bad_value_is_refused(options, message):
    with pytest.raises(OptionError, match=message):
        Options(**options)


@pytest.mark.parametrize(
    "days",
    [
        ["2024-12-25", "2024-01-01", "2024-12-25"],
        pd.to_datetime(["2024-12-25 23:30", "2024-01-01 00:00"]).tz_localize("America/Denver"),
        pd.Series(pd.to_datetime(["2024-12-25", "2024-01-01"])),
        np.array(["2024-12-25", "2024-01-01"], "datetime64[ns]"),
        {datetime.date(2024, 1, 1): "New Year", datetime.date(2024, 12, 25): "Christmas"},
    ],
)
def test_holidays_become_iso_dates(days):
    assert Options(holidays=days).holidays == ("2024-01-01", "2024-12-25")


def test_options_pickled_before_an_option_mean_what_they_did():
    old = Options()
    for name in ("trend", "min_change", "holidays"):
        del vars(old)[name]
    assert pickle.loads(pickle.dumps(old)) == Options(trend=False)


@pytest.mark.parametrize(
    ("line", "file", "options"),
    [
        ("--trend cases.csv", "cases.csv", {"trend": True}),
        ("--trend -", "-", {"trend": True}),
        ("cases.csv --trend", "cases.csv", {"trend": True}),
        ("--trend --seed 2 cases.csv", "cases.csv", {"trend": True, "seed": 2}),
        ("--trend off cases.csv", "cases.csv", {"trend": False}),
        ("--trend bends --min-change 0.1", None, {"trend": "bends", "min_change": 0.1}),
        ("--holidays de-BY", None, {"holidays": "DE-BY"}),
        ("--holidays 2024-12-25,2024-01-01", None, {"holidays": ("2024-01-01", "2024-12-25")}),
    ],
)
def test_flags(line, file, options):
    args = _parser().parse_args(with_bare_trend(["fit", *line.split()]))
    assert (args.file, Options(**fit_options(args))) == (file, Options(**options))
