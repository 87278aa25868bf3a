"""Files as loggers and databases export them, and times that are not in UTC."""

import json
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from okaff_service.errors import UsageError
from okaff_service.ingest import Decoder, DecodingSettings, Rejected
from okaff_service.ingest.files import FileOptions, FileReader


@pytest.fixture
def read(tmp_path):
    def read(*lines, header_row=None, **settings):
        path, chosen = tmp_path / "site.csv", DecodingSettings(**settings)
        path.write_text("\n".join(lines), encoding="utf-8")
        records = FileReader(path, chosen, FileOptions(header_row=header_row)).records()
        readings = [r for _, at, k, v in records for r in Decoder(chosen).decode(k, v, at)]
        return [(s, time, dict(zip(names, v, strict=True))) for s, time, names, v in readings]

    return read


def ms(text):
    return datetime.fromisoformat(text).timestamp() * 1e3


def test_a_campbell_title_is_no_header_and_its_record_no_channel(read):
    assert read(
        '"TOA5","Dam","CR300","77","CR300.Std.10","CPU:dam.CR300","9","Hourly"',
        '"TIMESTAMP","RECORD","Depth"',
        '"TS","RN","m"',
        '"","","Avg"',
        '"2025-05-01 01:00:00",41,2.5',
    ) == [("site", ms("2025-05-01T01:00Z"), {"Depth": 2.5})]


def test_the_zone_in_a_heading_outranks_the_setting(read):
    lines = '"Plot Title: Shed"', '"#","Date Time, GMT-05:00","RH"', "1,05/21/25 11:00:00 PM,61.5"
    expected = [("site", ms("2025-05-22T04:00Z"), {"RH": 61.5})]
    assert read(*lines) == read(*lines, timezone="Asia/Tokyo") == expected


FLUX = (
    "#datatype,string,long,dateTime:RFC3339,double,string,string,string",
    ",result,table,_time,_value,_field,_measurement,line",
    ",,0,2025-05-01T00:00:00Z,1.5,amps,motor,7",
    "",
    "#datatype,string,long,dateTime:RFC3339,string,long,double",
    "#default,_result,,,fan,,",
    ",result,table,_time,_measurement,rpm,volts",
    ",,1,2025-05-01T00:00:00Z,,900,12.5",
)


def test_each_block_of_influx_csv_has_its_own_columns(read):
    start = ms("2025-05-01T00:00Z")
    motor = ("motor,line=7/amps", start, {"amps": 1.5})
    assert read(*FLUX) == [motor, ("fan", start, {"rpm": 900, "volts": 12.5})]
    assert read(*FLUX[1:3]) == [motor]
    assert read(*FLUX[:3], id_field="line,_field") == [("7/amps", start, {"_value": 1.5})]
    with pytest.raises(UsageError, match="query failed: out of memory"):
        read(*FLUX, ",error,reference", ",out of memory,")


def test_the_header_can_be_named_or_denied(read):
    lines = '"open,title,with,more', "", "ts,101", "s,bar", "5,1.5"
    assert read(*lines, header_row=3) == [("site", 5_000, {"101": 1.5})]
    assert read(",0", "1,2", header_row=0)[0][2] == {"column2": 0}
    for line, cause in (2, "line 2, which is empty"), (9, "empty from line 9"):
        with pytest.raises(UsageError, match=cause):
            read(*lines, header_row=line)


@pytest.mark.parametrize("start", ["2025-03-29T22:00Z", "2025-10-25T22:00Z"])
@pytest.mark.parametrize(
    ("minutes", "spelling"),
    [(15, "%F %T"), (45, "%F %T"), (60, "%d.%m.%Y %H:%M"), (20, "%Y%m%d%H%M%S")],
)
def test_local_times_run_on_through_a_change_of_the_clocks(read, start, minutes, spelling):
    times = [datetime.fromisoformat(start) + timedelta(minutes=minutes * n) for n in range(20)]
    local = [time.astimezone(ZoneInfo("Europe/Berlin")).strftime(spelling) for time in times]
    rows = [f"{time},{tag},1" for time in local for tag in "ab"]
    readings = read("time,tag,v", *rows, timezone="Europe/Berlin", id_field="tag")
    assert [r[1] for r in readings] == [time.timestamp() * 1e3 for time in times for _ in "ab"]


@pytest.mark.parametrize(
    ("written", "zone", "hour"),
    [
        ("2025-01-15 10:00:00 CST", "America/Chicago", 16),
        ("2025-01-15 10:00:00 CST", "Asia/Shanghai", 2),
        ("2025-01-15T10:00:00", "UTC-8", 18),
        ("Jan 15, 2025 10:00 AM", "+02:00", 8),
        (20250115100000, "+02:00", 8),
        ("2025-01-15T10:00:00Z", "+02:00", 10),
        ("2025-01-15 10:00:00 UTC", "+02:00", 10),
        (1736935200, "+02:00", 10),
    ],
)
def test_a_messages_time_is_in_the_zone_unless_it_has_its_own(written, zone, hour):
    decoder, value = Decoder(DecodingSettings(timezone=zone)), json.dumps({"ts": written, "v": 1})
    decoded = decoder.decode_all([(n, 0, b"k", value.encode()) for n in range(100)])
    times = {decoder.decode(b"k", value.encode(), 0)[0][1]}
    times.update(time for block in decoded.blocks for time in block.times_ms)
    assert times == {datetime(2025, 1, 15, hour, tzinfo=UTC).timestamp() * 1e3}


def test_a_zone_that_is_unknown_or_unsettled_is_named(read):
    with pytest.raises(ValueError, match="did you mean Europe/Berlin"):
        DecodingSettings(timezone="Europe/Berln")
    for zone in None, "Europe/Berlin":
        with pytest.raises(UsageError, match=r"line 2: .* has CST; name it with --timezone"):
            read("time,v", "2025-01-15 10:00:00 CST,1", timezone=zone)
    with pytest.raises(Rejected, match="needs a timezone"):
        Decoder(DecodingSettings(time_field="t")).decode(
            b"k", b'{"t": "2025-01-15 10:00 CST", "v": 1}', 0
        )


def test_a_lone_column_of_booleans_is_a_channel(read):
    readings = read("time,open", "2025-05-22 04:00,FALSE", "2025-05-22 04:01,True")
    assert [values for _, _, values in readings] == [{"open": 0}, {"open": 1}]
