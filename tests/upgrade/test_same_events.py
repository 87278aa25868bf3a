"""After an upgrade, the events tell what the release would have told, at about the same time.

Silences and rejects are the very same. Changes are found by another rule than the release's.
"""

from collections import defaultdict

import pytest

from tests.golden.lines import by_stream, difference, event_line
from tests.upgrade.recordings import Recording, names
from tests.upgrade.test_opens_whole import as_released, renamings, without_first_doubts

# A fault is told within so many readings of the release's alarm, and dated within as many.
PROMPT = 4
# An episode ends within three periods of 32 readings after the release's did.
RECOVERED_WITHIN = 96
# The release dated these repairs late. By stream, this is the first healthy reading.
REPAIRS = {
    "open-noisy": 650,
    "daily-open": 29.75 * 48,
    "daily-fails-later": 30.75 * 48,
    "weekly-open": 30 * 48,
    "weekly-fails-later": 31 * 48,
}
# The release called this critical. A young constant's first move may be a machine's first start.
SEVERITIES = {"state": "major"}


def takeovers():
    """After the release has stopped cleanly, and after it has crashed."""
    for name in names():
        yield pytest.param((name, "saved"), id=f"{name}-saved")
        yield pytest.param((name, "midway"), id=f"{name}-midway", marks=pytest.mark.long)


@pytest.fixture(scope="module", params=list(takeovers()))
def upgrade(request):
    """The recording, the release's events and today's."""
    name, commit = request.param
    recording = Recording(name)
    assert recording.events
    return recording, recording.events, recording.run_to_the_end(getattr(recording, commit)).events


def is_change(event):
    return "test" in event


def changes(recording, events):
    """By the release's stream ids, with the release's names for the channels."""
    plain = {new: name for (_, name), new in renamings(recording).items()}
    found = defaultdict(list)
    for event in filter(is_change, events):
        stream = event["stream"]
        channels = [
            c | {"name": plain.get((stream, c["name"]), c["name"])} for c in event["channels"]
        ]
        found[as_released(recording, stream)].append(event | {"channels": channels})
    return found


def exact_lines(recording, events):
    """Of silences and rejects. An id is a hash of its stream's, so it changes with a rename."""
    renamed = {old for old, _ in renamings(recording)} | {"one-evicted"}
    for event in events:
        if not is_change(event):
            if "summary" in event:  # The release's sentences named no zone.
                event = event | {"summary": event["summary"].replace(" UTC on ", " on ")}
            stream = as_released(recording, event.get("stream"))
            yield event_line(event | ({"stream": stream, "id": ""} if stream in renamed else {}))


def outline(event):
    channels = [(channel["name"], channel["watched_as"]) for channel in event["channels"]]
    return event["phase"], event["severity"], event["occurrence"], channels


def test_the_same_things_are_told(upgrade):
    recording, then, now = upgrade
    lines = [by_stream(exact_lines(recording, events)) for events in (then, now)]
    if diff := difference(*lines):
        pytest.fail(diff, pytrace=False)

    then, now = changes(recording, then), changes(recording, without_first_doubts(now))
    for stream in then.keys() & SEVERITIES.keys():
        then[stream] = [event | {"severity": SEVERITIES[stream]} for event in then[stream]]
    assert {s: [*map(outline, own)] for s, own in now.items()} == {
        s: [*map(outline, own)] for s, own in then.items()
    }
    for stream in then:
        for old, new in zip(then[stream], now[stream], strict=True):
            if old["phase"] == "recovered":
                repair = REPAIRS.get(stream, old["change_index"])
                assert repair <= new["index"] <= old["index"] + RECOVERED_WITHIN, stream
                continue
            assert abs(new["index"] - old["index"]) <= PROMPT, stream
            assert abs(new["change_index"] - old["change_index"]) <= PROMPT, stream
            for was, channel in zip(old["channels"], new["channels"], strict=True):
                assert channel["kind"] == was["kind"], stream
                before, after = was["before"]["level"], was["after"]["level"]
                near = abs(after - before) / 5
                assert channel["after"]["level"] == pytest.approx(after, abs=near), stream
                # The release's tests of hours gave the nearest level within an hour as `before`.
                if not old["test"]["name"].endswith("_hours"):
                    assert channel["before"]["level"] == pytest.approx(before, abs=near), stream
