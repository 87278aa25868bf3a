import csv
import io
import json
import random
import re
from itertools import accumulate
from unittest.mock import Mock

import pytest

from okaff_service.cli import main, send
from okaff_service.ingest import Decoder, DecodingSettings
from tests.support.readings import as_records, plant_messages, uninterrupted

ROWS = [json.loads(value) for _, value in plant_messages(streams=1, length=500)]
NO_PLACE = {"id": "", "episode": "", "source": ""}


@pytest.fixture
def detect(tmp_path, capsys):
    def detect(content, *flags, name="pump.csv"):
        if content is not None:
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        status = main(["detect", str(tmp_path / name), *flags])
        return status, *capsys.readouterr()

    return detect


def table(header="time,flow", row="{ts},{flow}", end="\n"):
    return end.join([header, *(row.format(**fields) for fields in ROWS)])


def alarms(result):
    status, output, _ = result
    assert status == 0
    return [json.loads(line) | NO_PLACE for line in output.splitlines()]


@pytest.mark.parametrize(
    ("content", "flags", "name"),
    [
        ("\n".join(map(json.dumps, ROWS)), (), "pump.jsonl"),
        ("\ufeff" + table("Time;flow", "{ts};{flow}", "\r\n").replace(".", ","), (), "pump.csv"),
        (table("time\tflow\tlabel", "{ts}\t{flow}\t0"), ("--exclude", "label"), "pump.tsv"),
        (table(",at, flow,unit", '3,{ts}, "{flow}",l/s', "\n\n"), ("--time-field", "at"), "pump"),
        (table("tag,ts,flow", "pump,{ts},{flow}"), ("--id-field", "tag"), "long.csv"),
    ],
    ids=["jsonl", "semicolons", "label column", "index and blank lines", "long table"],
)
def test_the_same_readings_give_the_same_alarms_however_saved(detect, content, flags, name):
    expected = alarms(detect(table(), "--format", "jsonl"))
    assert ("pump", 400) in [(alarm["stream"], alarm["change_index"]) for alarm in expected]
    assert alarms(detect(content, "--format", "jsonl", *flags, name=name)) == expected


def test_what_is_withheld_is_listed_on_request_and_never_among_json(detect):
    content = table() + "\n{ts},{flow}".format(**ROWS[3])
    _, output, notes = detect(content, "--min-change", "50")
    assert output == ""
    assert re.search(r"Withheld: 1 late, (1 ongoing, )?1 min_change\.", notes)
    _, output, _ = detect(content, "--min-change", "50", "--show-withheld")
    _, change, *_, late = output.splitlines()
    assert "withheld (min_change): flow fell from" in change
    assert late.endswith("withheld (late): reading 500")
    result = detect(content, "--show-withheld", "--format", "jsonl")
    assert (len(alarms(result)), "withheld (late)" in result[2]) == (1, True)


@pytest.mark.parametrize(("header", "row"), [("time,flow", "{ts},{flow}"), ("flow", "{flow}")])
def test_the_rows_of_a_file_with_no_times_count_as_minutes(detect, header, row):
    """The fall lasts 100 rows: under an hour at their own times, and over it with none."""
    back = [fields | {"ts": fields["ts"] + 500_000} for fields in ROWS[:100]]
    content = "\n".join([table(header, row), *(row.format(**fields) for fields in back)])
    found = alarms(detect(content, "--accept-after-s", "3600", "--format", "jsonl"))
    ends = [alarm["ended_by"] for alarm in found]
    assert ends == [None, "age" if header == "flow" else "recovery"]


def test_a_file_with_no_header_loses_no_row(detect):
    _, _, notes = detect("1.5\n2.5\n3.5\n")
    assert "Readings: 3." in notes
    assert "could not alarm: 1" in notes


@pytest.mark.parametrize("rows", [405, 410, 415])
def test_a_stream_that_is_learning_again_is_not_said_to_have_ended_in_its_warm_up(detect, rows):
    content = "\n".join(table().splitlines()[: rows + 1])
    _, output, notes = detect(content, "--min-change", "50")
    assert (output, " 1 min_change." in notes) == ("", True)
    assert "could not alarm" not in notes


def test_nor_is_one_that_ends_just_after_a_critical_alarm(detect):
    rows = (f"{row['ts']},{row['flow'] + 90 * (n >= 300)}" for n, row in enumerate(ROWS[:308]))
    result = detect("\n".join(["time,flow", *rows]), "--format", "jsonl")
    assert [alarm["severity"] for alarm in alarms(result)] == ["critical"]
    assert "warm" not in result[2]


@pytest.mark.parametrize(("idle", "too_short"), [(10, True), (300, False)])
def test_nor_is_one_that_is_found_to_be_a_counter_after_its_warm_up(detect, idle, too_short):
    chance = random.Random(0)
    totals = accumulate([0] * idle + [chance.gauss(12, 1) for _ in range(40)], initial=500)
    rows = (f"{1_700_000_000 + 60 * n},{total}" for n, total in enumerate(totals))
    _, _, notes = detect("\n".join(["time,energy_total", *rows]), "--min-change", "1e9")
    assert "watched as a rate" in notes
    assert ("could not alarm" in notes) == too_short


def test_each_line_is_in_line_with_its_heading_whatever_the_ids_length(detect, tmp_path):
    def rows(*ids):
        return [f"{name},{fields['ts']},{fields['flow']}" for fields in ROWS for name in ids]

    early, late = rows("a", "north/pump/left"), rows("south/compressor/left")
    # A report makes the batches small, so the longest id comes after the first alarm is printed.
    flags = "--key", "id", "--report", str(tmp_path / "r.html")
    _, output, _ = detect("\n".join(["id,ts,flow", *early, *late]), *flags)
    columns = []
    for line in output.splitlines():
        if line.startswith("detected"):
            columns.append(line.index("change"))
        else:
            assert line.index("flow fell") == columns[-1]
    assert (len(output.splitlines()), columns) == (5, [38, 44])


def test_an_unreadable_row_is_named_and_the_rest_are_read(detect):
    status, output, notes = detect(table() + "\n1700000999,broken")
    assert status == 0
    assert "flow fell from" in output
    assert "pump.csv, line 502: no watched field holds a finite number" in notes


def test_names_cannot_send_commands_to_the_terminal(detect):
    _, output, notes = detect(table("time,\x1b[2Jflow"))
    assert "\\x1b[2Jflow fell" in output
    assert "\x1b" not in output + notes


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (None, "No such file"),
        ("\n", "is empty"),
        ("time,flow\n", "has no readings"),
        ("time,flow\n1,2,5", "line 2: 3 cells under 2 columns"),
    ],
)
def test_a_bad_file_exits_2_with_the_cause(detect, content, words):
    status, output, notes = detect(content)
    assert (status, output) == (2, "")
    assert words in notes


@pytest.mark.mostly_long
@pytest.mark.parametrize("flags", [(), ("--report", "out.html")])
def test_the_preview_gives_the_alarms_that_the_service_does(detect, monkeypatch, tmp_path, flags):
    monkeypatch.chdir(tmp_path)
    messages = plant_messages(streams=3, length=500)
    served = [json.loads(event.model_dump_json()) for event in uninterrupted(as_records(messages))]
    rows = [{"sensor": key.decode(), "rpm": ""} | json.loads(value) for key, value in messages]
    content = "sensor,ts,flow,rpm\n" + "\n".join(map("{sensor},{ts},{flow},{rpm}".format_map, rows))
    previewed = alarms(detect(content, "--key", "sensor", "--format", "jsonl", *flags))
    assert previewed == [alarm | NO_PLACE for alarm in served]
    assert len(previewed) == 3


def test_standard_input_is_read_and_the_choices_are_stated(monkeypatch, capsys):
    content = table("time,flow,unit", "{ts},{flow},l/s").encode()
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BufferedReader(io.BytesIO(content))))
    assert main(["detect", "-"]) == 0
    output, notes = capsys.readouterr()
    heading, line = output.splitlines()
    assert (heading.index("stream"), heading.index("change")) == (
        line.index("stdin"),
        line.index("flow fell"),
    )
    assert "Time column: time\nNot measurements: unit\nChannels: flow\n" in notes


@pytest.mark.parametrize(
    ("name", "shown"),
    [("=1+1", "'=1+1"), ("@x", "'@x"), ("-x", "'-x"), ("a;+b", "a;'+b"), ("a-b", "a-b")],
)
def test_names_cannot_become_formulas_in_csv(detect, name, shown):
    content = table(f"id,time,{name}", name + ",{ts},-{flow}")
    _, output, _ = detect(content, "--key", "id", "--format", "csv")
    (row,) = csv.DictReader(io.StringIO(output))
    assert (row["stream"], row["channel"], row["change_index"]) == (shown, shown, "400")
    assert row["summary"].startswith(f"{shown} rose")
    assert float(row["level_after"]) == pytest.approx(-20, abs=2)


def test_csv_has_its_header_even_with_no_alarm(detect):
    assert detect("a\n1\n", "--format", "csv")[1].startswith("stream,detected_at,")


def test_the_table_of_a_stream_holds_in_a_preview(detect, tmp_path):
    (tmp_path / "okaff.toml").write_text('[[streams]]\nmatch = "pu*"\nkinds = ["level_up"]')
    _, output, notes = detect(table(), "--config", str(tmp_path / "okaff.toml"))
    assert (output, "held back by settings: 1." in notes) == ("", True)


def test_a_flood_of_bad_rows_gives_five_notes_and_a_count(detect):
    _, _, notes = detect('{"a": 1}\n' + "{oops\n" * 1_000, name="pump.jsonl")
    assert (notes.count("not JSON"), "Unreadable rows: 1000." in notes) == (5, True)


def test_a_file_whose_rows_are_out_of_order_gets_a_warning(detect):
    assert "sort the file" in detect("ts,a\n" + "".join(f"{ts},1\n" for ts in "54398762"))[2]


@pytest.mark.parametrize("streams", [1, 3])
def test_a_file_with_the_newest_row_first_gives_the_same_alarms(detect, streams):
    chance = random.Random(0)
    rows = [
        f"{1_700_000_000 + 60 * n},s{stream},{chance.gauss(9 * (n > 700)):.3f}\n"
        for n in range(900)
        for stream in range(streams)
    ]
    forward, backward = (
        detect("ts,sensor,a\n" + "".join(rows[::step]), "--key", "sensor") for step in (1, -1)
    )
    assert forward[1].count("a rose from") == streams
    assert sorted(backward[1].splitlines()) == sorted(forward[1].splitlines())
    assert ("newest row" in forward[2], "newest row" in backward[2]) == (False, True)


@pytest.mark.parametrize(("report", "words"), [("pump.csv", "overwrite"), ("no/a", "no such")])
def test_a_bad_path_for_the_report_is_refused_first(detect, tmp_path, report, words):
    status, output, notes = detect(table(), "--report", str(tmp_path / report))
    assert (status, output, words in notes) == (2, "", True)
    assert (tmp_path / "pump.csv").read_text() == table()


def test_a_table_is_read_whatever_format_the_topic_has(detect, monkeypatch):
    monkeypatch.setenv("OKAFF_MESSAGE_FORMAT", "java-double")
    assert "flow fell" in detect(table())[1]


def test_rows_wrapped_in_one_json_object_are_read_by_their_times_or_get_a_warning(detect):
    wrapped = json.dumps({"data": ROWS})
    assert "flow fell" in detect(wrapped, name="a.json")[1]
    notes = detect(wrapped, "--message-format", "json", name="a.json")[2]
    assert "whole file is one reading" in notes


@pytest.mark.parametrize("workers_time_field", [None, "Zeit"])
def test_a_sent_file_keeps_its_times_whatever_the_worker_knows(
    tmp_path, monkeypatch, workers_time_field
):
    sender = Mock()
    monkeypatch.setattr(send, "Sender", lambda _, learn_only: sender)
    monkeypatch.setattr(send, "ClusterTopics", Mock())
    (tmp_path / "pump.csv").write_text("Zeit,flow\n2023-11-14 22:13:20,1.5\n")
    assert main(["send", str(tmp_path / "pump.csv"), "--time-field", "Zeit"]) == 0
    decoder = Decoder(DecodingSettings(time_field=workers_time_field))
    assert decoder.decode(*sender.send.call_args.args, 0) == [("pump", 1.7e12, ("flow",), [1.5])]


@pytest.mark.parametrize(
    "message",
    [
        {"labels": {"__name__": "water_total"}, "value": "7"},
        {"seq": 1, "metrics": [{"alias": 1, "value": 7}]},
    ],
)
def test_a_message_that_says_more_than_its_numbers_is_sent_as_it_is(tmp_path, monkeypatch, message):
    sender = Mock()
    monkeypatch.setattr(send, "Sender", lambda _, learn_only: sender)
    monkeypatch.setattr(send, "ClusterTopics", Mock())
    (tmp_path / "pump.jsonl").write_text(json.dumps(message))
    assert main(["send", str(tmp_path / "pump.jsonl")]) == 0
    assert json.loads(sender.send.call_args.args[1]) == message


FLEET = "tag,ts,flow\n" + "".join(
    f"calm,{n * 864},{ROWS[n % 300]['flow']}\npump,{n * 864},{row['flow']}\n"
    for n, row in enumerate(ROWS)
)


def test_a_run_ends_with_its_rate_and_its_noisiest_streams(detect, tmp_path):
    _, output, notes = detect(FLEET, "--key", "tag", "--format", "jsonl")
    count = len(output.splitlines())
    assert notes.splitlines()[-2:] == [
        f"Alarms a stream-day: {count / 9.98:.3g}, over 9.98 stream-days.",
        f"Noisiest streams: pump ({count})",
    ]
    day = detect("ts,flow\n0,1\n86400,2", "--report", str(tmp_path / "r.html"))[2]
    assert "Alarms a stream-day: 0, over 1 stream-days." in day
    assert "stream-day" not in detect("flow\n1\n2")[2]


def test_each_compared_arl_has_the_figures_of_its_own_run(detect):
    flags = "--format", "jsonl", "--arl"
    rows = list(map(json.loads, detect(table(), *flags, "100,1e6")[1].splitlines()))
    assert [row["arl"] for row in rows] == [100, 1e6]
    for row in rows:
        alone = alarms(detect(table(), *flags, str(row["arl"])))
        assert row["alarms"] == len(alone)
        assert row["episodes"] == sum(alarm["phase"] == "opened" for alarm in alone)
    heading, _, last = detect("flow\n1\n2", "--arl", "100,1e6")[1].splitlines()
    assert (heading.split()[0], last.split()) == ("arl", ["1,000,000", "0", "0", "0", "-", "-"])


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("1e4,x",), "arl: "),
        (("10,000",), "as 10000"),
        (("1e4,1e5", "--show-withheld"), "one value"),
    ],
)
def test_a_bad_list_of_arls_is_refused(detect, flags, cause):
    status, _, notes = detect(table(), "--arl", *flags)
    assert (status, cause in notes) == (2, True)


def test_the_summary_names_a_channel_that_has_fallen_silent(detect):
    rows = (f"{1_700_000_000 + 60 * i},{i % 7},{i % 5 if i < 300 else ''}" for i in range(500))
    status, _, notes = detect("\n".join(["time,flow,probe", *rows]))
    assert (status, "At the end, in pump: no value of probe" in notes) == (0, True)
