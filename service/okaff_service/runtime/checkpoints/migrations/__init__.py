"""Bring a saved state from any earlier version of the format to the current one.

Each step knows only two neighbouring versions, and never changes once it is released. The
detectors' own arrays carry a version of their own, which `okaff_core` migrates. What needs the
pipeline's own operations, such as a rename, a step leaves in `Snapshot.upgrades` for after loading.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from okaff_service.pipeline import Snapshot
from okaff_service.runtime.checkpoints.migrations.alarms import complete_stored_alarms
from okaff_service.runtime.checkpoints.migrations.instances import take_instances_out_of_ids
from okaff_service.runtime.checkpoints.migrations.plain_names import replace_plain_names
from okaff_service.runtime.checkpoints.migrations.version_3 import (
    bank_keys,
    count_newcomers,
    fill_in_what_was_added,
    join_pending_openings,
)


def _unchanged(snapshot: Snapshot) -> Snapshot:
    """Only the detectors' arrays differ."""
    return snapshot


def _from_version_2(snapshot: Snapshot) -> Snapshot:
    """Gather what is known of each stream under `facts`, and take the clock out of `idle`."""
    data, arrays = dict(snapshot.data), dict(snapshot.arrays)
    idle = data["idle"]
    data["facts"] = {name: data.pop(name) for name in ("absences", "last_alarm")}
    data["clock"] = {"now_ms": idle["clock_ms"], "pending_ms": idle["timestamps_ms"]}
    data["idle"] = {name: idle[name] for name in ("elapsed_ms", "records")}
    unheard = set(idle["unheard"])
    for dim, profile in data["banks"]:
        label = f"{dim}-{profile}"
        keys = bank_keys(arrays, label)
        arrays[f"facts/{label}/seen_ms"] = arrays.pop(f"seen_ms/{label}")
        arrays[f"facts/{label}/dated_ms"] = arrays[f"bank/{label}/last_time"]
        arrays[f"facts/{label}/unheard"] = np.array([key in unheard for key in keys], np.int8)
    return Snapshot(data, arrays)


def _from_version_3(snapshot: Snapshot) -> Snapshot:
    snapshot = complete_stored_alarms(fill_in_what_was_added(snapshot))
    snapshot = join_pending_openings(count_newcomers(snapshot))
    upgrades = partial(replace_plain_names, snapshot.data["facts"]), take_instances_out_of_ids
    return Snapshot(snapshot.data | {"plain_streams": {}}, snapshot.arrays, upgrades)


# By the version that each step starts from. To change the format, add a step.
_STEPS: dict[int, Callable[[Snapshot], Snapshot]] = {
    1: _unchanged,
    2: _from_version_2,
    3: _from_version_3,
}
VERSION = max(_STEPS) + 1


def migrated(snapshot: Snapshot, version: int) -> Snapshot:
    """Raises LookupError, TypeError or ValueError if the state is not of that version."""
    for step in range(version, VERSION):
        later = _STEPS[step](replace(snapshot, upgrades=()))
        snapshot = replace(later, upgrades=snapshot.upgrades + later.upgrades)
    return snapshot
