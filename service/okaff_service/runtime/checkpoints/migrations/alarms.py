"""Give the alarms of the releases before episodes the fields that every alarm now has."""

import json

import numpy as np

from okaff_core.explain import severity_of, size_of
from okaff_core.results import ChannelChange, Summary
from okaff_service.pipeline import Snapshot


def complete_stored_alarms(snapshot: Snapshot) -> Snapshot:
    """A state of version 3 may still hold alarms that it took over from an earlier version."""
    data, facts = dict(snapshot.data), dict(snapshot.data["facts"])
    facts["last_alarm"] = {s: completed_alarm(text) for s, text in facts["last_alarm"].items()}
    facts["waiting"] = {
        stream: pending | {"event": completed_alarm(pending["event"])}
        for stream, pending in facts.get("waiting", {}).items()
    }
    data["recent_alarms"] = [
        [raised_ms, stream, completed_alarm(text)]
        for raised_ms, stream, text in data["recent_alarms"]
    ]
    return Snapshot(data | {"facts": facts}, snapshot.arrays)


def completed_alarm(text: str) -> str:
    """Make an old alarm an episode of its own, with the sizes and severity that its figures give.

    Any other alarm is returned as it is. Raises LookupError, TypeError or ValueError if the text is
    not an alarm's JSON.
    """
    alarm = dict(json.loads(text))
    if alarm.get("episode") is not None:
        return text
    changes = []
    for index, channel in enumerate(alarm["channels"]):
        before, after = Summary(**channel["before"]), Summary(**channel["after"])
        distance = max(abs(after.level - before.level), abs(after.spread - before.spread))
        channel["size"] = size_of(np.array([distance], float), np.array([before.spread], float))[0]
        changes.append(ChannelChange(index, channel["kind"], before, after, channel["size"]))
    return json.dumps(alarm | {"episode": alarm["id"], "severity": severity_of(tuple(changes))})
