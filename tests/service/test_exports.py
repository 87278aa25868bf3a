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


@pytest.mark.parametrize(
    ("name", "cells", "expected"),
    [
        ("wait", ["420 ms", "380 ms", "2.40 s", "1.5 mins", "900 µs"], [420, 380, 2400, 9e4, 0.9]),
        ("wait", ["1 hour", "2 hours", "1.5 day", "30 min"], [1, 2, 36, 0.5]),
        ("heap", ["999 MiB", "1.5 GiB", "1012 MiB", "512 KiB"], [999, 1536, 1012, 0.5]),
        ("net", ["950 kb/s", "1.1 Mb/s", "800 kb/s", "20 b/s"], [950, 1100, 800, 0.02]),
        ("power", ["0 W", "0 W", "1.25 kW", "7"], [0, 0, 1250, 7]),
        ("count", ["950", "980", "1.2 K", "3 Mil"], [950, 980, 1200, 3e6]),
        ("count", ["1.2 K", "1.1 K", "950"], [1.2, 1.1, 0.95]),
        ("rate", ["950 req/s", "980 req/s", "1.2K req/s"], [950, 980, 1200]),
        ("cost", ["$950", "$980", "$1.2K"], [950, 980, 1200]),
        ("wait (ms)", ["420", "380", "2.4 s"], [420, 380, 2400]),
        ("heat (K)", ["290", "291", "292 K"], [290, 291, 292]),
        ("level", ["5 m", "6 m", "7", "80 cm", "9 min"], [5, 6, 7, 0.8, None]),
        ("heat", ["20 °C", "21 °C", "70 °F", "undefined"], [20, 21, None, None]),
    ],
)
def test_the_multiples_of_a_unit_are_one_channel(read, name, cells, expected):
    rows = (f"2026-03-02 00:0{n}:00,{cell},1" for n, cell in enumerate(cells))
    assert [own.get(name) for *_, own in read(f'"Time","{name}","up"', *rows)] == expected


def test_an_inverters_columns_of_one_name_are_numbered(read):
    assert read(
        "\ufeffsep=,",
        "Version CSV3|Tool WebUI|Linebreaks CR/LF|Delimiter comma",
        "",
        ",Roof,Roof,Roof,Roof",
        ",Total,Watt,Watt,Health",
        ",Counter,Analog,Analog,Status",
        "DD.MM.YYYY hh:mm:ss,[Wh],[W],[W],",
        "02.03.2026 05:00:00,70,NaN,NaN,Ok",
        "02.03.2026 11:00:00,90,24,28,Ok",
    ) == [
        ("site", ms("2026-03-02T05:00Z"), {"Total": 70}),
        ("site", ms("2026-03-02T11:00Z"), {"Total": 90, "Watt": 24, "Watt#2": 28}),
    ]


@pytest.mark.parametrize(("form", "day"), [("dd/MM/yyyy", "05-01"), ("MM/dd/yyyy", "01-05")])
def test_names_are_found_among_devices_and_units_and_a_heading_orders_the_date(read, form, day):
    lines = [";SN: 1;SN: 1;SN: 2;SN: 2;SN: 3;SN: 3", ";Yield;Power" * 3, ";Counter;Analog" * 3]
    found = read(*lines, form + ";kWh;kW" * 3, "01/05/2026;1,5;2;3;4;5;6")
    names = ["Yield", "Power", "Yield#2", "Power#2", "Yield#3", "Power#3"]
    values = dict(zip(names, [1.5, 2, 3, 4, 5, 6], strict=True))
    assert found == [("site", ms(f"2026-{day}T00:00Z"), values)]


def test_the_dates_outrank_the_order_in_their_heading(read):
    assert read("MM/dd/yyyy,v", "01/05/2026,1", "13/05/2026,1")[0][1] == ms("2026-05-01T00:00Z")


def test_a_repeated_name_hides_no_column_and_makes_no_channel_of_a_time(read):
    assert [own for *_, own in read(*["a,a,a#2", *["1,2,3"] * 4] * 2)] == [
        {"a": 1, "a#3": 2, "a#2": 3}
    ] * 8
    assert read("time,a,time,b", "5,1,5,2") == [("site", 5_000, {"a": 1, "b": 2})]
    with pytest.raises(UsageError, match=r"time and time#2 hold different times.*--time-field"):
        read("time,a,time,b", "5,1,9,2")
    found = read("time,a,time,b", "5,1,9,2", time_field="time#2", include="b")
    assert found == [("site", 9_000, {"b": 2})]


def test_thingspeaks_entry_number_is_no_channel(read):
    found = read("created_at,entry_id,field1,status", "2026-02-18 21:46:23 UTC,104,6.5,")
    assert found == [("site", ms("2026-02-18T21:46:23Z"), {"field1": 6.5})]


def test_performance_monitor_has_the_month_first(read):
    name = r"\\PC\Memory\Available MBytes"
    found = read(f'"(PDH-CSV 4.0) (UTC)(0)","{name}"', '"07/03/2026 06:04:44.000","4000"')
    assert found == [("site", ms("2026-07-03T06:04:44Z"), {name: 4_000})]


def test_a_siemens_panels_log_has_a_stream_a_tag(read):
    rows = [
        f'"{tag}";"21.10.2026 10:0{n}:00";{n},5;1;4631642{n}000,0' for n in range(5) for tag in "ab"
    ]
    found = read('"VarName";"TimeString";"VarValue";"Validity";"Time_ms"', *rows)
    assert [(stream, time, own["VarValue"]) for stream, time, own in found] == [
        (tag, ms(f"2026-10-21T10:0{n}Z"), n + 0.5) for n in range(5) for tag in "ab"
    ]
