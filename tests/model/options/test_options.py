import dataclasses
import datetime
import inspect
import pickle

import numpy as np
import pandas as pd
import pytest

import gpuinar
from gpuinar import OptionError
from gpuinar.cli import _parser
from gpuinar.cli.flags import fit_options, with_bare_trend
from gpuinar.model.options import Options, options_of, takes_options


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


def test_a_verb_shows_and_checks_the_options_that_it_takes():
    @takes_options("season", "dispersion", "seed", dispersion=1)
    def verb(counts, *, seed=5, **options):
        """Args:
        {options}
        """
        return options_of(verb, options, method="given")

    defaults = {name: p.default for name, p in inspect.signature(verb).parameters.items()}
    assert defaults == {"counts": inspect.Parameter.empty, "seed": 5, "season": "auto", "dispersion": 1}
    assert "season: A period" in verb.__doc__ and "spikes:" not in verb.__doc__
    assert verb([], season=7) == Options(season=(7,), dispersion=1, method="given")
    for error in (OptionError, TypeError):
        with pytest.raises(error, match=r"no option 'spikes'. The options are season, dispersion"):
            verb([], spikes=False)


@pytest.mark.parametrize("option", dataclasses.fields(Options), ids=lambda option: option.name)
def test_each_option_reaches_fit_its_help_the_command_and_studies(option):
    assert inspect.signature(gpuinar.fit).parameters[option.name].default == option.default
    assert f"{option.name}: " in gpuinar.fit.__doc__
    assert hasattr(_parser().parse_args(["fit"]), option.name) == (option.name != "ga")
    assert gpuinar.study.Method("mine", **{option.name: option.default}).options == {
        option.name: option.default
    }
    with pytest.raises(OptionError, match=f"^{option.name} must"):
        Options(**{option.name: object()})
