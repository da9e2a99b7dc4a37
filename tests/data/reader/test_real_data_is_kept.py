"""Nothing real is dropped, and what is ordinary is not refused."""

import datetime
import io
import tracemalloc
import zipfile

import numpy as np
import pandas as pd
import pytest
from reading import counts, lines, notes, read, text

from gpuinar.common.errors import DataError, GpuinarWarning, OptionError

MONTHS = pd.period_range("2016-01", periods=36, freq="M")
COUNTS, OTHERS = counts(36), counts(36, 1)
SUMS = np.add(COUNTS, OTHERS)
YEARS = np.reshape(COUNTS, (3, 12)).sum(axis=1)


def months(pattern, values=COUNTS):
    return lines(pattern, MONTHS.to_timestamp(), values)


def wards(name, values):
    parts = (("N", COUNTS), ("S", OTHERS), (name, values))
    return text("month,ward,n", *(months(f"{{:%Y-%m}},{ward},{{}}", each) for ward, each in parts))


@pytest.mark.parametrize("name", ["All Saints", "ALL", "Total", "Both", ""])
def test_a_group_is_a_total_only_if_it_adds_up(name):
    small = np.array(counts(36, 2)) // 3
    assert len(read(wards(name, small), group="ward")) == 3
    assert len(read(wards(name, SUMS * 2), group="ward")) == 3
    assert list(read(wards(name, SUMS), group="ward")) == ["N", "S"]
    assert read(wards(name, small), duplicates="sum").tolist() == (SUMS + small).tolist()


def test_a_large_row_that_does_not_add_up_draws_a_warning():
    for name, fate in (("All Saints", "kept"), ("Total", "dropped")):
        with pytest.warns(GpuinarWarning, match=f"not the sum.*{fate}"):
            series = read(wards(name, SUMS * 2), duplicates="sum")
        assert series.tolist() == (SUMS * (3 if fate == "kept" else 1)).tolist()


def test_a_group_keeps_its_rows_where_the_year_is_written_once():
    rows = [[f"{1980 + n},N,{COUNTS[n]}", f",All Saints,{n % 3}", f",S,{OTHERS[n]}"] for n in range(36)]
    assert read(text("year,ward,n", *rows), group="ward")["All Saints"].tolist() == [0, 1, 2] * 12


@pytest.mark.parametrize("order", [1, -1])
def test_totals_without_a_label(order):
    parts = [months("{:%Y-%m},{}", each) for each in (COUNTS, OTHERS, SUMS)]
    assert read(text("month,n", *parts[::order]), duplicates="sum").tolist() == SUMS.tolist()
    rows = months("{:%Y-%m},{}")
    blocks = [[rows[12 * n : 12 * n + 12], [f",{YEARS[n]}"]][::order] for n in range(2)]
    assert read(text("month,n", *blocks[0], *blocks[1])).tolist() == COUNTS[:24]


@pytest.mark.parametrize(
    ("header", "month", "year"),
    [
        ("time,n", "{:%Y-%m},{}", "{},{}"),
        ("time,n", "{:%Y %b},{}", "{} (p),{}"),
        ("time,n", "{:%Y%m},{}", "{},{}"),
        ("time,n", "{:%F},{}", "{},{}"),
        ("year,month,n", "{:%Y,%m},{}", "{},,{}"),
        ("year,month,n", "{:%Y,M%m},{}", "{},M13,{}"),
        ("year,month,n", "{:%Y,%b},{}", "{},Annual,{}"),
    ],
)
@pytest.mark.parametrize("order", [1, -1])
def test_a_block_of_yearly_totals(header, month, year, order):
    series = read(text(header, *[lines(year, range(2016, 2019), YEARS), months(month)][::order]))
    assert (series.tolist(), str(series.index[0])[:7]) == (COUNTS, "2016-01")


def test_years_and_quarters_above_the_months():
    quarters = pd.Series(COUNTS, MONTHS).groupby(MONTHS.asfreq("Q")).sum()
    blocks = lines("{},{}", range(2016, 2019), YEARS), lines("{},{}", quarters.index, quarters)
    assert read(text("time,n", *blocks)).equals(read(text("time,n", blocks[1])))
    assert read(text("time,n", *blocks, months("{:%Y %b},{}"))).tolist() == COUNTS
    with pytest.warns(GpuinarWarning, match="not the sums"):
        assert (
            read(text("time,n", "2016/17,5", "2017/18,6", "2018/19,7", months("{:%Y-%m},{}"))).tolist()
            == COUNTS
        )
    with pytest.raises(DataError, match="'2016' is not a date"):
        read(text("time,n", "2016,5", months("{:%Y-%m},{}")[1:]))


@pytest.mark.parametrize("heading", ["{},", "{}", "{},{}", "{}\nmonth,n"])
@pytest.mark.parametrize("month", ["%b", "%m"])
def test_years_as_heading_rows(heading, month):
    rows = months(f"{{:{month}}},{{}}")
    blocks = [[heading.format(2016 + n, YEARS[n]), *rows[12 * n : 12 * n + 12]] for n in range(3)]
    series = read(text("Visits", [] if "month" in heading else "month,n", *blocks))
    assert series.tolist() == COUNTS
    assert series.index.equals(MONTHS)


@pytest.mark.parametrize(("start", "day"), [("2019-06-03", 0), ("2020-06-01", 6)])
def test_shuffled_weeks_that_carry_their_calendar_year(start, day):
    mondays = pd.date_range(start, periods=36, freq="7D")
    rows = [f"{(d + pd.Timedelta(days=day)).year},{d.week},{n}" for d, n in zip(mondays, COUNTS, strict=True)]
    series = read(text("year,week,n", np.random.default_rng(0).permutation(rows).tolist()))
    assert (series.tolist(), list(series.index.start_time)) == (COUNTS, list(mondays))


def test_a_shuffled_week_one_that_has_a_twin_is_not_to_be_added_up():
    rows = [
        f"{d.year},{d.week},{n}" for n, d in enumerate(pd.date_range("2018-01-01", periods=80, freq="7D"))
    ]
    with pytest.raises(DataError, match="not its ISO year"):
        read(text("year,week,n", np.random.default_rng(0).permutation(rows).tolist()))


@pytest.mark.parametrize("form", ["%Y%m", "%Y%m%d", "%Y.%m", "%m.%Y"])
@pytest.mark.parametrize("order", [1, -1])
def test_dates_as_numbers_across_the_top(form, order):
    header = ",".join(["Kind", "Ward", *MONTHS.to_timestamp().strftime(form)[::order]])
    rows = [
        ",".join(map(str, ["Noise", ward, *each[::order]])) for ward, each in (("N", COUNTS), ("S", OTHERS))
    ]
    series = read(text(header, rows), column="Noise / S")
    assert (series.tolist(), str(series.index[0])[:7]) == (OTHERS, "2016-01")


def test_a_spoilt_first_date_across_the_top_is_not_a_label():
    header = ",".join(["Kind", "Ward", "#REF!", *MONTHS[1:].strftime("%Y%m")])
    with pytest.raises(DataError, match="#REF!"):
        read(
            text(header, [",".join(map(str, ["Noise", ward, *COUNTS])) for ward in "NS"]), column="Noise / S"
        )


@pytest.mark.parametrize("form", ["%d.%m", "%m.%d", "%d.%m."])
def test_days_without_a_year_are_not_sorted_as_decimals(form):
    with pytest.warns(GpuinarWarning, match="order of the file"):
        series = read(
            text("Datum;n", lines(f"{{:{form}}};{{}}", pd.date_range("2021-02-10", periods=36), COUNTS))
        )
    assert series.tolist() == COUNTS


def test_months_before_their_year_are_not_decimals():
    assert read(text("Monat;n", months("{:%m.%Y};{}")[::-1])).tolist() == COUNTS


@pytest.mark.parametrize(
    "mark", [" (p)", " [r]", "*", "p", " P", " (1)", " [note 3]", "\u00b2", " (provisional)"]
)
@pytest.mark.parametrize("form", ["%b %Y", "%Y-%m", "%Y-%m-%d", "%Y,%B", "%Y%m"])
def test_dates_with_a_footnote(form, mark):
    if (form, mark) == ("%Y,%B", "p"):
        mark = " p"
    rows = months(f"{{:{form}}},{{}}")[:30] + months(f"{{:{form}}}{mark},{{}}")[30:]
    series = read(text("year,month,n" if "," in form else "month,n", rows))
    assert (series.tolist(), str(series.index[-1])[:7]) == (COUNTS, "2018-12")


def test_the_whole_column_settles_the_thousands_mark():
    large = [0, *(30_000 + n for n in COUNTS[1:])]
    rows = months('{:%Y-%m},Mill,"{:,}"', large), months('{:%Y-%m},Yard,"{:,}"', SUMS * 40)
    assert read(text("month,site,n", *rows), group="site")["Mill"].tolist() == large
    with pytest.raises(DataError, match="--decimal"):
        read(text("month,site,n", rows[0]), group="site")


def test_estimates_are_candidates_and_can_be_rounded():
    estimates = [1000 + n + (0.4286, 0.5714, 0)[i % 3] for i, n in enumerate(COUNTS)]
    content = text("month,Major,Minor", lines("{},{},{}", MONTHS, estimates, OTHERS))
    with pytest.raises(DataError, match=r"'Major', 'Minor'.*--round"):
        read(content)
    with pytest.raises(DataError, match="round=True"):
        read(content, column="Major")
    series = read(content, column="Major", round=True)
    assert series.tolist() == list(map(round, estimates))
    assert "Rounded" in notes(series)


def test_a_dash_in_a_flag_column():
    name = "Invasive pneumococcal disease, all ages, confirmed and probable, "
    rows = [f"{m},{n % 3 or ''},{'' if n % 3 else 'U' if n == 3 else '-'},7" for n, m in enumerate(MONTHS)]
    content = text(f'month,"{name}cases","{name}cases, flag","{name}deaths"', rows)
    with pytest.raises(DataError, match=f"'{name}cases', '{name}deaths'\\. "):
        read(content)
    with pytest.warns(GpuinarWarning, match="--missing zero"):
        assert read(content, column=2).isna().sum() == 12
    np.testing.assert_array_equal(read(content, column=2, replace={"-": 0})[:7], [0, 1, 2, np.nan, 1, 2, 0])


def test_too_many_cells_of_events_are_refused_before_they_are_made():
    hours = pd.date_range("2000-01-01 00:30", periods=1000, freq="175h")
    content = text("time,site", lines("{},s{}", hours, range(1000)))
    tracemalloc.start()
    with pytest.raises(OptionError, match=r"1,000 series of 174,826 periods.*longer period"):
        read(content, events="hour", group="site")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6


def saved(frame, method, **options):
    getattr(frame, method)(buffer := io.BytesIO(), **options)
    return buffer.getvalue()


@pytest.mark.parametrize(
    "index",
    [
        pd.period_range("2010Q1", periods=36, freq="Q-MAR"),
        pd.period_range("1980", periods=36, freq="Y-JUN"),
        pd.period_range("2020-03-01", periods=36, freq="D"),
        pd.RangeIndex(1980, 2016),
        pd.Index(np.arange(2015, 1979, -1)),
    ],
)
def test_parquet_keeps_its_index(index):
    series = read(saved(pd.DataFrame({"n": COUNTS}, index), "to_parquet"))
    assert series.to_dict() == dict(zip(index, COUNTS, strict=True))


@pytest.mark.parametrize("method", ["write_parquet", "write_ipc"])
@pytest.mark.parametrize("wide", [False, True])
def test_odd_columns_of_polars(method, wide):
    pl = pytest.importorskip("polars")
    frame = pl.DataFrame({"date": MONTHS.to_timestamp().to_numpy(), "count": COUNTS}).with_columns(
        record=pl.struct(a=1, b=pl.lit("x")),
        clock=pl.lit(1_000_000_001).cast(pl.Time),
        far=pl.lit(4_000_000).cast(pl.Date),
        blob=pl.lit(b"\xff"),
        big=pl.col("count").cast(pl.Int128 if wide else pl.Int64),
    )
    try:
        file = saved(frame, method)
    except pl.exceptions.ComputeError:
        pytest.skip("this polars cannot write such a file")
    for column in (None, "big"):
        assert read(file, column=column).tolist() == COUNTS


@pytest.mark.parametrize("version", [114, 117, 118])
def test_stata(version):
    frame = pd.DataFrame({"month": MONTHS.to_timestamp(), "n": COUNTS, "site": pd.Categorical(["a"] * 36)})
    series = read(saved(frame, "to_stata", version=version, write_index=False, convert_dates={"month": "tm"}))
    assert series.to_dict() == dict(zip(frame["month"], COUNTS, strict=True))


def test_sas_transport(tmp_path):
    pyreadstat = pytest.importorskip("pyreadstat")
    days = [datetime.date(2020, 3, 1) + datetime.timedelta(n) for n in range(36)]
    frame = pd.DataFrame({"WHEN": days, "N": [*COUNTS[1:-1], 0, 3]})
    pyreadstat.write_xport(frame, str(path := tmp_path / "a.xpt"), file_format_version=5)
    series = read(path.read_bytes())
    assert (list(series.index.date), series.tolist()) == (days, frame["N"].tolist())


def test_other_binary_formats_are_named_without_advice_on_encodings():
    noise = np.random.default_rng(0).bytes(3000)
    for content, name in (
        (saved(pd.Series(COUNTS), "to_pickle"), "pickle"),
        (b"$FL2@(#) SPSS" + noise, "SPSS"),
        (b"\x89HDF\r\n\x1a\n" + noise, "HDF5"),
        (noise, "binary"),
        (np.arange(55_000, 58_000, dtype="<u2").tobytes() + b"\0", "binary"),
    ):
        with pytest.raises(DataError, match=name) as caught:
            read(content)
        assert "encoding" not in str(caught.value)


ODD = [
    (100 / 24, "[h]:mm"),
    (3e6, "yyyy-mm-dd"),
    (20230305, "yyyy-mm-dd"),
    (2958465.99999997, "yyyy-mm-dd hh:mm"),
]


@pytest.mark.parametrize(("value", "form"), ODD)
def test_an_odd_cell_in_an_unused_column_of_excel(value, form):
    import xlsxwriter
    import xlwt

    old, buffers = xlwt.Workbook(), (io.BytesIO(), io.BytesIO())
    with xlsxwriter.Workbook(buffers[0]) as new:
        styles = new.add_format({"num_format": form}), xlwt.easyxf(num_format_str=form)
        for sheet, style in zip((new.add_worksheet(), old.add_sheet("a")), styles, strict=True):
            for row, cells in enumerate([("month", "count"), *zip(map(str, MONTHS), COUNTS, strict=True)]):
                for column, cell in enumerate(cells):
                    sheet.write(row, column, cell)
            sheet.write(0, 2, "remark")
            sheet.write(3, 2, value, style)
    old.save(buffers[1])
    assert [read(each.getvalue()).tolist() for each in buffers] == [COUNTS] * 2


@pytest.mark.parametrize(
    "odd",
    [
        '"time" office:time-value="PT100H00M00S"',
        '"date" office:date-value="20230-03-05"',
        '"date" office:date-value="9999-12-31T23:59:59.999"',
    ],
)
def test_odd_cells_and_spaces_in_ods(odd):
    frame = pd.DataFrame({"month": MONTHS.astype(str), "new cases": COUNTS, "remark": [77.5] + [None] * 35})
    source, buffer = (
        zipfile.ZipFile(io.BytesIO(saved(frame, "to_excel", engine="odf", index=False))),
        io.BytesIO(),
    )
    xml = source.read("content.xml").decode().replace(">new cases<", ">new<text:s/>cases<")
    assert "<text:s/>" in xml
    assert xml.count('"float" office:value="77.5"') == 1
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("content.xml", xml.replace('"float" office:value="77.5"', odd))
    assert read(buffer.getvalue(), column="new cases").tolist() == COUNTS
