"""What must hold for every later release, however its rule is rewritten and its streams renamed.

Do not weaken these to let a change pass. Add a step to the migrations instead.
"""

import json
from collections import Counter
from functools import cache
from operator import itemgetter

import pytest

from tests.upgrade.recordings import Recording, names

pytestmark = pytest.mark.xdist_group("upgrade")


@pytest.fixture(scope="module", params=names())
def recording(request):
    return Recording(request.param)


@pytest.fixture(scope="module")
def opened(recording):
    return recording.taken_over(recording.saved)


@pytest.fixture(scope="module")
def finished(recording):
    return recording.run_to_the_end(recording.saved)


@cache
def renamings(recording):
    """By (stream, channel) with a plain name, the (stream, channel) that its messages call it."""
    return {
        (stream, plain): (named, name)
        for stream, note in recording.header["state"]["facts"].get("kept", {}).items()
        for named, own in note["series"].items()
        for name, plain in own.items()
    }


def as_released(recording, stream):
    """The id that the release had for a stream which may since have been renamed."""
    old_ids = {named: old for (old, _), (named, _) in renamings(recording).items()}
    # Of a stream that it had evicted, the release saved the id but not the metric.
    old_ids["one-evicted/temp"] = "one-evicted"
    return old_ids.get(stream, stream)


def assert_same_streams(recording, then, now):
    """Each channel is there once, by its old name or by its metric's, with its count and role."""
    found = {
        (stream, channel): (shown["count"], role)
        for stream, shown in now.items()
        for channel, role in zip(shown["channels"], shown["watched_as"], strict=True)
    }
    renamed = renamings(recording) | {("one-evicted", "value"): ("one-evicted/temp", "temp")}
    expected = {}
    for stream, shown in then.items():
        for channel, role in zip(shown["channels"], shown["watched_as"], strict=True):
            old = stream, channel
            expected[old if old in found else renamed.get(old, old)] = shown["count"], role
    assert found == expected


def listed(recording, episodes):
    fields = itemgetter("kind", "id", "severity", "occurrence", "opened_at")
    return Counter(
        (as_released(recording, episode["stream"]), len(episode["channels"]), fields(episode))
        for episode in episodes
    )


def told(recording, events, phase):
    """How many events of that phase each stream had, of silence and of change."""
    return Counter(
        (as_released(recording, event["stream"]), event.get("kind", "change"))
        for event in events
        if event["phase"] == phase
    )


def without_first_doubts(events):
    """A minor opening pages nobody. If it then worsens, the worsening stands for the opening."""
    kept, doubtful = [], {}
    for event in events:
        if event.get("phase") == "worsened" and event["episode"] in doubtful:
            kept.remove(doubtful.pop(event["episode"]))
            kept.append(event | {"phase": "opened"})
            continue
        if (event.get("phase"), event.get("severity")) == ("opened", "minor"):
            doubtful[event["episode"]] = event
        kept.append(event)
    return kept


def test_it_loads_with_no_gap_and_no_replay(recording, opened):
    assert opened.metric("okaff_state_gaps_total") == 0
    assert opened.metric("okaff_replayed_records_total") == 0
    offset, metadata = opened.committed()
    then, now = json.loads(recording.saved["metadata"]), json.loads(metadata)
    assert offset == recording.saved["offset"]
    assert now["lineage"].items() >= then["lineage"].items()  # later releases add fields
    assert now["settings"] == then["settings"]


def test_the_upgrade_itself_publishes_nothing(opened):
    assert opened.events == []


def test_every_stream_is_there_with_its_count_and_roles(recording, opened):
    assert_same_streams(recording, recording.saved["streams"], opened.streams())


def test_no_stream_warms_up_again_or_forgets_its_last_alarm(recording, opened):
    for stream, now in opened.streams().items():
        then = recording.saved["streams"][as_released(recording, stream)]
        assert now["status"] == then["status"] or then["status"] == "warming", stream
        alarms = [shown["last_alarm"] and shown["last_alarm"]["id"] for shown in (now, then)]
        assert alarms[0] == alarms[1], stream


def test_the_same_episodes_are_open(recording, opened):
    assert listed(recording, opened.episodes()) == listed(recording, recording.saved["episodes"])


def test_every_fault_that_follows_or_was_pending_pages_once_and_nothing_else_does(
    recording, finished
):
    assert [event for event in finished.events if "cause" in event] == []
    assert told(recording, finished.events, "opened") == told(recording, recording.events, "opened")
    now = without_first_doubts(finished.events)
    assert told(recording, now, "worsened") == told(recording, recording.events, "worsened")


def test_every_episode_recovers_once_under_the_id_that_it_opened_with(recording, finished):
    ids = [episode["id"] for episode in recording.saved["episodes"] if episode["id"]]
    ids += [event["id"] for event in finished.events if event["phase"] == "opened"]
    endings = [event for event in finished.events if event["phase"] == "recovered"]
    assert sorted(event["episode"] for event in endings) == sorted(ids)
    assert {event.get("ended_by", "recovery") for event in endings} == {"recovery"}
    assert finished.episodes() == []


def test_counts_run_on_and_a_guess_that_was_under_way_is_made(recording, finished):
    assert_same_streams(recording, recording.ended["streams"], finished.streams())


def test_after_a_crash_it_replays_to_the_releases_offset_and_loses_no_event(recording, finished):
    service = recording.taken_over(recording.midway)
    replayed = recording.midway["offset"] - recording.saved["offset"]
    assert service.metric("okaff_replayed_records_total") == replayed
    assert service.metric("okaff_state_gaps_total") == 0
    # The release may not have raised these, so they are published even if it did.
    raised = [
        e["id"] for e in finished.events if e["source"]["offset"] < recording.midway["offset"]
    ]
    assert [event["id"] for event in service.events] == raised
    assert_same_streams(recording, recording.midway["streams"], service.streams())
