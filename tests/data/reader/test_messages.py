"""What is ambiguous or wrong is named, with its row and the option that settles it."""

import contextlib
import gzip
import io
import sys

import numpy as np
import pytest
from reading import read

from gpuinar.common import files
from gpuinar.common.errors import DataError, GpuinarError, GpuinarWarning, OptionError
from gpuinar.data.reader.steps import read_counts

NAN = np.nan


def daily(*cells):
    return "day,cases\n" + "".join(f"2021-01-{day:02},{cell}\n" for day, cell in enumerate(cells, 1))


REPEATED = daily(1, 2, 3) + "2021-01-02,7\n"
SLASHED = "day,cases\n01/01/2021,1\n01/02/2021,2\n01/04/2021,3\n"
SETTLED = [
    ("a,b\n1,7\n0,9\n", r"'a', 'b'.*--column", {"column": "B"}, [7, 9]),
    ("n,n\n1,7\n0,9\n", "--column", {"column": 2}, [7, 9]),
    (SLASHED, r"row 3.*'01/02/2021'.*--date-order dmy", {"date_order": "dmy"}, [1, 2, NAN, 3]),
    (daily(4, "<1", 2, "<1"), r"'<1' in rows 3, 5.*--replace", {"replace": {"<1": 0}}, [4, 0, 2, 0]),
    (daily(4, "-", 2), r"row 3.*zero or missing.*--replace", {"replace": {"-": None}}, [4, NAN, 2]),
    (daily(4, -2, 2), r"negative.*row 3.*--negatives", {"negatives": "zero"}, [4, 0, 2]),
    (daily(4, "\u22122", 2), r"negative.*row 3", {"negatives": "missing"}, [4, NAN, 2]),
    (REPEATED, r"2021-01-02 is repeated in rows 3, 5.*--duplicates", {"duplicates": "sum"}, [1, 9, 3]),
    (REPEATED, "counts 2 and 7", {"duplicates": "first"}, [1, 2, 3]),
    (REPEATED, "--duplicates last", {"duplicates": "last"}, [1, 7, 3]),
    (REPEATED, "--no-time", {"time": False}, [1, 2, 3, 7]),
    (daily("1.200", "2.350"), r"'1.200' in row 2.*1200 or 1.2.*--decimal", {"decimal": ","}, [1200, 2350]),
    (daily("3.000", "2.000"), "--decimal", {"decimal": "."}, [3, 2]),
    (daily(1, 2, 3) + "2021-02-30,4\n", r"'2021-02-30'.*row 5", {"time": False}, [1, 2, 3, 4]),
    (
        "onset,report,n\n2021-01-02,2021-01-05,1\n2021-01-01,2021-01-06,2\n",
        "--time",
        {"time": "onset"},
        [2, 1],
    ),
]


@pytest.mark.parametrize(("content", "message", "options", "expected"), SETTLED)
def test_the_named_option_settles_it(content, message, options, expected):
    with pytest.raises(DataError, match=message):
        read(content)
    np.testing.assert_array_equal(read(content, **options), expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (" \n,,\n", "empty"),
        ("day,cases\n", "no rows of data"),
        ("year\n1990\n1991\n", "No column holds counts"),
        (daily("", "NA"), "no counts"),
        (daily(1, 2.5, 3), r"'2.5' in row 3.*whole number"),
        (daily(1, "2.125", 3).replace(",", ";"), "2125 or 2.125"),
        (daily(1, "1e30", 3), "row 3"),
        (daily(1, "inf", 3), "'inf' in row 3"),
        (daily(1, "12\u00b9", 3), "row 3.*not a number"),
        (daily("about 5", 2, 3), "'about 5' in row 2"),
        ("cases\n#DIV/0!\n1\n2\n", "'#DIV/0!' in row 2"),
        ("cases\n1\n2\nabout 3\n", "'about 3' in row 4"),
        (daily(900, "1,204", 950), "more cells in row 3"),
        ("year,n,note\n2001,900,\n2002,1,204,\n2003,950,\n", "more cells in row 3"),
        (daily(1, 2, 3) + ",4\n", r"time is empty \(row 5"),
        (daily(1, '"2', 3), "quotation mark in row 3"),
        (daily(1, 2, 3, 4) + "2201-01-05,4\n", "2021-01-04 to 2201-01-05"),
        ("week,n\n2021-W51,1\n2021-W52,1\n2021-W53,1\n", r"'2021-W53'.*row 4"),
        ("site,day,n\na,2021-01-01,1\nb,2021-01-01,1\na,2021-01-02,1\n", "--group 'site'"),
        ("day a b\n2021-01-01 1 2\n2021-01-02 3\n2021-01-03 1 2\n", "too few cells in row 3"),
        ('{"cases": [1, 2]}', "JSON"),
        (b"\xd0\xcf\x11\xe0" + bytes(50), r"xls file"),
        (bytes(range(256)), "binary"),
        (gzip.compress(b"1\n2\n" * 99, mtime=0)[:-9], "cut short"),
    ],
)
def test_refusals_name_the_cause(content, message):
    with pytest.raises(DataError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"column": "case"}, "Did you mean 'cases'"),
        ({"column": "day", "time": "day"}, "named twice"),
        ({"negatives": "drop"}, "'zero', 'missing'"),
        ({"sheet": "a"}, "not an xlsx"),
        ({"encoding": "klingon"}, "no encoding"),
        ({"separator": "::"}, "one ASCII character"),
        ({"header_row": 40}, "Row 40"),
        ({"select": "a"}, "--group"),
        ({"replace": {"x": -1}}, "replace must"),
        ({"date_format": "%Q"}, "date format"),
    ],
)
def test_impossible_options(options, message):
    with pytest.raises(OptionError, match=message):
        read(daily(1, 2, 3), **options)


def test_options_that_override_what_is_found():
    assert read("7,2020\n1,5\n2,3\n", header_row=1, column="2020", time=False).tolist() == [5, 3]
    assert read("day~n\n2021-01-01~5\n2021-01-02~3\n", separator="~").tolist() == [5, 3]
    assert read("件数\n5\n3\n".encode("shift_jis"), encoding="shift_jis").name == "件数"
    assert read("day,n\n2021-033,5\n2021-032,3\n", date_format="%Y-%j").tolist() == [3, 5]


def test_it_says_what_it_read_dropped_and_reordered(tmp_path, capsys):
    path = tmp_path / "cases.csv"
    path.write_text("Title\nday,cases\n2021-01-05,2\n2021-01-02,1\n2021-01-02,1\n2021-01-01,4\nTotal,8\n")
    series = read_counts(path)
    said = capsys.readouterr()
    assert not said.out
    for fact in (
        "'cases'",
        "n = 3 (2 missing)",
        "2021-01-01 to 2021-01-05",
        "Skipped row 1",
        "Dropped row 7",
    ):
        assert fact in said.err
    for fact in ("1 exact duplicate", "newest first", "2021-01-03, 2021-01-04"):
        assert fact in said.err
        assert fact in " ".join(series.attrs["notes"])


def test_running_totals_warn_and_can_be_differenced():
    counts = np.random.default_rng(0).poisson(4, 30)
    with pytest.warns(GpuinarWarning, match="--cumulative"):
        read(daily(*np.cumsum(counts)))
    np.testing.assert_array_equal(read(daily(*np.cumsum(counts)), cumulative=True), counts)
    np.testing.assert_array_equal(read(daily(500, 502, "", 509, 510), cumulative=True), [NAN, 2, NAN, NAN, 1])
    with pytest.raises(DataError, match=r"running total falls.*row 4"):
        read(daily(1, 5, 4), cumulative=True)


@pytest.mark.parametrize(
    ("content", "warning", "expected"),
    [
        ("n\n1\n\n0\n", "blank row 3.*NA", [1, 0]),
        ("n\n" + "2\n1\n" * 6 + "18\n", "row 14 as a total", [2, 1] * 6),
        ("date,n\nJan-30,1\nJan-31,0\nFeb-01,2\n", "order of the file", [1, 0, 2]),
    ],
)
def test_doubtful_readings_warn(content, warning, expected):
    with pytest.warns(GpuinarWarning, match=warning):
        assert read(content).tolist() == expected


def test_groups_keep_their_names_and_a_bad_one_spares_the_rest():
    content = "code,year,n\nNA,2001,1\n01,2001,2\nIT,2001,-3\nNA,2002,4\n01,2002,5\nIT,2002,6\n"
    with pytest.warns(GpuinarWarning, match=r"Left out 'IT'.*row 4"):
        groups = read(content, group="code")
    assert {name: series.tolist() for name, series in groups.items()} == {"NA": [1, 4], "01": [2, 5]}
    assert list(read(content, group="code", select="01")) == ["01"]
    with pytest.raises(DataError, match="negative"):
        read(content, group="code", select="IT")


def test_several_columns():
    content = "year,NA,b,rate\n2001,1,2,0.5\n2002,3,4,0.7\n"
    assert {name: s.tolist() for name, s in read(content, all_columns=True).items()} == {
        "NA": [1, 3],
        "b": [2, 4],
    }
    assert list(read(content, column=["b"])) == ["b"]


def test_size_limit_holds_for_files_streams_and_archives(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "MAX_BYTES", 2**20)
    content = b"1\n" * 2**20
    (tmp_path / "large.csv").write_bytes(content)
    for large in (tmp_path / "large.csv", io.BytesIO(content), io.BytesIO(gzip.compress(content))):
        with pytest.raises(DataError, match="limit of 1 MB"):
            read_counts(large)


def test_absent_files_and_folders(tmp_path):
    with pytest.raises(DataError, match=r"absent\.csv: There is no such file"):
        read_counts(tmp_path / "absent.csv")
    with pytest.raises(DataError, match="cannot be read"):
        read_counts(tmp_path)


@pytest.mark.parametrize(
    ("start", "library", "extra"),
    [(b"\xd0\xcf\x11\xe0", "xlrd", "excel"), (b"PAR1\x15", "pyarrow", "parquet")],
)
def test_a_format_without_its_extra_names_it(monkeypatch, start, library, extra):
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(OptionError, match=f"the {extra} extra: run pip install .*{library}"):
        read(start + bytes(50))


@pytest.mark.filterwarnings("ignore::gpuinar.common.errors.GpuinarWarning")
def test_mangled_files_give_counts_or_a_message():
    random = np.random.default_rng(0)
    pieces = [*',;\t" \n\n-./:#0', "NA", "Total", "2020", "W", "Jan", "1e999", "é", "00:00", "\r", "9" * 30]
    samples = [
        daily(*range(12, 0, -1)),
        "n\n3\n1\n2\n",
        "year;week;n\n2020;1;5\n2020;2;3\n",
        SLASHED,
        "1 0 2",
    ]
    readable = 0
    for trial in range(400):
        content = samples[trial % len(samples)]
        for start in random.integers(len(content), size=random.integers(1, 4)):
            content = content[:start] + random.choice(pieces) + content[start + random.integers(4) :]
        with contextlib.suppress(GpuinarError):
            counts = read(content).dropna()
            assert ((counts >= 0) & (counts % 1 == 0)).all(), content
            readable += 1
    assert readable > 40
