"""Which rows and columns are the data."""

import numpy as np
import pandas as pd
import pytest
from reading import counts, lines, notes, read, text

from gpuinar.common.errors import DataError, GpuinarWarning, OptionError
from gpuinar.results.layout import to_safe_csv

COUNTS, OTHERS = counts(48), counts(48, seed=1)
SUMS = np.add(COUNTS, OTHERS)
YEARS = range(1970, 2018)
MONTHS = pd.period_range("2015-01", periods=48, freq="M")
PEOPLE = (50_000 + 37 * np.array(OTHERS)).tolist()


@pytest.mark.parametrize(
    "spoil",
    [
        lambda n, count: count if n % 9 == 0 else "Suppressed",
        lambda n, count: "x",
        lambda n, count: "",
        lambda n, count: f"{count} (prov)",
        lambda n, count: f"{count}.5",
        lambda n, count: f"{count} p",
        lambda n, count: f"=D{n}",
    ],
)
@pytest.mark.parametrize("other", ["population", "tested"])
def test_no_column_wins_because_the_counts_are_spoilt(spoil, other):
    rows = lines("{},{},{}", YEARS, [spoil(n, count) for n, count in enumerate(COUNTS)], PEOPLE)
    with pytest.raises(DataError, match=f"Several columns.*'deaths', '{other}'"):
        read(text(f"year,deaths,{other}", rows))


@pytest.mark.parametrize("flag", [" p", " be", "*", " (r)", "[p]", "E"])
def test_flags_are_ignored_with_a_note(flag):
    series = read(text("year;n", lines("{};{}" + flag, YEARS, COUNTS), "2018;: c"))
    assert series.dropna().tolist() == COUNTS
    assert "flags" in notes(series)


def test_a_multiplier_is_not_a_flag():
    with pytest.raises(DataError, match="'12 k'"):
        read("year,n\n2001,3\n2002,12 k\n2003,4\n")


def by_area(total):
    parts = (
        lines(f"{{}},{area},{{}}", YEARS, each)
        for area, each in (("N", COUNTS), ("S", OTHERS), (total, SUMS))
    )
    return text("year,area,n", [row for rows in zip(*parts, strict=True) for row in rows])


@pytest.mark.parametrize("total", ["Total", "All areas", "Insgesamt", "Area total", "Norland", ""])
def test_totals_are_not_added_to_their_parts(total):
    assert read(by_area(total), duplicates="sum").tolist() == SUMS.tolist()
    assert read(by_area(total), events="Y", column="n").tolist() == SUMS.tolist()


def test_a_total_is_a_group_only_if_selected():
    assert list(read(by_area("Total"), group="area")) == ["N", "S"]
    assert read(by_area("Total"), group="area", select="Total")["Total"].tolist() == SUMS.tolist()
    assert read(by_area("Total"), duplicates="last").tolist() == OTHERS


@pytest.mark.parametrize("options", [{}, {"time": False, "column": "n"}, {"duplicates": "sum"}])
@pytest.mark.parametrize(
    ("header", "pattern", "total"),
    [
        ("year,month,n", "{:%Y,%b},{}", "{},Total,99"),
        ("month,n", "{:%Y-%m},{}", "{} Total,99"),
        ("note,year,month,n", ",{:%Y,%m},{}", "Total,{},,99"),
        ("year,month,n", "{:%Y,%b},{}", "{},,{}"),
        ("year,period,n", "{:%Y,M%m},{}", "{},M13,{}"),
    ],
)
def test_yearly_totals_among_months(header, pattern, total, options):
    rows = lines(pattern, MONTHS.start_time, COUNTS)
    blocks = [
        [*rows[12 * n : 12 * n + 12], total.format(2015 + n, sum(COUNTS[12 * n : 12 * n + 12]))]
        for n in range(4)
    ]
    assert (
        read(text(header, *blocks, [f'"Remark {n}: words"' for n in range(99)]), **options).tolist() == COUNTS
    )


def test_a_word_like_total_in_a_remark_drops_nothing():
    remarks = ["Total", "all", *[""] * 46]
    assert read(text("year,n,outage", lines("{},{},{}", YEARS, COUNTS, remarks))).tolist() == COUNTS


@pytest.mark.parametrize("across", [False, True])
@pytest.mark.parametrize(
    ("corner", "labels", "first"),
    [
        ("Month", [f"{month:%b}" for month in MONTHS[:12].start_time], "2017-01"),
        ("", ["Q1", "Q2", "Q3", "Q4"], "2017Q1"),
        ("week", [f"W{week}" for week in range(1, 53)], "2017-01-02/2017-01-08"),
    ],
)
def test_years_by_their_parts(corner, labels, first, across):
    values = np.reshape(counts(3 * len(labels)), (3, -1))
    frame = pd.DataFrame(values, [2017, 2018, 2019], labels).assign(Total=values.sum(axis=1))
    series = read(text("A title") + (frame.T if across else frame).to_csv(index_label=corner))
    assert (series.tolist(), str(series.index[0])) == (values.ravel().tolist(), first)


@pytest.mark.parametrize("pattern", ["{:%B,%Y},{}", "{:%m,%Y},{}"])
def test_a_column_of_months_before_the_years_is_no_such_table(pattern):
    assert read(text("month,year,n", lines(pattern, MONTHS.start_time, COUNTS))).tolist() == COUNTS


def test_one_year_of_such_a_table():
    rows = lines("{:%b},{},{}", MONTHS[:12].start_time, COUNTS[:12], OTHERS[:12])
    with pytest.warns(GpuinarWarning, match="order of the file"):
        assert read(text("Month,2015,2016", rows), column="2016").tolist() == OTHERS[:12]


def test_years_over_months_across_the_top():
    years = [str(month.year) if month.month == 1 else "" for month in MONTHS]
    rows = (["", *years], ["site", *MONTHS.strftime("%b")], ["north", *COUNTS], ["south", *OTHERS])
    series = read(text([",".join(map(str, row)) for row in rows]), column="south")
    assert (series.tolist(), list(series.index)) == (OTHERS, list(MONTHS))


def test_a_row_by_part_of_its_name():
    rows = (
        ["Name", "Code", "What", *YEARS],
        ["Norland", "NRL", "Fires", *COUNTS],
        ["Suland", "SUL", "Fires", *OTHERS],
    )
    content = text([",".join(map(str, row)) for row in rows])
    assert read(content, column="SUL").tolist() == OTHERS
    with pytest.raises(OptionError, match="part of several"):
        read(content, column="Fires")


@pytest.mark.parametrize("second", [["", "year,clicks"], ["year,clicks"], ["", "South", "year,visits"]])
def test_tables_one_below_another(second):
    content = text("year,visits", lines("{},{}", YEARS, COUNTS), second, lines("{},{}", YEARS, OTHERS))
    with pytest.raises(DataError, match=r"several tables.*--table"):
        read(content)
    assert [read(content, table=n).tolist() for n in (1, 2)] == [COUNTS, OTHERS]


def test_a_summary_below_the_series_is_not_a_rival():
    content = text(
        "year,visits", lines("{},{}", YEARS, COUNTS), "", "town,visits", "Ashby,5", "Brill,6", "Corve,7"
    )
    assert read(content).tolist() == COUNTS


def test_groups_named_once_are_filled_down():
    rows = [
        f"{'' if n else site},{row}" for site in "ab" for n, row in enumerate(lines("{},{}", YEARS, COUNTS))
    ]
    assert [each.tolist() for each in read(text("site,year,n", rows), group="site").values()] == [COUNTS] * 2


def test_totals_for_the_year_to_date():
    content = text("month,n", lines("{},{}", MONTHS, np.reshape(COUNTS, (4, 12)).cumsum(axis=1).ravel()))
    with pytest.warns(GpuinarWarning, match="--cumulative"):
        read(content)
    assert read(content, cumulative=True).tolist() == COUNTS


@pytest.mark.parametrize("frequency", ["W", "W-SAT", "W-WED", "M", "Q", "D"])
def test_what_we_write_we_read_back(frequency):
    periods = pd.period_range("2020-11-02", periods=48, freq=frequency)
    written = to_safe_csv(pd.DataFrame({"series": "=north", "label": periods, "-n": COUNTS}))
    series = read(written, group="series", column="-n")["=north"]
    assert series.tolist() == COUNTS
    assert list(series.index) == list(periods.start_time if frequency == "D" else periods)
