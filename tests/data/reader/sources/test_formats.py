"""Workbooks, columnar files, archives and encodings, each written by another library."""

import bz2
import io

import numpy as np
import pandas as pd
import pytest
from reading import counts, lines, notes, read, text

from gpuinar.common.errors import DataError, GpuinarWarning
from gpuinar.data.reader import grid

xlsxwriter = pytest.importorskip("xlsxwriter")
xlwt = pytest.importorskip("xlwt")
opendocument = pytest.importorskip("odf.opendocument")
table = pytest.importorskip("odf.table")
P = pytest.importorskip("odf.text").P
COUNTS = counts(24)
DAYS = pd.date_range("2020-03-01", periods=24)
ROWS = [["date", "cases"], *zip(DAYS, COUNTS, strict=True)]


def xlsx(rows, hidden_rows=(), hidden_columns=(), merged=(), from_1904=False):
    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer, {"date_1904": from_1904, "default_date_format": "yyyy-mm-dd"}) as book:
        sheet = book.add_worksheet()
        for top, bottom, column in merged:
            sheet.merge_range(top, column, bottom, column, "")
        for position, row in enumerate(rows):
            sheet.write_row(position, 0, row)
        for row in hidden_rows:
            sheet.set_row(row, options={"hidden": True})
        for column in hidden_columns:
            sheet.set_column(column, column, options={"hidden": True})
    return buffer.getvalue()


def xls(rows, hidden_rows=(), hidden_columns=(), merged=(), from_1904=False):
    book, buffer = xlwt.Workbook(), io.BytesIO()
    book.dates_1904 = from_1904
    sheet, date = book.add_sheet("data", cell_overwrite_ok=True), xlwt.easyxf(num_format_str="yyyy-mm-dd")
    for top, bottom, column in merged:
        sheet.merge(top, bottom, column, column)
    for position, row in enumerate(rows):
        for column, value in enumerate(row):
            sheet.write(position, column, value, *([date] if isinstance(value, pd.Timestamp) else []))
    for each in (*map(sheet.row, hidden_rows), *map(sheet.col, hidden_columns)):
        each.hidden = True
    book.save(buffer)
    return buffer.getvalue()


def ods(rows, hidden_rows=(), hidden_columns=(), merged=(), from_1904=False):
    book, buffer, sheet = opendocument.OpenDocumentSpreadsheet(), io.BytesIO(), table.Table(name="data")
    if from_1904:
        book.spreadsheet.addElement(settings := table.CalculationSettings())
        settings.addElement(table.NullDate(datevalue="1904-01-01"))
    heights = {(top, column): bottom - top + 1 for top, bottom, column in merged}
    for column in range(len(rows[-1])):
        sheet.addElement(table.TableColumn(visibility="collapse" if column in hidden_columns else "visible"))
    for position, values in enumerate(rows):
        sheet.addElement(row := table.TableRow(visibility="filter" if position in hidden_rows else "visible"))
        for column, value in enumerate(values):
            typed = {"valuetype": "float", "value": value} if isinstance(value, int) else {}
            if isinstance(value, pd.Timestamp):
                typed = {"valuetype": "date", "datevalue": value.date().isoformat()}
            row.addElement(
                cell := table.TableCell(numberrowsspanned=heights.get((position, column), 1), **typed)
            )
            cell.addElement(P(text="as shown" if typed else value))
        row.addElement(table.TableCell(numbercolumnsrepeated=16_000))
    sheet.addElement(table.TableRow(numberrowsrepeated=1_000_000))
    book.spreadsheet.addElement(sheet)
    book.save(buffer)
    return buffer.getvalue()


@pytest.fixture(params=[xlsx, xls, ods])
def workbook(request):
    return request.param


@pytest.mark.parametrize("from_1904", [False, True])
def test_dates_and_their_bare_numbers_in_either_epoch(workbook, from_1904):
    serials = (DAYS - pd.Timestamp("1904-01-01" if from_1904 else "1899-12-30")).days.tolist()
    for rows in (ROWS, [ROWS[0], *zip(serials, COUNTS, strict=True)]):
        series = read(workbook(rows, from_1904=from_1904))
        assert (list(series.index), series.tolist()) == (list(DAYS), COUNTS)


def test_a_hidden_column_is_read_only_if_named(workbook):
    book = workbook([["date", "count", "cases"], *((day, 99, n) for day, n in ROWS[1:])], hidden_columns=[1])
    assert read(book).tolist() == COUNTS
    assert "hidden 'count'" in notes(read(book))
    assert set(read(book, column="count")) == set(read(book, hidden="keep")) == {99}


def test_hidden_rows_ask(workbook):
    book = workbook(ROWS, hidden_rows=[1, 2])
    with pytest.warns(GpuinarWarning, match="hides rows 2, 3.*--hidden"):
        read(book)
    assert read(book, hidden="keep").tolist() == COUNTS
    assert read(book, hidden="drop").tolist() == COUNTS[2:]


def test_a_merged_label_serves_all_its_rows_but_a_merged_count_does_not(workbook):
    rows = [["year", "month", "n", "people"]]
    rows += [
        ["" if n % 12 else 2019 + n // 12, n % 12 + 1, COUNTS[n], "" if n % 12 else 900 + n]
        for n in range(24)
    ]
    merged = [(top, top + 11, column) for top in (1, 13) for column in (0, 3)]
    data = read(workbook(rows, merged=merged), exposure="people")
    assert data.index.equals(pd.period_range("2019-01", periods=24, freq="M"))
    assert data["people"].tolist() == [900] * 12 + [912] * 12
    with pytest.raises(DataError, match="row 5 is merged"):
        read(workbook([*ROWS[:4], [DAYS[3], ""], *ROWS[5:]], merged=[(3, 4, 1)]))


def with_formulas(stored):
    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["year", "cases"])
        for row, value in enumerate(stored, 1):
            sheet.write(row, 0, 1990 + row)
            sheet.write_formula(row, 1, "{=SUM(Y1:Y9*Z1:Z9)}" if row == 1 else "=Z1", value=value)
    return buffer.getvalue()


def test_formulas_give_their_stored_values_unless_all_are_a_placeholder():
    assert read(with_formulas([*COUNTS, 0])).tolist() == [*COUNTS, 0]
    with pytest.raises(DataError, match="placeholder 0"):
        read(with_formulas([0] * 6))


@pytest.mark.parametrize(
    "index",
    [
        DAYS,
        pd.period_range("2020-03-01", periods=24, freq="W-SAT"),
        pd.date_range("2021-10-31", periods=24, freq="h", tz="Europe/Berlin"),
    ],
)
@pytest.mark.parametrize("kind", ["parquet", "feather"])
def test_columnar_files(kind, index):
    frame = pd.DataFrame(
        {"cases": [None, *COUNTS[1:]], "rate": 1.125, "tags": [["a"]] * 24}, index.rename("when")
    )
    getattr(frame if kind == "parquet" else frame.reset_index(), f"to_{kind}")(buffer := io.BytesIO())
    series = read(buffer.getvalue(), column="cases")
    np.testing.assert_array_equal(series, frame["cases"])
    assert list(map(str, series.index)) == list(map(str, index))
    with pytest.raises(DataError, match="damaged"):
        read(buffer.getvalue()[:-40])


@pytest.mark.parametrize("level", [1, 5, 9])
def test_bzip2_at_any_level(level):
    assert read(bz2.compress(text(map(str, COUNTS)).encode(), level)).tolist() == COUNTS


@pytest.mark.parametrize(
    ("encoding", "header"),
    [
        ("shift_jis", "日付,来場者,予約"),
        ("cp1251", "дата,случаи,тесты"),
        ("cp1250", "data,liczba zgonów łącznie,testy"),
    ],
)
def test_a_name_that_was_asked_for_settles_the_code_page(encoding, header):
    content = text(header, lines("{:%F},{},7", DAYS, COUNTS)).encode(encoding)
    assert read(content, column=header.split(",")[1]).tolist() == COUNTS
    with pytest.raises(ValueError, match="--encoding"):
        read(content, column="cases")


def test_too_many_rows_are_refused_before_they_are_split(monkeypatch):
    monkeypatch.setattr(grid, "MAX_ROWS", 20)
    content = text("date,n", lines("{:%F},{}", DAYS, COUNTS))
    assert len(read(content, every="W")) == 3
    monkeypatch.delattr(pd, "read_csv")
    for long in (content, ",".join(map(str, COUNTS))):
        with pytest.raises(DataError, match="limit of 20"):
            read(long)
