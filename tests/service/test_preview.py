"""`okaff detect`: silences, ranges of time, other settings, and a topic's partitions."""

import csv
import io
import json
import random
from datetime import UTC, datetime
from zlib import crc32

import pytest

from okaff_service.cli import main
from okaff_service.ingest.files.options import Remarks
from okaff_service.outputs.preview import partitions
from okaff_service.outputs.preview.preview import Preview
from okaff_service.outputs.review import TimeRange
from okaff_service.pipeline import PartitionProcessor
from okaff_service.pipeline.silence.watermark import Watermark
from okaff_service.records import PartitionId
from okaff_service.runtime.delivery.ports import Topic
from tests.service.processing import config_from
from tests.service.test_peer_groups import Site
from tests.support.fleets import GROUPS, fleet, message, records_of, told
from tests.support.readings import ORIGIN, START_MS, uninterrupted

MIDNIGHT_S = 1_772_409_600  # 2026-03-02


def at(minute):
    return datetime.fromtimestamp(MIDNIGHT_S + 60 * minute, UTC).isoformat().replace("+00:00", "Z")


def two_faults():
    """`small` rises by 7 for a while. Later `large` rises by 40, and stays there."""
    chance = random.Random(0)
    levels = ((7 * (300 <= n < 340), 40 * (n >= 500)) for n in range(560))
    rows = (f"{at(n)},{chance.gauss(a)},{chance.gauss(b)}" for n, (a, b) in enumerate(levels))
    return ["time,small,large", *rows]


@pytest.fixture
def detect(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def detect(lines, *flags, **tomls):
        (tmp_path / "pump.csv").write_text("\n".join(lines))
        for name, text in tomls.items():
            (tmp_path / f"{name}.toml").write_text(text)
        return main(["detect", "pump.csv", *flags]), *capsys.readouterr()

    return detect


def rows_of(result, *fields):
    status, output, _ = result
    assert status == 0
    rows = [row for row in map(json.loads, output.splitlines()) if row.get("type") != "noisy"]
    return [tuple(row[name] for name in fields) for row in rows]


@pytest.fixture
def silences(detect):
    def silences(readings, *flags, **tomls):
        lines = ["id,time,flow", *(f"{name},{at(n)},{n % 7}" for name, n in readings)]
        result = detect(lines, "--key", "id", "--summary", "--format", "jsonl", *flags, **tomls)
        return rows_of(result, "stream", "started_at", "opened_at", "ended_at")

    return silences


def test_a_lone_sensors_outage_would_have_paged_after_three_intervals(silences):
    readings = [("a", n) for n in range(120) if not 50 < n < 80 and not 20 < n < 22]
    assert silences(readings) == [("a", at(50), at(56), at(80))]  # It once paused for two.
    assert silences(readings, "--silent-after-s", "600") == [("a", at(50), at(60), at(80))]
    assert silences(readings, "--silent-after-s", "0") == []
    assert silences(readings, "--since", at(81)) == []


@pytest.mark.parametrize("order", [lambda reading: reading[1], lambda reading: reading[0]])
def test_a_sensor_that_stops_is_silent_however_the_rows_are_sorted(silences, order):
    readings = [(f"s{number}", n) for number in range(99) for n in range(30 if number else 20)]
    assert silences(sorted(readings, key=order)) == [("s0", at(19), at(22), None)]


@pytest.mark.parametrize("wrong", [-5_000, 40, 5_000_000])
def test_one_wrong_time_makes_no_silence(silences, wrong):
    readings = [(name, n) for n in range(60) for name in "ab"]
    readings.insert(60, ("a", wrong))
    assert silences(readings) == []


def test_maintenance_puts_a_silence_off(silences):
    readings = [("a", n) for n in range(120) if not 50 < n < 80]
    for end, wanted in ((78, []), (60, [("a", at(50), at(63), at(80))])):
        window = f"[[maintenance]]\nstart = {at(45)}\nend = {at(end)}"
        assert silences(readings, "--config", "own.toml", own=window) == wanted


def test_a_silent_channel_is_dated_by_its_rows_and_shown_only_to_people(detect):
    lines = [
        "time,flow,probe",
        *(f"{at(n)},{n % 7},{'' if 60 <= n < 90 else 1}" for n in range(99)),
    ]
    found = detect(lines, "--summary", "--format", "jsonl")
    assert rows_of(found, "channels", "started_at", "ended_at") == [(["probe"], at(60), at(90))]
    assert "Silences that would have paged: 1\n" in detect(lines)[1]
    _, output, notes = detect(lines, "--format", "jsonl")
    assert (output, "Silences that would have paged: 1." in notes) == ("", True)


def test_a_range_chooses_alarms_that_all_the_readings_led_to(detect):
    flags, fields = ("--format", "jsonl"), ("id", "summary", "detected_at")
    first, back, last = rows_of(detect(two_faults(), *flags), *fields)
    result = detect(two_faults(), *flags, "--since", at(320), "--until", at(480))
    assert rows_of(result, *fields) == [back]
    assert "Alarms: 1." in result[2]
    found = detect(two_faults(), *flags, "--summary", "--since", at(320))
    assert rows_of(found, "id", "started_at", "ended_at", "ended_by") == [
        (last[0], at(500), None, None),
        (first[0], at(300), at(340), "recovery"),
    ]


def test_other_settings_are_told_by_the_episodes_that_they_remove_or_add(detect):
    flags = "--format", "jsonl", "--against", "other.toml"
    fields = "type", "channels"
    result = detect(two_faults(), *flags, other="min_change = 20")
    assert rows_of(result, *fields) == [("removed", ["small"])]
    assert "Episodes in both: 1," in result[2]
    # What the other file sets wins over a flag, and it may read other columns.
    result = detect(two_faults(), *flags, "--exclude", "small", other='exclude = ["large"]')
    assert rows_of(result, *fields) == [("added", ["small"]), ("removed", ["large"])]


def test_episodes_as_csv_hold_no_formula(detect):
    lines = ["time,=small,@large", *two_faults()[1:]]
    rows = csv.DictReader(io.StringIO(detect(lines, "--summary", "--format", "csv")[1]))
    assert [(row["channels"], row["summary"][:2], row["ended_by"]) for row in rows] == [
        ("'@large", "'@", ""),
        ("'=small", "'=", "recovery"),
    ]


@pytest.mark.parametrize(
    ("flags", "other", "cause"),
    [
        (("--against", "none.toml"), "", "cannot read none.toml"),
        (("--against", "other.toml"), "arll = 5", "other.toml: there is no setting arll"),
        (("--against", "other.toml", "--arl", "1e4,1e5"), "", "one value of --arl"),
        (("--since", "1d"), "", "pump.csv has none"),
        (("--since", "1d", "--until", "2d"), "", "earlier than --until"),
        (("--learn-since", "1d"), "", "is for a topic"),
    ],
)
def test_what_cannot_be_done_is_refused_with_its_cause(detect, flags, other, cause):
    status, output, notes = detect(["flow", "1", "2"], *flags, other=other)
    assert (status, output, cause in notes) == (2, "", True)


def previewed(messages, place, config, size=700):
    """`place` gives the partition of a message, from its number and its key."""
    topics = [Topic("readings", "id", 3), Topic("inner", "inner", 2, forwarded_from="readings")]
    preview = Preview(topics, {"readings": config}, Remarks("", print), TimeRange())
    preview.events, batches, ends = [], [], [0, 0, 0]
    for number, own in enumerate(messages):
        batches += [{}] * (number % size == 0)
        partition = place(number, own[1])
        records = batches[-1].setdefault(PartitionId("readings", partition), [])
        records.append((ends[partition], *own))
        ends[partition] += 1
    list(preview.run(batches))
    return preview


def by_key(_, key):
    return crc32(key) % 3


def test_a_group_over_several_partitions_gives_the_alarms_of_one(monkeypatch):
    monkeypatch.setattr(partitions, "_HELD_OF_A_TOPIC", 300)
    messages = fleet(4, 450, fault=(400, 450))
    preview = previewed(messages, by_key, config_from(groups=GROUPS))
    assert told(preview.events) == told(Site([*messages, *fleet(4, 451)[-5:]]).events) != []


def pumps():
    messages = fleet(2, 450, fault=(400, 450), weather=False)
    return [
        message(key.decode(), ms, id=key.decode(), flow=json.loads(v)["flow"])
        for ms, key, v in messages
    ]


def test_records_with_no_key_are_brought_together():
    messages, config = [(ms, None, value) for ms, _, value in pumps()], config_from(id_field="id")
    preview = previewed(messages, lambda number, _: number % 3, config)
    assert told(preview.events) == told(uninterrupted(records_of(messages), config)) != []


@pytest.mark.parametrize("moved_at", [700, 750])
def test_streams_that_swap_partitions_keep_what_they_learned(moved_at):
    messages, config = pumps(), config_from()
    preview = previewed(messages, lambda n, key: (key[-1] + (n >= moved_at)) % 2, config)
    assert told(preview.events) == told(uninterrupted(records_of(messages), config)) != []
    assert preview.review().silences == []


@pytest.mark.parametrize("seed", [1, 2])
def test_the_silences_are_those_that_a_worker_lists_at_any_moment(seed):
    chance, config, messages = random.Random(seed), config_from(), []
    for name, interval_s in (("a", 5), ("b", 20), ("c", 60)):
        time_ms = START_MS
        while time_ms < START_MS + 3_000_000:
            messages.append(message(name, time_ms, flow=chance.random()))
            time_ms += 1_000 * interval_s * chance.choice([1] * 30 + [2, 4, 9])
    messages = sorted(messages)[:400]
    found = previewed(messages, by_key, config, size=97).review().silences
    processor, listed = PartitionProcessor(ORIGIN, config), set()
    for record in records_of(messages):
        # With no windows, a watermark takes each record to have arrived at its timestamp.
        silent = processor.state.silence.open_episodes(Watermark(record[1]))
        listed |= {(episode.stream, episode.since_ms) for episode in silent}
        processor.process([record])
    assert {(s.stream, s.started_at.timestamp() * 1e3) for s in found} == listed != set()
