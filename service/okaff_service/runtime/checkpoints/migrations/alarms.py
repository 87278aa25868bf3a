"""Give the alarms of the releases before episodes the fields that every alarm now has."""

import json

import numpy as np

from okaff_core.explain import severity_of, size_of
from okaff_core.results import ChannelChange, Summary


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
