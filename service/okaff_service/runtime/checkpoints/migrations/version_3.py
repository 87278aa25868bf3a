"""Bring the parts of a state of version 3 into their present form."""

import json
from datetime import datetime
from itertools import compress

import numpy as np

from okaff_service.pipeline import PipelineConfig, Snapshot
from okaff_service.pipeline.profiles import Profiles
from okaff_service.pipeline.snapshot import Arrays
from okaff_service.pipeline.transforms.channels import first_cells
from okaff_service.records import NO_TIMESTAMP


def fill_in_what_was_added(snapshot: Snapshot) -> Snapshot:
    """Fill in what a state of version 3 lacks if an earlier release first wrote it."""
    data, arrays = dict(snapshot.data), dict(snapshot.arrays)
    data = {"uptime": {}, "lost": []} | data
    data["clock"] = {"recent_ms": [NO_TIMESTAMP] * 15} | data["clock"]
    if "alarms_lost_until_ms" not in data:  # only the alarms' texts were kept, 200 at most
        alarms = data["recent_alarms"] = [
            [_detected_ms(text), json.loads(text)["stream"], text] for text in data["recent_alarms"]
        ]
        data["alarms_lost_until_ms"] = alarms[0][0] if len(alarms) == 200 else None
    last_alarms = data["facts"]["last_alarm"]
    for dim, profile in data["banks"]:
        label = f"{dim}-{profile}"
        keys, facts, counts = (
            bank_keys(arrays, label),
            f"facts/{label}",
            arrays[f"bank/{label}/count"],
        )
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
            roles = Profiles(PipelineConfig.from_dict(data["settings"]))[profile].roles
            layouts = [first_cells(tuple(names), roles) for names in data["layouts"]]
            arrays[f"roles/{label}/kept"] = np.arange(len(keys))
            arrays[f"roles/{label}/cells"] = np.array(
                [layouts[n] for n in arrays[f"layout/{label}"]]
            )
    return Snapshot(data, arrays)


def count_newcomers(snapshot: Snapshot) -> Snapshot:
    """Version 3 took a key for a sensor from its second reading, and not from its eighth."""
    data, arrays = {**snapshot.data, "newcomers_seen_again": []}, dict(snapshot.arrays)
    for dim, profile in data["banks"]:
        label = f"{dim}-{profile}"
        # Readings in maintenance reach no bank.
        readings = arrays[f"facts/{label}/readings"]
        counts = np.minimum(np.maximum(arrays[f"bank/{label}/count"], readings), 8)
        # A sensor from version 2 has had more readings than its own count of them says.
        counted = np.where((counts == 8) & (readings < 8), 0, counts)
        arrays[f"facts/{label}/newcomer_readings"] = counted.astype(np.int8)
        if Profiles(PipelineConfig.from_dict(data["settings"]))[profile].silent_after_s is None:
            deadline = f"facts/{label}/deadline_ms"  # A newcomer's silence is not published.
            arrays[deadline] = np.where(counts < 8, np.inf, arrays.get(deadline, np.inf))
        data["newcomers_seen_again"] += compress(
            bank_keys(arrays, label), (counts > 1) & (counts < 8)
        )
    return Snapshot(data, arrays)


def join_pending_openings(snapshot: Snapshot) -> Snapshot:
    """Put each pending opening into its alert. Version 3 kept them in the note `waiting`."""
    facts = dict(snapshot.data["facts"])
    pending, alerts = facts.pop("waiting", {}), facts.get("episodes", {})
    facts["episodes"] = {s: alert | {"pending": pending.get(s)} for s, alert in alerts.items()}
    return Snapshot(snapshot.data | {"facts": facts}, snapshot.arrays)


def bank_keys(arrays: Arrays, label: str) -> list[str]:
    keys: list[str] = json.loads(arrays[f"bank/{label}/header"].tobytes())["keys"]
    return keys


def _detected_ms(event: str) -> float:
    return datetime.fromisoformat(json.loads(event)["detected_at"]).timestamp() * 1e3
