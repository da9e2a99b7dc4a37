import json
import time
import zoneinfo
from pathlib import Path

import dateutil.tz
import pandas as pd
import pytest

from gpuinar.data.calendars.time_index import future_index
from gpuinar.results.saving import decode_index, encode_index


def round_trip(index):
    return decode_index(json.loads(json.dumps(encode_index(index))))


def written(index):
    return [label.isoformat() for label in index]


@pytest.mark.parametrize(
    "frequency",
    [
        pd.offsets.BusinessHour(start="07:30", end="12:30"),
        pd.offsets.BusinessHour(2, start=["08:00", "14:00"], end=["12:00", "18:00"]),
        pd.offsets.CustomBusinessHour(
            start="10:00", end="15:00", weekmask="Sun Tue Wed", holidays=["2021-01-12"]
        ),
        pd.offsets.CustomBusinessDay(weekmask="Sun Mon Tue", holidays=["2021-01-12"]),
        pd.offsets.CustomBusinessMonthBegin(holidays=["2021-02-01"]),
    ],
    ids=str,
)
def test_working_hours_and_days_are_kept(frequency):
    index = pd.date_range("2021-01-04", periods=40, freq=frequency)
    loaded = round_trip(index[:30])
    assert list(loaded) + list(future_index(loaded, 10)) == list(index)


def test_working_days_as_format_1_stored_them():
    index = pd.bdate_range("2021-01-04", periods=9, freq="C", holidays=["2021-01-06"])
    stored = {
        "name": None,
        "kind": "datetime",
        "unit": index.unit,
        "zone": None,
        "values": index.asi8.tolist(),
    }
    stored["frequency"] = {"n": 1, "weekmask": "1111100", "holidays": ["2021-01-06"]}
    assert list(decode_index(stored).freq.holidays) == list(index.freq.holidays)


@pytest.mark.skipif(not hasattr(time, "tzset"), reason="the local zone cannot be set")
@pytest.mark.parametrize("local", ["America/Chicago", "CET-1CEST,M3.5.0,M10.5.0/3"])
def test_the_local_zone_keeps_its_clocks_on_another_machine(local):
    try:
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("TZ", local)
            time.tzset()
            index = pd.date_range("2021-01-04", periods=40, freq="7D", tz=dateutil.tz.tzlocal())
            expected, stored = written(index), encode_index(index[:30])
    finally:
        time.tzset()
    loaded = decode_index(stored)
    assert len({label[-6:] for label in expected}) == 2
    assert written(loaded) + written(future_index(loaded, 10)) == expected


@pytest.mark.skipif(int(pd.__version__.split(".")[0]) < 3, reason="pandas 2 cannot hold such a zone")
def test_a_zone_read_from_a_file_of_another_name(tmp_path):
    sources = [path for folder in zoneinfo.TZPATH if (path := Path(folder, "Europe/Lisbon")).exists()]
    if not sources:
        pytest.skip("the system has no zone files")
    (tmp_path / "zone").write_bytes(sources[0].read_bytes())
    index = pd.date_range("2021-01-04", periods=40, freq="7D", tz=dateutil.tz.tzfile(str(tmp_path / "zone")))
    assert written(round_trip(index)) == written(index)
