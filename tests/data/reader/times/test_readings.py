"""A reading of the time must make sense as a whole."""

import numpy as np
import pandas as pd
import pytest
from reading import counts, lines, notes, read, text

from gpuinar.common.errors import DataError, GpuinarWarning
from gpuinar.data.calendars.dates import assemble_periods

epiweeks = pytest.importorskip("epiweeks")
COUNTS = counts(60)
DAYS = pd.date_range("2023-01-20", periods=60)
HOURS = pd.date_range("2023-01-30 20:00", periods=60, freq="h")
MONTHS = pd.period_range("2015-04", periods=60, freq="M")
WEEKS = pd.period_range("2019-06-03", periods=60, freq="W")
SUNDAYS = pd.period_range("2014-06-01", periods=60, freq="W-SAT")


def epidemiological(periods):
    return [epiweeks.Week.fromdate(start.date()) for start in periods.start_time]


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("header", "pattern", "times", "expected"),
    [
        ("timestamp", "{:%Y%m%d%H}", DAYS, DAYS),
        *(
            ("time", f"{{:{form}}}", HOURS, HOURS)
            for form in ("%Y%m%dT%H%M%S", "%F %H", "%F %R CET", "%d/%b/%Y:%T")
        ),
        *(
            ("date," + parts, form, HOURS, HOURS)
            for parts, form in (("time", "{:%F,%H%M}"), ("hour,minute", "{:%F,%H,%M}"))
        ),
        ("month", "{:%y%m}", MONTHS.start_time, MONTHS),
        ("yy,month", "{:%y,%m}", MONTHS.start_time, MONTHS),
        ("period", "Week ending {:%d %b %Y}", WEEKS.start_time, WEEKS.start_time),
        ("x", "{}", HOURS.as_unit("s").asi8, HOURS),
        ("stamp", "{:%Y%m%d%H}", HOURS, HOURS),
        ("MESS_DATUM", "{:%Y%m%d%H%M}", HOURS, HOURS),
        ("date", "{:%Y%m%d%H%M%S}", HOURS, HOURS),
        *(("date", f"{{:{form}}}", DAYS, DAYS) for form in ("%y%m%d", "%d%m%y", "%m%d%Y", "%d%m%Y", "%Y%j")),
        ("report_date", "{}", (DAYS - pd.Timestamp("1899-12-30")).days, DAYS),
        ("event_time", "{}", HOURS.as_unit("ms").asi8, HOURS),
        ("time", "{:.3f}", 2015.25 + np.arange(60) / 12, MONTHS),
        ("time", "{:.2f}", 2015.25 + (np.arange(60) + 0.5) / 12, MONTHS),
        ("date", "{:%d/%m/%Y}", MONTHS.start_time, MONTHS.start_time),
        ("date", "{:%m/%d/%Y}", MONTHS.start_time, MONTHS.start_time),
        ("日付", "{:%Y年%m月%d日}(土)", DAYS, DAYS),
        ("jour", "mar. {:%d/%m/%Y}", DAYS, DAYS),
        ("week", "{}", WEEKS, WEEKS),
        ("week", "{}", SUNDAYS, SUNDAYS),
        ("week", "{0.start_time:%d %b %Y} - {0.end_time:%d %b %Y}", WEEKS, WEEKS),
        ("year,day_of_year", "{:%Y,%j}", DAYS, DAYS),
        ("year,month,day_of_week,date_of_month", "{:%Y,%m,%u,%d}", DAYS, DAYS),
        ("Year,Month,Date", "{:%Y,%B,%d}", DAYS, DAYS),
        ("Meldejahr,Berichtsmonat", "{:%Y,%m}", MONTHS.start_time, MONTHS),
        ("年,月", "{0.year},{0.month}月", MONTHS, MONTHS),
        ("Year,Period", "{:%Y,%b}", MONTHS.start_time, MONTHS),
        ("year,week", "{:%Y,%V}", WEEKS.start_time, WEEKS),
        ("year,week", "{:%Y,%V}", WEEKS.end_time + pd.Timedelta(days=364), WEEKS + 52),
        ("week", "{:%Y-W%V}", WEEKS.start_time, WEEKS),
        ("year,week", "{0.year},{0.week}", epidemiological(SUNDAYS), SUNDAYS),
        ("week", "{0.year}-W{0.week:02}", epidemiological(SUNDAYS), SUNDAYS),
        ("epi_week", "{0.year}{0.week:02}", epidemiological(SUNDAYS + 52), SUNDAYS + 52),
        ("ano,semana epidemiológica", "{0.year},{0.week}", epidemiological(SUNDAYS + 52), SUNDAYS + 52),
        ("season", "{}", [f"{y}/{(y + 1) % 100:02}" for y in range(1960, 2020)], range(1960, 2020)),
    ],
)
def test_spellings_of_time(header, pattern, times, expected, order):
    rows = lines("{},{}", lines(pattern, times), COUNTS)
    series = read(text(f"{header},cases", rows[::order]))
    assert series.tolist() == COUNTS
    assert list(series.index) == list(expected)


def test_mmwr_weeks_agree_with_epiweeks():
    periods = pd.period_range("1960-01-03", "2040-01-01", freq="W-SAT")
    years, weeks = np.array([week.weektuple() for week in epidemiological(periods)]).T
    assert assemble_periods(years, weeks, "W", "mmwr").equals(periods)


def test_weeks_that_lack_only_an_iso_week_53_ask():
    content = text("year,week,n", lines("{0.year},{0.week},{1}", epidemiological(SUNDAYS + 52), COUNTS))
    with pytest.warns(GpuinarWarning, match="--weeks mmwr"):
        read(content)
    assert read(content, weeks="mmwr").tolist() == COUNTS
    assert read(content, weeks="iso").isna().sum() == 1


@pytest.mark.parametrize("order", [1, -1])
def test_years_that_start_in_april_stay_in_running_order(order):
    fiscal = MONTHS.year - (MONTHS.month < 4)
    rows = lines("{1},{0:%b},{2}", MONTHS.start_time, fiscal, COUNTS)[5:]
    with pytest.warns(GpuinarWarning, match="month 4.*a year off"):
        assert read(text("FY,month,n", rows[::order])).tolist() == COUNTS[5:]
    rows = lines("{1}/{2},{0:%b},{3}", MONTHS.start_time, fiscal, fiscal % 100 + 1, COUNTS)
    assert read(text("year,month,n", rows[::order])).index.equals(MONTHS)


def test_seasons_from_week_40_by_group_and_named_for_their_end():
    weeks = pd.period_range("2019-09-30", periods=105, freq="W")
    iso = weeks.start_time.isocalendar()
    rows = lines("{},{},{}", iso.year + (iso.week >= 40), iso.week, counts(105))
    content = text("site,season,week,n", [f"{site},{row}" for row in rows for site in "ab"])
    with pytest.warns(GpuinarWarning, match="week 40.*its end"):
        assert read(content, group="site")["b"].index.equals(weeks)


def test_months_sorted_as_text_are_not_a_fiscal_year():
    rows = sorted(lines("{0.year},{0.month},{1}", MONTHS, COUNTS))
    assert read(text("year,month,n", rows)).tolist() == COUNTS


def test_weeks_without_a_year_that_count_down():
    rows = lines("{},{}", (np.arange(60) + 30) % 52 + 1, COUNTS)
    assert read(text("week,n", rows[::-1])).tolist() == COUNTS


def swapped(day):
    return day.replace(month=day.day, day=day.month) if day.day <= 12 else day


@pytest.mark.parametrize(
    ("content", "options", "warning"),
    [
        (lines("{:%F},{}", DAYS.where(np.arange(60) != 30, "2022-02-19"), COUNTS), {}, "except at row 32"),
        (lines("{:%F},{}", DAYS.where(np.arange(60) != 59, "2024-03-20"), COUNTS), {}, "mistyped"),
        (lines("{:%F},{}", map(swapped, DAYS), COUNTS), {}, "day and month changed places"),
        (lines("Round {},{}", range(60, 0, -1), COUNTS), {}, "Did not use 'when'.*backwards"),
        (lines("{:%m%d},{}", DAYS, COUNTS), {"time": "when"}, "most periods absent"),
        (lines("{:%F},{}", DAYS[::-1], COUNTS), {"time": False}, "backwards.*--time 'when'"),
        (lines("{:%d~of~%mth~AD%Y},{}", DAYS, COUNTS), {}, "Did not use 'when'.*backwards"),
    ],
)
def test_readings_in_doubt_warn(content, options, warning):
    with pytest.warns(GpuinarWarning, match=warning):
        read(text("when,n", content), **options)


def test_no_time_is_not_offered_for_rows_that_run_backwards():
    rows = [
        *lines("{:%F},{}", DAYS[:30], COUNTS[:30]),
        "2023-02-30,4",
        *lines("{:%F},{}", DAYS[30:], COUNTS[30:]),
    ]
    for order, offered in ((1, True), (-1, False)):
        with pytest.raises(DataError) as error:
            read(text("date,n", rows[::order]))
        assert ("--no-time" in str(error.value)) == offered


def test_an_unknown_week_is_dropped_with_a_warning_only_if_it_holds_a_count():
    rows = lines("{:%GW%V},{}", WEEKS.start_time, COUNTS)
    assert "2019W99" in notes(read(text("week,n", rows[:30], "2019W99,:", rows[30:])))
    with pytest.warns(GpuinarWarning, match="unknown time: row 32"):
        assert read(text("week,n", rows[:30], "2019W99,7", rows[30:])).tolist() == COUNTS


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    ("start", "zone", "step"),
    [("2023-10-28", "Europe/Berlin", "h"), ("2023-11-04 20:00", "America/Chicago", "15min")],
)
def test_a_repeated_hour_is_named_and_a_zone_settles_it(start, zone, step, order):
    hours = pd.date_range(start, periods=60, freq=step, tz=zone)
    for values in (COUNTS, [3] * 60):
        content = text("time,n", lines("{:%F %R},{}", hours, values)[::order])
        with pytest.raises(DataError, match=r"daylight saving.*--timezone"):
            read(content)
        series = read(content, timezone=zone)
        assert (list(series.index), series.tolist()) == (list(hours), values)


def test_a_skipped_hour():
    hours = pd.date_range("2023-03-25", periods=60, freq="h", tz="Europe/Berlin")
    content = text("time,n", lines("{:%F %R},{}", hours, COUNTS))
    assert "daylight saving" in notes(read(content))
    assert read(content, timezone="Europe/Berlin").tolist() == COUNTS
    with pytest.raises(DataError, match="does not exist in Europe/London"):
        read(content, timezone="Europe/London")
