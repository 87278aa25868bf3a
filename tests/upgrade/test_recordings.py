"""The stored files are the release's own, and hold what they are meant to cover."""

import json
from hashlib import sha256

import pytest

from tests.support import old_checkpoints
from tests.support.old_checkpoints import FOLDER
from tests.support.product import FORMAT_VERSION
from tests.upgrade import record
from tests.upgrade.recordings import Recording, names


def test_no_stored_file_has_changed_gone_or_been_left_out_of_the_checksums():
    sums = FOLDER / "SHA256SUMS"
    listed = dict(line.split()[::-1] for line in sums.read_text(encoding="utf-8").splitlines())
    files = [path for path in FOLDER.rglob("*") if path.is_file() and path != sums]
    found = {p.relative_to(FOLDER).as_posix(): sha256(p.read_bytes()).hexdigest() for p in files}
    changed = [name for name in listed if found.get(name) != listed[name]]
    assert changed == [], "Restore these from Git: only their release can write them."
    assert found == listed, "Add the new files' checksums to SHA256SUMS."


@pytest.mark.parametrize(
    ("main", "kind"), [(record.main, "format"), (old_checkpoints.main, "version")]
)
def test_a_version_is_never_recorded_again(main, kind, tmp_path):
    stored = tmp_path / f"{kind}-{FORMAT_VERSION}" / "stored"
    stored.parent.mkdir()
    stored.write_bytes(b"released")
    with pytest.raises(SystemExit, match="never"):
        main(tmp_path)
    assert [path for path in tmp_path.rglob("*") if path.is_file()] == [stored]
    assert stored.read_bytes() == b"released"


def facts_of(recording):
    return recording.header["state"]["facts"]


def open_in(recording):
    return {(episode["stream"], episode["kind"]) for episode in recording.saved["episodes"]}


def following(recording, phase):
    return {event["stream"]: event for event in recording.events if event["phase"] == phase}


@pytest.mark.parametrize("name", names())
def test_the_metadata_and_the_records_belong_to_the_checkpoint(name):
    recording = Recording(name)
    header, marker = recording.header, json.loads(recording.saved["metadata"])
    assert header["next_offset"] == recording.saved["offset"] == recording.records[0][0]
    assert (marker["lineage"], marker["tally"]) == (header["lineage"], header["tally"])
    assert marker["heard_until_ms"] >= recording.now_ms
    assert recording.saved["offset"] < recording.midway["offset"] < recording.ended["offset"]


def test_episodes_are_open_and_pending_in_each_way():
    recording = Recording("format-3/episodes")
    facts, streams = facts_of(recording), recording.saved["streams"]
    assert {kind for _, kind in open_in(recording)} == {
        "level_up",
        "level_down",
        "spread_up",
        "stuck",
    }
    assert streams["open-worsened"]["last_alarm"]["phase"] == "worsened"
    assert streams["open-second-time"]["episode"]["occurrence"] == 2
    assert streams["open-cycle"]["last_alarm"]["test"]["name"] == "spell"
    assert streams["recovered"]["last_alarm"]["phase"] == "recovered"
    assert streams["warming"]["status"] == "warming"

    held = {s: note["held_by"] for s, note in facts["episodes"].items() if not note["opening"]}
    assert held == {
        "pending-backfill": "learn_only",
        "pending-change/ends": "min_change",
        "pending-change/grows": "min_change",
        "pending-duration/ends": "min_duration_s",
        "pending-duration/lasts": "min_duration_s",
    }
    published = {"pending-backfill", "pending-change/grows", "pending-duration/lasts"}
    assert following(recording, "opened").keys() == published | {"fails-later", "warming"}
    assert following(recording, "worsened").keys() == {"open-worsens-later"}
    # A bank is named by its number of channels and by its `[[streams]]` table, or 0 for none.
    assert {table for _, table in recording.header["state"]["banks"]} == {0, 1, 2, 3}


def test_silences_are_published_and_one_has_outlived_its_stream():
    recording = Recording("format-3/silence")
    facts, lost = facts_of(recording), recording.header["state"]["lost"]
    assert facts["silences"].keys() == {"silent", "silent-and-open"}
    assert facts["dead_channels"]["dead-channel"]["channels"] == ["b"]
    assert [stream for stream, _, _ in lost] == ["evicted"]
    assert "evicted" not in recording.saved["streams"]
    assert [bool(episode["id"]) for episode in recording.saved["episodes"]] == [True] * 5
    assert ("silent-and-open", "level_up") in open_in(recording)
    assert following(recording, "opened").keys() == {"silent-later"}


def test_under_default_settings_silences_are_only_listed():
    recording = Recording("format-3/defaults")
    assert recording.settings == {}
    silences = {("silent", "silent"), ("dead-channel", "silent")}
    assert open_in(recording) == silences | {("open", "level_up")}
    assert [(event["stream"], event["phase"]) for event in recording.events] == [
        ("open", "recovered")
    ]


def test_channels_have_each_role():
    recording = Recording("format-3/roles")
    roles = {s: shown["watched_as"][0] for s, shown in recording.saved["streams"].items()}
    assert recording.settings["counters"] == ["water"]
    assert roles["named-counter"] == roles["guessed-counter"] == "rate_per_second"
    assert roles["angle"] == "angle"
    assert facts_of(recording)["state_names"].keys() == {"state", "state-open", "boolean"}
    kinds = {"named-counter", "guessed-counter", "angle", "state"}
    assert {stream for stream, _ in open_in(recording)} == {f"{kind}-open" for kind in kinds}
    assert following(recording, "opened").keys() == kinds

    # A guess takes about 20 readings, so it is made only if those before the checkpoint count.
    before, after = (own["streams"]["being-guessed"] for own in (recording.saved, recording.ended))
    assert (before["count"], before["watched_as"]) == (15, ["level"])
    assert (after["count"], after["watched_as"]) == (27, ["rate_per_hour"])


def test_streams_have_plain_names_and_the_names_of_their_metrics():
    recording = Recording("format-3/names")
    facts, state = facts_of(recording), recording.header["state"]
    series = {stream: note["series"] for stream, note in facts["kept"].items()}
    assert series["one"] == {"one/temp": {"temp": "value"}}
    assert series["one-split/value"] == {"one-split/temp": {"temp": "value"}}
    assert series["plain-list"] == {
        "plain-list": {"temp": "metrics.0.value", "rpm": "metrics.1.value"}
    }
    assert series["plain-dated-items"].keys() == {"plain-dated-items/temp", "plain-dated-items/rpm"}
    assert series["plain-scrape-open"] == {"load,job=node": {"value": "value"}}
    assert (facts["kept"]["one-on-trial"]["messages"], facts["kept"]["one"]["messages"]) == (20, 50)
    assert facts["split_from"].keys() == {"two/temp", "two/rpm", "second-came-late/rpm"}
    assert "second-came-late" in series
    assert {"list", "kepware/temp", "senml/dev1:temp", "hall/2"} <= recording.saved[
        "streams"
    ].keys()

    assert {("one-open", "level_up"), ("one-silent", "silent")} <= open_in(recording)
    assert facts["waiting"].keys() == {"one-pending"}
    assert [stream for stream, _, _ in state["lost"]] == ["one-evicted"]
    assert recording.saved["streams"]["one-counter"]["watched_as"] == ["rate_per_second"]
    assert recording.header["lineage"]["inherited"]
    assert following(recording, "opened").keys() == {
        *("one", "one-counter", "one-pending", "two/rpm", "second-came-late/rpm"),
        *("plain-list", "plain-dated-items", "senml/dev1:temp", "hall/2"),
    }


def test_the_day_and_the_week_have_been_learned():
    recording = Recording("format-3/calendar")
    for cycle in ("daily", "weekly"):
        before = recording.saved["streams"][f"{cycle}-open"]["last_alarm"]
        after = following(recording, "opened")[f"{cycle}-fails-later"]
        assert before["test"]["name"] == after["test"]["name"] == f"{cycle}_hours"
        # It came within two days, and a calendar takes nine to learn.
        assert after["index"] - recording.saved["streams"][cycle]["count"] < 2 * 48
    assert len(following(recording, "opened")) == len(open_in(recording)) == 2
