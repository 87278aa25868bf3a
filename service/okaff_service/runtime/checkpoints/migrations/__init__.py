"""Bring a saved state from any earlier version of the format to the current one.

Each step knows only two neighbouring versions, and never changes once it is released. What needs
the pipeline's own operations, such as a rename, it leaves in `Snapshot.upgrades` for after loading.
The detectors' own arrays carry a version of their own, which `okaff_core` migrates.
"""

import json
from collections.abc import Callable, Iterator
from datetime import datetime
from functools import partial
from itertools import compress

import numpy as np

from okaff_service.pipeline import PipelineConfig, Snapshot
from okaff_service.pipeline.profiles import Profile, Profiles
from okaff_service.pipeline.transforms.channels import first_cells
from okaff_service.records import NO_TIMESTAMP
from okaff_service.runtime.checkpoints.migrations.alarms import completed_alarm
from okaff_service.runtime.checkpoints.migrations.instances import take_instances_out_of_ids
from okaff_service.runtime.checkpoints.migrations.plain_names import (
    drop_unread_channels,
    replace_plain_names,
)


def _from_version_1(snapshot: Snapshot) -> None:
    """Only the detectors' arrays differ."""


def _from_version_2(snapshot: Snapshot) -> None:
    """Gather what is known of each stream under `facts`, and take the clock out of `idle`."""
    data, arrays, idle = snapshot.data, snapshot.arrays, snapshot.data["idle"]
    data["facts"] = {name: data.pop(name) for name in ("absences", "last_alarm")}
    data["clock"] = {"now_ms": idle["clock_ms"], "pending_ms": idle["timestamps_ms"]}
    data["idle"] = {name: idle[name] for name in ("elapsed_ms", "records")}
    unheard = set(idle["unheard"])
    for label, keys, _ in _banks(snapshot):
        arrays[f"facts/{label}/seen_ms"] = arrays.pop(f"seen_ms/{label}")
        arrays[f"facts/{label}/dated_ms"] = arrays[f"bank/{label}/last_time"]
        arrays[f"facts/{label}/unheard"] = np.array([key in unheard for key in keys], np.int8)


def _from_version_3(snapshot: Snapshot) -> None:
    _fill_in_what_was_added(snapshot)
    _complete_alarms(snapshot)
    _count_newcomers(snapshot)
    snapshot.data["plain_streams"] = {}
    snapshot.upgrades.append(partial(replace_plain_names, snapshot.data["facts"]))
    snapshot.upgrades.append(take_instances_out_of_ids)
    snapshot.upgrades.append(drop_unread_channels)


# By the version that each step starts from. To change the format, add a step. It may set entries
# of `data` and `arrays`, but not change their values, which the caller shares.
_STEPS: dict[int, Callable[[Snapshot], None]] = {
    1: _from_version_1,
    2: _from_version_2,
    3: _from_version_3,
}
VERSION = max(_STEPS) + 1


def migrated(snapshot: Snapshot, version: int) -> Snapshot:
    """Raises LookupError, TypeError or ValueError if the state is not of that version."""
    snapshot = Snapshot(dict(snapshot.data), dict(snapshot.arrays))
    for step in range(version, VERSION):
        _STEPS[step](snapshot)
    return snapshot


def _fill_in_what_was_added(snapshot: Snapshot) -> None:
    """Fill in what a state of version 3 lacks if an earlier release first wrote it."""
    data, arrays = snapshot.data, snapshot.arrays
    data.setdefault("uptime", {})
    data.setdefault("lost", [])
    data["clock"] = {"recent_ms": [NO_TIMESTAMP] * 15} | data["clock"]
    if "alarms_lost_until_ms" not in data:  # only the alarms' texts were kept, 200 at most
        alarms = data["recent_alarms"] = [
            [_detected_ms(text), json.loads(text)["stream"], text] for text in data["recent_alarms"]
        ]
        data["alarms_lost_until_ms"] = alarms[0][0] if len(alarms) == 200 else None
    last_alarms = data["facts"]["last_alarm"]
    for label, keys, profile in _banks(snapshot):
        facts, counts = f"facts/{label}", arrays[f"bank/{label}/count"]
        if f"{facts}/readings" not in arrays:
            # No cadence was kept, so a stream that has died is missed after a day. Nor was it kept
            # which channels come only now and then: a higher count would make those look silent.
            arrays[f"{facts}/readings"] = np.minimum(counts, 2)
            arrays[f"{facts}/pauses"] = (counts > 1).astype(np.int8)
        raised_ms = np.array(arrays.get(f"{facts}/last_alarm_ms", np.full(len(keys), -np.inf)))
        for row, key in enumerate(keys):
            if key in last_alarms and raised_ms[row] == -np.inf:
                raised_ms[row] = _detected_ms(last_alarms[key])
        arrays[f"{facts}/last_alarm_ms"] = raised_ms
        if f"roles/{label}/kept" not in arrays:
            cells = [first_cells(tuple(names), profile.roles) for names in data["layouts"]]
            arrays[f"roles/{label}/kept"] = np.arange(len(keys))
            arrays[f"roles/{label}/cells"] = np.array([cells[n] for n in arrays[f"layout/{label}"]])


def _complete_alarms(snapshot: Snapshot) -> None:
    """Complete the alarms of earlier versions, and put each pending opening into its alert."""
    data, facts = snapshot.data, dict(snapshot.data["facts"])
    facts["last_alarm"] = {s: completed_alarm(text) for s, text in facts["last_alarm"].items()}
    pending = {
        stream: opening | {"event": completed_alarm(opening["event"])}
        for stream, opening in facts.pop("waiting", {}).items()
    }
    alerts = facts.get("episodes", {})
    facts["episodes"] = {s: alert | {"pending": pending.get(s)} for s, alert in alerts.items()}
    data["facts"] = facts
    data["recent_alarms"] = [
        [raised_ms, stream, completed_alarm(text)]
        for raised_ms, stream, text in data["recent_alarms"]
    ]


def _count_newcomers(snapshot: Snapshot) -> None:
    """Version 3 took a key for a sensor from its second reading, and not from its eighth."""
    arrays, seen_again = snapshot.arrays, list[str]()
    for label, keys, profile in _banks(snapshot):
        # Readings in maintenance reach no bank.
        readings = arrays[f"facts/{label}/readings"]
        counts = np.minimum(np.maximum(arrays[f"bank/{label}/count"], readings), 8)
        # A sensor from version 2 has had more readings than its own count of them says.
        counted = np.where((counts == 8) & (readings < 8), 0, counts)
        arrays[f"facts/{label}/newcomer_readings"] = counted.astype(np.int8)
        if profile.silent_after_s is None:
            deadline = f"facts/{label}/deadline_ms"  # A newcomer's silence is not published.
            arrays[deadline] = np.where(counts < 8, np.inf, arrays.get(deadline, np.inf))
        seen_again += compress(keys, (counts > 1) & (counts < 8))
    snapshot.data["newcomers_seen_again"] = seen_again


def _banks(snapshot: Snapshot) -> Iterator[tuple[str, list[str], Profile]]:
    """Each bank's label in the arrays' paths, its streams, and their settings."""
    profiles = Profiles(PipelineConfig.from_dict(snapshot.data["settings"]))
    for dim, number in snapshot.data["banks"]:
        label = f"{dim}-{number}"
        header = json.loads(snapshot.arrays[f"bank/{label}/header"].tobytes())
        yield label, header["keys"], profiles[number]


def _detected_ms(event: str) -> float:
    return datetime.fromisoformat(json.loads(event)["detected_at"]).timestamp() * 1e3
