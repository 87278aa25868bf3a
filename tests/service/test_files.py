import gzip
import io
import json
import random
from datetime import UTC, datetime, timedelta
from itertools import islice

import pytest

from okaff_service.errors import UsageError
from okaff_service.ingest import Decoder, DecodingSettings
from okaff_service.ingest.files import FileOptions, FileReader
from okaff_service.ingest.files.messages import json_items
from okaff_service.ingest.files.text import Content

START = datetime(2024, 3, 12, 20, tzinfo=UTC)
TIMES = [START + timedelta(minutes=30 * n) for n in range(20)]
VALUES = [round(1_450.25 - 130.5 * n, 2) for n in range(20)]
EXPECTED = [(t.timestamp() * 1e3, {"débit": v}) for t, v in zip(TIMES, VALUES, strict=True)]


@pytest.fixture
def notes():
    return []


@pytest.fixture
def read(tmp_path, notes):
    def read(content, name="pump.csv", options=None, **settings):
        path, chosen = tmp_path / name, DecodingSettings(**settings)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        records = FileReader(path, chosen, FileOptions(**options or {}), notes.append).records()
        readings = [r for _, at, k, v in records for r in Decoder(chosen).decode(k, v, at)]
        read.streams = [stream for stream, *_ in readings]
        return [(time, dict(zip(names, v, strict=True))) for _, time, names, v in readings]

    return read


def table(header="time,débit", row="{t:%F %T},{v}", number=str):
    rows = (row.format(t=t, v=number(v)) for t, v in zip(TIMES, VALUES, strict=True))
    return "\n".join([header, *rows]) + "\n"


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_lines_are_the_same_wherever_a_read_of_the_text_ends(ending):
    chance = random.Random(0)
    lines = ["é\x0b\u2028," * chance.choice([0, 1, 7, 5_000]) for _ in range(400)]
    written = "".join(chance.choice(["", "\ufeff"]) + line + ending for line in lines) + "last"
    content = Content(io.BytesIO(written.encode()))
    assert list(content.lines()) == [*(f"{line}\n" for line in lines), "last"]


def german(value):
    return f"{value:,.2f}".translate(str.maketrans(",.", ".,"))


OBJECTS = [{"ts": t.isoformat(), "débit": v} for t, v in zip(TIMES, VALUES, strict=True)]
SAVED = {
    "semicolons and decimal commas": table("Zeit;débit", "{t:%d.%m.%Y %H:%M};{v}", german),
    "quoted thousands": table(row='{t:%F %T},"{v}"', number="{:,}".format),
    "spaces in numbers": table(number=lambda v: f"{v:,}".replace(",", "\u202f").replace("-", "−")),
    "brackets": table(number=lambda v: f"({-v})" if v < 0 else v),
    "units in cells": table(row="{t:%F %T},{v} m³/h"),
    "bars": table("time|débit", "{t:%F %T}|{v}"),
    "spaces": table("time   débit", "{t:%FT%T}   {v}"),
    "semicolons in text": table("time,débit,note", "{t:%F %T},{v},a;b"),
    "utf-8 mark": table().encode("utf-8-sig"),
    "utf-16": table("time\tdébit", "{t:%F %T}\t{v}").encode("utf-16"),
    "utf-16 with no mark": table().encode("utf-16-be"),
    "windows-1252": table().replace("\n", "\r\n").encode("cp1252"),
    "old mac line ends": table().replace("\n", "\r"),
    "gzip": gzip.compress(table().encode(), mtime=0),
    "titles": "Plant, north\nExported,2024-05-01\nInterval,30\n\n" + table(),
    "sep line": "sep=;\n" + table("time;débit", "{t:%F %T};{v}"),
    "units and a rule": table("time,débit\nUTC,m³/h\n---,---"),
    "total row": table() + "Total,4210\n",
    "empty rows and columns": table("time,,débit,", "{t:%F %T},,{v},\n,,,\n"),
    "row numbers": table("Unnamed: 0,TIME,débit", "{t:%H},{t:%F %T},{v}"),
    "repeated header": table().replace("\n2024-03-13 00:00", "\ntime,débit\n2024-03-13 00:00"),
    "date and time apart": table("Date,Time,débit", "{t:%F},{t:%T},{v}"),
    "unusual time name": table("débit,when", "{v},{t:%F %T}"),
    "day first": table(row="{t:%d/%m/%Y %H:%M},{v}"),
    "month first": table(row="{t:%m/%d/%y %I:%M %p},{v}"),
    "month name": table(row='"{t:%a, %d %b %Y %T} GMT",{v}'),
    "month name first": table(row='"{t:%B %d, %Y %T}",{v}'),
    "year first": table(row="{t:%Y/%m/%d %T} +0000,{v}"),
    "digits only": table(row="{t:%Y%m%d%H%M%S},{v}"),
    "epoch": "Time (s),débit\n" + "\n".join(f"{t / 1e3},{f['débit']}" for t, f in EXPECTED),
    "serial": "time,débit\n" + "\n".join(f"{t / 864e5 + 25569},{f['débit']}" for t, f in EXPECTED),
    "json lines": "\n".join(map(json.dumps, OBJECTS)),
    "json array": json.dumps(OBJECTS),
    "indented json": json.dumps(OBJECTS, indent=2),
    "line protocol": "# x\n" + "\n".join(f"p débit={f['débit']} {t:.0f}" for t, f in EXPECTED),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_file_gives_the_same_readings_however_it_was_saved(read, form):
    assert read(SAVED[form]) == EXPECTED


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("flow\n21,5\n22\n", [{"flow": 21.5}, {"flow": 22}]),
        ("1,5\n2,6\n", [{"column1": 1, "column2": 5}, {"column1": 2, "column2": 6}]),
        ("time,400,500\n1,5,6\n", [{"400": 5, "500": 6}]),
        (
            "Datum,101,102\n2024-01-01,5,6\n2024-01-02,7,8",
            [{"101": 5, "102": 6}, {"101": 7, "102": 8}],
        ),
        (",0,1\n0,5,6\n1,7,8\n", [{"0": 5, "1": 6}, {"0": 7, "1": 8}]),
        ("when,a\nsoon,1\n2024-01-02,2\n2024-01-03,3", [{"a": 2}, {"a": 3}]),
        ("a;b\n1,234;2,345\n", [{"a": 1.234, "b": 2.345}]),
        ("a\tb\n1,234\t0,5\n", [{"a": 1.234, "b": 0.5}]),
        ("a,b\n1,\n2,n/a\n3,#DIV/0!\n4,5\n", [{"a": 1}, {"a": 2}, {"a": 3}, {"a": 4, "b": 5}]),
        ("a,b\n1,1 V\n2,1 V\n3,900 mA\n", [{"a": 1, "b": 1}, {"a": 2, "b": 1}, {"a": 3}]),
        ("a,b\n1,2\n3,4,5\n6,7\n", [{"a": 1, "b": 2}, {"a": 6, "b": 7}]),
        ("a,b\n" + "1,\n" * 1_500 + "1,2", [{"a": 1}] * 1_500 + [{"a": 1, "b": 2}]),
        ("a,b\n1,3F\n2,7B\n3,9C\n", [{"a": 1}, {"a": 2}, {"a": 3}]),
        ("a,b\n1,3fa85f64-5717\n", [{"a": 1}]),
        ("a,b\n1,P7\n2,P8\n", [{"a": 1}, {"a": 2}]),
    ],
    ids=lambda value: repr(value)[:24],
)
def test_cells_are_read_by_their_column(read, content, expected):
    assert [fields for _, fields in read(content)] == expected


def test_a_bad_cell_and_a_bad_time_are_named(read, notes):
    assert len(read("time,a,b\n2024-01-01,1,2\n2024-01-02,x,2\nsoon,1,2\n2024-01-04,1,2")) == 3
    assert notes == [
        "Time column: time",
        "pump.csv, line 3: 'x' in a is not a number",
        "pump.csv, line 4: 'soon' is not a time",
    ]


def test_the_order_of_dates_is_found_however_far_down_it_shows(read):
    rows = ["02/01/2024 10:00,1"] * 3_000 + ["13/01/2024 10:00,2", "14/01/2024 10:00,3"]
    readings = read("\n".join(["time,a", *rows]))
    assert readings[0][0] == datetime(2024, 1, 2, 10, tzinfo=UTC).timestamp() * 1e3
    assert [fields["a"] for _, fields in readings] == [1] * 3_000 + [2, 3]


@pytest.mark.parametrize(
    ("content", "words", "options", "expected"),
    [
        ("a\tb\n1,234\tx", "line 2.*1.234 or 1234.*--decimal", {"decimal": ","}, (0, {"a": 1.234})),
        ("a;b\n1.012;x\n987;y", "--decimal", {"decimal": ","}, (0, {"a": 1012})),
        ("a:b\n1,5:2,5", "--delimiter", {"delimiter": ":"}, (0, {"a": 1.5, "b": 2.5})),
    ],
)
def test_an_ambiguous_file_names_the_flag_that_settles_it(read, content, words, options, expected):
    with pytest.raises(UsageError, match=words):
        read(content)
    assert read(content, options=options)[0] == expected


@pytest.mark.parametrize("content", ["time,a\n01/02/1970,1", '\n{"time": "01/02/1970", "a": 1}'])
def test_an_ambiguous_date_names_the_flag_that_settles_it(read, content):
    with pytest.raises(UsageError, match=r"line 2.*--date-order"):
        read(content)
    assert read(content, date_order="mdy") == [(864e5, {"a": 1})]


@pytest.mark.parametrize("indent", [None, 0, 2])
@pytest.mark.parametrize(
    ("items", "expected"),
    [
        ([1.5, -2], [{"value": 1.5}, {"value": -2}]),
        ([[1, 2], [3, 4]], [{"values.0": 1, "values.1": 2}, {"values.0": 3, "values.1": 4}]),
    ],
)
def test_each_item_of_an_array_is_a_reading_however_it_is_indented(read, indent, items, expected):
    assert [fields for _, fields in read(json.dumps(items, indent=indent), "a.json")] == expected


def test_a_list_on_each_line_is_a_reading(read):
    assert [fields["values.1"] for _, fields in read("[1, 2]\n[3, 4]\n")] == [2, 4]


def test_a_number_that_straddles_two_pieces_of_a_long_line_stays_whole():
    pieces = ["[" + "1," * 50_000 + "12.", "5]"]
    assert list(json_items(iter(pieces)))[-2:] == [(50_000, b"1"), (50_001, b"12.5")]


@pytest.mark.parametrize(
    ("message", "time_field", "remarks"),
    [
        ('{"at": "2024-01-01", "a": 1}', None, ["Time field: none found; --time-field names one."]),
        ("pump a=1", None, ["Time field: none found; --time-field names one."]),
        ('{"at": 5}', "att", ["Time field: the first message has no att (did you mean at?)."]),
        ('{"meta": {"ts": 5}, "a": 1}', None, []),
        ("pump a=1 1700000000", None, []),
    ],
)
def test_messages_with_no_time_are_remarked_on(read, notes, message, time_field, remarks):
    read(message, time_field=time_field)
    assert notes == remarks


def test_one_bad_line_does_not_turn_line_protocol_into_a_table(tmp_path):
    (tmp_path / "export.txt").write_text("an export\np v=1 1\np v=2 2")
    values = [value for *_, value in FileReader(tmp_path / "export.txt").records()]
    assert values == [b"an export", b"p v=1 1", b"p v=2 2"]


def test_columns_are_named_in_any_letter_case_and_several_may_make_the_id(read):
    content = "Site,Metric,At,Value,Label\nnorth\u00a01,temp,5,1,0\nsouth,007,6,2,0"
    found = read(content, id_field="site,metric", time_field="at", exclude="label")
    assert found == [(5_000, {"Value": 1}), (6_000, {"Value": 2})]
    assert read.streams == ["north 1/temp", "south/007"]


def test_a_long_table_with_no_key_gets_a_hint_and_the_name_loses_both_endings(read, notes):
    read(gzip.compress(b"sensor,value\na,1\nb,2\na,3", mtime=0), name="fleet.csv.gz")
    assert (read.streams[0], notes[-1][-16:]) == ("fleet", "add --key sensor")


@pytest.mark.parametrize(
    ("content", "settings", "words"),
    [
        ("sensor,a\nx,1", {"id_field": "senor"}, r"no column senor \(did you mean sensor\?\)"),
        ("flow,a\n1,1", {"include": "flwo"}, "did you mean flow"),
        ('a,b\n1,2\n3,"4\n5,6\n', {}, "line 3: a quotation mark is never closed"),
        (b"PK\x03\x04rest", {}, "spreadsheet"),
        (gzip.compress(table().encode(), mtime=0)[:-20], {}, "cut off"),
        ('[{"a": 1}, {"a": ', {}, "item 2 is not JSON"),
        ("a\n1".encode("utf-16") + b"\0", {}, "--encoding"),
    ],
    ids=lambda value: repr(value)[:24],
)
def test_a_file_that_cannot_be_read_says_why(read, content, settings, words):
    with pytest.raises(UsageError, match=words):
        read(content, **settings)


def test_a_table_too_wide_for_any_row_to_be_read_is_refused_before_its_columns_are_judged(read):
    header, row = ",".join(f"c{n}" for n in range(40_000)), ",".join(["1.5"] * 40_000)
    with pytest.raises(UsageError, match="40,000 columns of numbers, and max_channels is 5,000"):
        read("\n".join([header, row, row, row]))


@pytest.mark.long
def test_mangled_files_give_records_or_a_plain_error(tmp_path):
    chance, path, outcomes = random.Random(0), tmp_path / "pump.csv", []
    for _ in range(400):
        sound = chance.choice(list(SAVED.values()))
        content = bytearray(sound.encode() if isinstance(sound, str) else sound)[:200]
        for _ in range(chance.randint(1, 6)):
            at = chance.randrange(len(content))
            content[at : at + chance.randrange(9)] = [chance.choice(b'09e-.,;:/"[{ \t\n\0\xff')]
        path.write_bytes(content)
        try:
            outcomes.append(sum(1 for _ in FileReader(path).records()))
        except UsageError:
            outcomes.append(None)
    assert 20 < outcomes.count(None) < 300


@pytest.mark.parametrize(("opening", "row"), [("a,b\n", "1,2\n"), ("[\n", '{"a": 1},\n')])
def test_records_come_long_before_the_file_is_read_through(tmp_path, opening, row):
    path, sizes = tmp_path / "long.txt", []
    path.write_text(opening + row * 1_000_000)
    assert len(list(islice(FileReader(path).records(sizes.append), 2_000))) == 2_000
    assert 0 < sum(sizes) < path.stat().st_size / 20


def test_times_of_day_run_on_past_midnight(read):
    hours = [22, 23, 1, 0, 15, 2]
    rows = "".join(f"{hour:02}:00:00,{sensor},1\n" for sensor in "ab" for hour in hours)
    readings = read(f"time,s,v\n{rows}", id_field="s")
    assert [time / 3.6e6 for time, _ in readings] == [22, 23, 25, 24, 39, 50] * 2


def test_numbers_that_their_name_keeps_out_are_named(read, notes):
    read(table("time,flow,cycle.time,seq", "{t:%F %T},{v},4,5"), include=("flow", "seq"))
    assert "Not measurements: cycle.time" in notes
