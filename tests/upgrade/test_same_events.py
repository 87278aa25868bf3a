"""After an upgrade, the events are those that the release would have published.

This holds only while the default rule is the release's. A change that means
to alter it takes the recordings that it affects out of `UNCHANGED`, and leaves their files alone.
`test_opens_whole.py` goes on checking them.
"""

import json
import re

import pytest

from tests.golden.lines import by_stream, difference, event_line
from tests.upgrade.recordings import Recording
from tests.upgrade.test_opens_whole import as_released, renamings

UNCHANGED = [
    "format-3/calendar",
    "format-3/defaults",
    "format-3/episodes",
    "format-3/names",
    "format-3/roles",
    "format-3/silence",
]


# The upgrade splits or reorders these streams' channels. That restarts the statistic that joins a
# stream's channels. A stream that is split also has fewer channels to test, so its figures differ.
REORDERED, SPLIT = ("plain-list", "plain-list-open"), "plain-dated-items"


def under_released_names(recording, now, then):
    """An event's id is a hash of its stream's, so a renamed stream's are mapped one to one."""
    channels = {new: plain for (_, plain), new in renamings(recording).items()}
    places = {(e["stream"], e["phase"], e["source"]["offset"]): e["id"] for e in then}
    ids = {}
    for event in now:
        stream, old = event["stream"], as_released(recording, event["stream"])
        if old != stream:
            ids[event["id"]] = places.get((old, event["phase"], event["source"]["offset"]))
        text = json.dumps(event | {"stream": old})
        for (own, name), plain in channels.items():
            if own == stream:
                text = re.sub(rf"\b{name}\b(?![/,])", plain, text)
        mapped = {field: ids.get(event[field], event[field]) for field in ("id", "episode")}
        yield json.loads(text) | mapped


def line(event):
    parts = event_line(event).split(" | ")
    if event["stream"] == SPLIT:
        return " | ".join([*parts[:2], parts[3], *parts[-2:]])
    return " | ".join(p for p in parts if not (event["stream"] in REORDERED and p.startswith("S=")))


@pytest.mark.parametrize("commit", ["saved", pytest.param("midway", marks=pytest.mark.long)])
@pytest.mark.parametrize("name", UNCHANGED)
def test_the_events_are_the_releases(name, commit):
    recording = Recording(name)
    start = getattr(recording, commit)
    then = [event for event in recording.events if event["source"]["offset"] >= start["offset"]]
    now = list(under_released_names(recording, recording.run_to_the_end(start).events, then))
    assert then
    if diff := difference(*(by_stream(map(line, events)) for events in (then, now))):
        pytest.fail(diff, pytrace=False)
    assert [event["id"] for event in now] == [event["id"] for event in then]
