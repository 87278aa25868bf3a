"""After an upgrade, the events are those that the release would have published.

This holds only while the default rule and the streams' names are the release's. A change that means
to alter them takes the recordings that it affects out of `UNCHANGED`, and leaves their files alone.
`test_opens_whole.py` goes on checking them.
"""

import pytest

from tests.golden.lines import by_stream, difference, event_line
from tests.upgrade.recordings import Recording

UNCHANGED = [
    "format-3/calendar",
    "format-3/defaults",
    "format-3/episodes",
    "format-3/names",
    "format-3/roles",
    "format-3/silence",
]


@pytest.mark.parametrize("commit", ["saved", pytest.param("midway", marks=pytest.mark.long)])
@pytest.mark.parametrize("name", UNCHANGED)
def test_the_events_are_the_releases(name, commit):
    recording = Recording(name)
    start = getattr(recording, commit)
    then = [event for event in recording.events if event["source"]["offset"] >= start["offset"]]
    now = recording.run_to_the_end(start).events
    assert then
    if diff := difference(*(by_stream(map(event_line, events)) for events in (then, now))):
        pytest.fail(diff, pytrace=False)
    assert [event["id"] for event in now] == [event["id"] for event in then]
