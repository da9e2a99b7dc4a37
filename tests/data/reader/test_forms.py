"""One series, written in many ways, always reads the same."""

import datetime
import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import pytest
from reading import read, text

openpyxl = pytest.importorskip("openpyxl")
COUNTS = np.random.default_rng(1).poisson(3, 48).tolist()
LARGE = (np.random.default_rng(2).poisson(900, 48) * np.tile([1, 2, 1, 3], 12)).tolist()
DAYS = pd.date_range("2020-02-10", periods=48)
MONTHS = pd.period_range("1966-07", periods=48, freq="M")
WEEKS = pd.period_range("2020-09-07", periods=48, freq="W")


def rows(pattern="{:%Y-%m-%d},{}", times=DAYS, counts=COUNTS):
    starts = times.start_time if isinstance(times, pd.PeriodIndex) else times
    return [pattern.format(time, count) for time, count in zip(starts, counts, strict=True)]


def zipped(content):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("counts.csv", content)
    return buffer.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, cells in sheets.items():
        sheet = book.create_sheet(title)
        for row in cells:
            sheet.append(row)
    buffer = io.BytesIO()
    book.save(buffer)
    return buffer.getvalue()


PLAIN = text("day,cases", rows())
CELLS = [["day", "cases"], *zip(DAYS.to_pydatetime(), COUNTS, strict=True)]
DATED = {
    "plain": PLAIN,
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "UTF-16": PLAIN.encode("utf-16"),
    "UTF-16 unmarked": PLAIN.encode("utf-16-be"),
    "UTF-32": PLAIN.encode("utf-32"),
    "Windows code page": text("dag;døde", rows("{:%Y-%m-%d};{}")).encode("cp1252"),
    "gzip": gzip.compress(PLAIN.encode()),
    "zip": zipped(PLAIN),
    "CRLF": PLAIN.replace("\n", "\r\n"),
    "CR": PLAIN.replace("\n", "\r"),
    "doubled CR": PLAIN.replace("\n", "\r\r\n"),
    "tabs": PLAIN.replace(",", "\t"),
    "spaces": PLAIN.replace(",", " "),
    "aligned": text("day            cases", rows("{:%d %b %Y}    {:5}")),
    "padded": PLAIN.replace(",", " ,  "),
    "separator line": "sep=;\n" + PLAIN.replace(",", ";"),
    "markdown": text("```", "| day | cases |", "|---|--:|", rows("| {:%Y-%m-%d} | {} |"), "```"),
    "quoted": text('"day","cases"', rows('"{:%Y-%m-%d}","{}"')),
    "rows quoted whole": text('"day,cases"', rows('"{:%Y-%m-%d},{}"')),
    "cell of several lines": text("day,note,cases", rows('{:%Y-%m-%d},"a\nb",{}')),
    "trailing separator": PLAIN.replace("\n", ",\n"),
    "no header": text(rows()),
    "title and no header": text("Daily cases", "", rows()),
    "titles": text("Cases, by day", "Exported,2024-05-01", "Rows,48", "", PLAIN),
    "date as a title": text("2024-05-01", PLAIN),
    "comments": text("# made by hand", "# units: people", PLAIN),
    "units": text("day,cases", "(ISO),(people)", rows()),
    "two header rows": text("When,What", PLAIN),
    "numeric heading": text("day,2020", rows()),
    "total": text(PLAIN, f"Total,{sum(COUNTS)}"),
    "total on top": text("day,cases", f"Total,{sum(COUNTS)}", rows()),
    "unlabelled total": text(PLAIN, f",{sum(COUNTS)}"),
    "subtotal": text("day,cases", rows()[:20], "February total,55", rows()[20:]),
    "footnotes": text(PLAIN, "Source: the registry, 2020", "1 Provisional figures"),
    "blank rows": text("day,cases", rows()[:9], "", ",", rows()[9:], ",,,"),
    "repeated header": text("day,cases", rows()[:9], "day,cases", rows()[9:]),
    "descending": text("day,cases", rows()[::-1]),
    "shuffled": text("day,cases", sorted(rows(), key=lambda row: row[::-1])),
    "exact duplicates": text(PLAIN, rows()[3:7]),
    "count first": text("cases,day", rows("{1},{0:%Y-%m-%d}")),
    "decimal point": text("day,cases", rows("{:%Y-%m-%d},{}.0")),
    "decimal comma": text("day;cases", rows("{:%Y-%m-%d};{},00")),
    "three decimals": text("day,cases", rows("{:%Y-%m-%d},{}.000")),
    "exponents": text("day,cases", rows("{:%Y-%m-%d},{:e}")),
    "kept as text": text("day,cases", rows('{:%Y-%m-%d},="{}"')),
    "a rate beside": text("day,cases,rate", rows("{0:%Y-%m-%d},{1},0.{1}5")),
    "an id beside": text("day,site_id,cases", rows("{:%Y-%m-%d},17,{}")),
    "pandas index": pd.DataFrame({"day": DAYS, "cases": COUNTS}).to_csv(),
    "pandas series": pd.Series(COUNTS, DAYS).to_csv(),
    "R row names": text('"day" "cases"', [f'"{n}" {row}' for n, row in enumerate(rows("{:%Y-%m-%d} {}"), 1)]),
    "date in parts": text("year,month,day,cases", rows("{0.year},{0.month},{0.day},{1}")),
    "start and end": text("from,to,cases", rows("{0:%Y-%m-%d},{0:%Y-%m-%d} 23:59,{1}")),
    "spreadsheet serials": text("date,cases", [f"{43871 + n},{count}" for n, count in enumerate(COUNTS)]),
    "Unix times": text(
        "timestamp,cases", [f"{t.timestamp():.0f},{c}" for t, c in zip(DAYS, COUNTS, strict=True)]
    ),
    "sideways": text("site," + ",".join(DAYS.astype(str)), "north," + ",".join(map(str, COUNTS))),
    "xlsx": workbook(data=CELLS),
    "xlsx with a cover": workbook(about=[["Read me"]], data=[["Title"], [], *CELLS, ["Sum", "=SUM(B4:B51)"]]),
}


@pytest.mark.parametrize("form", DATED)
def test_forms_of_a_dated_table(form):
    series = read(DATED[form])
    assert series.tolist() == COUNTS
    assert list(series.index) == list(DAYS)


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y/%m/%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d.%m.%y", "%m/%d/%y"),
        *("%d-%b-%y", "%d%b%Y", "%d %B %Y", "%B %d, %Y", "%A, %B %d, %Y", "%Y年%m月%d日"),
        *("%Y-%m-%dT00:00:00Z", "%m/%d/%Y 12:00:00 AM", "%G-W%V-%u"),
    ],
)
def test_spellings_of_days(spelling):
    series = read(text("when,cases", rows('"{:' + spelling + '}",{}')[::-1]))
    assert series.tolist() == COUNTS
    assert list(series.index) == list(DAYS)


@pytest.mark.parametrize(
    ("header", "spelling", "periods"),
    [
        *[("when", form, MONTHS) for form in ("%Y-%m", "%Y%m", "%YM%m", "%m/%Y", "%b-%y", "%B %Y", "%Y.%m")],
        *[("when", form, WEEKS) for form in ("%G-W%V", "%GW%V", "%G-%V", "Week %V %G", "%G-KW%V")],
        ("year_week", "%G%V", WEEKS),
        ("year,week", "%G,%V", WEEKS),
        ("Year,Month", "%Y,%b", MONTHS),
    ],
)
def test_spellings_of_periods(header, spelling, periods):
    series = read(text(f"{header},cases", rows("{:" + spelling + "},{}", periods)[::-1]))
    assert series.tolist() == COUNTS
    assert series.index.equals(periods)


@pytest.mark.parametrize(
    "spelling", ["{0.year}Q{0.quarter}", "Q{0.quarter} {0.year}", "{0.year}-K{0.quarter}"]
)
def test_spellings_of_quarters(spelling):
    quarters = pd.period_range("2001Q2", periods=48, freq="Q")
    assert read(text("when,cases", rows(spelling + ",{1}", quarters))).index.equals(quarters)


def test_month_names_in_another_language():
    series = read("mois;cas\nmars 2021;3\nfévr. 2021;2\ndécembre 2020;1\n")
    assert series.fillna(-1).tolist() == [1, -1, 2, 3]


def test_date_and_clock_in_two_columns():
    hours = pd.date_range("2021-03-13 20:00", periods=48, freq="h")
    series = read(text("date,time,cases", rows("{0:%d/%m/%Y},{0:%I:%M %p},{1}", hours)[::-1]))
    assert list(series.index) == list(hours)
    assert series.tolist() == COUNTS


def test_offsets_across_a_change_of_clocks_leave_no_gap():
    hours = pd.date_range("2021-10-30", periods=48, freq="h", tz="Europe/Berlin")
    series = read(pd.Series(COUNTS, hours).to_csv())
    assert list(series.index) == list(hours)


def test_years_by_months():
    names = "Year,Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep,Oct,Nov,Dec"
    body = [",".join(map(str, [1990 + n, *COUNTS[12 * n : 12 * n + 12]])) for n in range(4)]
    series = read(text(names, body))
    assert series.tolist() == COUNTS
    assert series.index.equals(pd.period_range("1990-01", "1993-12", freq="M"))


LINES = list(map(str, COUNTS))
UNDATED = {
    "one to a line": text(LINES),
    "with a header": text("cases", LINES),
    "with a title": text("Cases in the north", "", "cases", LINES),
    "with a note": text("cases", LINES, "Source: the registry"),
    "commas": ",".join(LINES),
    "spaces": " ".join(LINES) + "\n",
    "Python list": str(COUNTS),
    "decimal comma": text("cases", [line + ",0" for line in LINES]),
    "numbered": text([f"{n},{count}" for n, count in enumerate(COUNTS, 1)]),
    "numbered backwards": text("t,cases", [f"{n},{count}" for n, count in enumerate(COUNTS)][::-1]),
    "years and no header": text([f"{n} {count}" for n, count in enumerate(COUNTS, 1900)]),
    "years and a total": text(
        "year,cases", [f"{n},{count}" for n, count in enumerate(COUNTS, 1900)], "All,7"
    ),
    "weeks that wrap": text("week,cases", [f"{n % 52 + 1},{count}" for n, count in enumerate(COUNTS, 39)]),
    "labels": text("batch,faults", [f"lot {n},{count}" for n, count in enumerate(COUNTS)], "Total,99"),
    "pandas index": pd.DataFrame({"cases": COUNTS}).to_csv(),
    "pandas series": pd.Series(COUNTS).to_csv(),
}


@pytest.mark.parametrize("form", UNDATED)
def test_forms_without_dates(form):
    assert read(UNDATED[form]).tolist() == COUNTS


@pytest.mark.parametrize(
    ("separator", "mark"),
    [(",", ","), (";", "."), ("\t", "."), (";", ","), (",", " "), (";", "\u202f"), (";", "'")],
)
def test_thousands_marks(separator, mark):
    cells = [f"{count:,}".replace(",", mark) for count in LARGE]
    assert read(pd.DataFrame({"day": DAYS, "n": cells}).to_csv(sep=separator, index=False)).tolist() == LARGE


@pytest.mark.parametrize("mark", [",", " "])
def test_unquoted_thousands_marks_in_a_single_column(mark):
    assert read(text("n", [f"{count:,}".replace(",", mark) for count in LARGE])).tolist() == LARGE


@pytest.mark.parametrize("mark", ["", "NA", "n/a", "NaN", "null", "#N/A", ".", ":"])
@pytest.mark.parametrize("position", [0, 20, 47])
def test_missing_cells_keep_their_place(mark, position):
    cells = [*COUNTS[:position], mark, *COUNTS[position + 1 :]]
    expected = np.where(np.arange(48) == position, np.nan, COUNTS)
    np.testing.assert_array_equal(read(text("day,cases", rows(counts=cells))), expected)
    np.testing.assert_array_equal(read(text("cases", [str(cell) or '""' for cell in cells])), expected)


def test_a_long_run_of_missing_cells_under_the_header():
    series = read(text("batch,faults", ["lot,"] * 15, [f"lot,{count}" for count in COUNTS]))
    assert (series.name, len(series), series.count()) == ("faults", 63, 48)


def test_spreadsheet_times_are_rounded_to_the_second():
    start = datetime.datetime(2021, 1, 1)
    cells = [[start + datetime.timedelta(hours=n, milliseconds=-(n % 2)), c] for n, c in enumerate(COUNTS)]
    assert list(read(workbook(data=cells)).index) == list(pd.date_range(start, periods=48, freq="h"))


def test_sheets_by_name_and_by_number():
    book = workbook(first=[[1]] * 9, second=CELLS)
    assert read(book, sheet="Second").tolist() == read(book, sheet=2).tolist() == COUNTS
    with pytest.raises(ValueError, match=r"'first', 'second'.*--sheet"):
        read(book)
    with pytest.raises(ValueError, match="no sheet 'third'"):
        read(book, sheet="third")


@pytest.mark.parametrize(("cell", "cause"), [("=1+1", "never calculated"), (2.358, "whole number")])
def test_workbook_cells_that_are_not_counts(cell, cause):
    with pytest.raises(ValueError, match=f"row 50.*{cause}"):
        read(workbook(data=[*CELLS, [datetime.date(2020, 3, 29), cell]]))


def test_damaged_workbook():
    with pytest.raises(ValueError, match="damaged"):
        read(workbook(data=CELLS)[:-200])
