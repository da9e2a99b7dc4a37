"""A random series in a random combination of forms comes back as it was, or the reader asks."""

import ast
import gzip
import io
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from reading import read

from gpuinar.common.errors import GpuinarError, GpuinarWarning

TRIALS = 300
# By frequency: the headings of the time columns, and their spellings.
TIMES = {
    "h": [
        ("time", "%F %R"),
        ("timestamp", "%Y%m%d%H"),
        ("date|hour", "%F|%H"),
        ("when", "%d/%m/%Y %I:%M %p"),
    ],
    "D": [
        *(
            ("date", form)
            for form in ("%F", "%Y%m%d", "%y%m%d", "%d%m%Y", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y")
        ),
        *(("when", form) for form in ("%d %b %Y", "%a %F", "%Y/%m/%d(土)", "%G-W%V-%u", "%Y%m%d")),
        ("year|month|day_of_month", "%Y|%m|%d"),
    ],
    "W-MON": [
        ("week", "%G-W%V"),
        ("yearweek", "%G%V"),
        ("year|week", "%G|%V"),
        ("year|week", "%Y|%V"),
        ("date", "%d/%m/%Y"),
    ],
    "MS": [
        *(("month", form) for form in ("%Y-%m", "%Y%m", "%b-%y", "%d/%m/%Y", "%m/%d/%Y")),
        *(("year|month", form) for form in ("%Y|%m", "%Y|%B")),
    ],
    "YS": [("year", "%Y"), ("Year of onset", "%Y"), ("year", "FY%Y")],
}


def random_table(random):
    """The counts, and a frame of text that holds them."""

    def chance(share):
        return random.random() < share

    frequency, n = random.choice(list(TIMES)), random.integers(14, 70)
    start = pd.Timestamp("1950-01-01" if frequency == "YS" else "1995-01-01") + pd.Timedelta(
        days=random.integers(2500)
    )
    times = pd.date_range(start, periods=n, freq=frequency)
    headings, spelling = TIMES[frequency][random.integers(len(TIMES[frequency]))]
    counts = random.poisson(random.choice([0.7, 6, 45, 950, 2010]), n).astype(float)
    frame = pd.DataFrame([f"{time:{spelling}}".split("|") for time in times], columns=headings.split("|"))
    numeral = random.choice(["{:.0f}", "{:.0f}", "{:.1f}", "{:,.0f}", "{:.0f} p"])
    frame[name := random.choice(["cases", "count", "seen"])] = [numeral.format(count) for count in counts]
    holes = random.choice(np.arange(2, n - 2), random.choice([0, 0, 1, 3]), replace=False)
    counts[holes] = np.nan
    frame.loc[holes, name] = random.choice(["", "NA", ":"])
    if chance(0.5):
        frame = frame.drop(holes)
    others = {
        "site": "north",
        "rate": random.random(len(frame)).round(2),
        "population": random.integers(4e4, 5e4, len(frame)),
    }
    frame = frame.assign(**{other: values for other, values in others.items() if chance(0.2)})
    frame = frame.iloc[
        [slice(None), slice(None, None, -1), random.permutation(len(frame))][
            random.choice(3, p=[0.5, 0.3, 0.2])
        ]
    ]
    if chance(0.15):
        frame = pd.concat([frame, frame[-2:]])
    if chance(0.2):
        frame = frame[random.permutation(frame.columns)]
    if chance(0.25):
        total = {headings.split("|")[0]: "Total", name: numeral.format(np.nansum(counts))}
        frame = pd.concat([frame, pd.DataFrame([total])], ignore_index=True)
    return counts, name, frame


def random_file(random, frame):
    kind = random.choice(["text", "xlsx", "parquet"], p=[0.85, 0.08, 0.07])
    if kind != "text":
        buffer = io.BytesIO()
        (frame.to_excel if kind == "xlsx" else frame.to_parquet)(buffer, index=False)
        return buffer.getvalue()
    above = random.choice(["", "", "Counts for the north, 2020\n\n", "# source=registry, kind=final, n=3\n"])
    below = random.choice(["", "", "\nSource: the registry\n", "Note 1: revised in May 2021\n" * 40])
    table = frame.to_csv(sep=random.choice(list(",;\t")), index=random.random() < 0.15, lineterminator="\n")
    content = (above + table + below).replace("\n", random.choice(["\n", "\r\n"]))
    content = content.encode(random.choice(["utf-8", "utf-8-sig", "utf-16"]))
    return gzip.compress(content) if random.random() < 0.1 else content


def outcome(content, **options):
    """The series, or the question."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", GpuinarWarning)
            return read(content, **options)
    except (GpuinarError, GpuinarWarning) as question:
        return str(question)


def test_the_series_or_a_question_and_never_another_series():
    answered = 0
    for seed in range(TRIALS):
        random = np.random.default_rng(seed)
        counts, name, frame = random_table(random)
        content = random_file(random, frame)
        found = outcome(content)
        if isinstance(found, str) and "--column NAME" in found:
            found = outcome(content, column=name)
        if not isinstance(found, str):
            np.testing.assert_array_equal(found, counts, f"seed {seed}")
            answered += 1
    assert answered > 0.85 * TRIALS


def suggested(question):
    """Each option that a message spells out in full for Python."""
    return [
        {name: ast.literal_eval(value)} for name, value in re.findall(r"in Python, (\w+)=([^)]+)\)", question)
    ]


COUNTS = np.random.default_rng(0).poisson(9, (2, 2, 30)) + 1
DAYS = pd.date_range("2021-01-20", periods=30)
LONG = pd.Series(
    COUNTS.ravel(),
    pd.MultiIndex.from_product([["N", "S"], ["f", "m"], DAYS], names=["area", "sex", "date"]),
    name="n",
)
TOTALS = pd.concat([LONG, pd.concat({("Total", "Total"): LONG.groupby("date").sum()}, names=["area", "sex"])])
EVENTS = pd.DataFrame({"date": DAYS.repeat(COUNTS[0, 0])}).assign(age=lambda rows: rows.index * 7 % 90)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("table", "readings"),
    [
        (LONG, {"group": COUNTS.reshape(4, 30), "duplicates": [COUNTS.sum(axis=(0, 1))]}),
        (TOTALS, {"group": COUNTS.reshape(4, 30), "duplicates": [COUNTS.sum(axis=(0, 1))]}),
        (EVENTS.set_index("date"), {"events": [COUNTS[0, 0]]}),
        (LONG["N", "f"].cumsum(), {"cumulative": [COUNTS[0, 0]]}),
    ],
    ids=["long", "long with totals", "events", "running totals"],
)
def test_every_option_that_a_message_suggests_gives_a_right_reading(table, readings, order):
    content = table[::order].to_csv()
    options = suggested(outcome(content))
    assert [name for each in options for name in each] == list(readings)
    for each, expected in zip(options, readings.values(), strict=True):
        found = read(content, **each)
        series = [found[name] for name in sorted(found)] if isinstance(found, dict) else [found]
        np.testing.assert_array_equal(series, expected)
