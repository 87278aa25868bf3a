"""Take the labels of a process's run out of the ids that version 3 stored."""

from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache
from math import isfinite
from typing import Any

import numpy as np

from okaff_core import Bank
from okaff_service.pipeline import Snapshot
from okaff_service.pipeline.ambiguity.instance_labels import InstanceId, parse_id
from okaff_service.pipeline.ambiguity.instances import (
    Instance,
    first_heard,
    free_stream,
    has_replaced,
)
from okaff_service.runtime.checkpoints.migrations.renaming import (
    Successor,
    excuse,
    folder,
    rename_streams,
    saved_streams,
)


def take_instances_out_of_ids(snapshot: Snapshot) -> Snapshot:
    """Version 3 began a stream for each run of a process, with such as its pid in the id.

    The latest run's stream gets the series' id. Those of the runs that it replaced keep theirs and
    are no longer missed, so they stay quiet until they are evicted.
    """
    runs: defaultdict[InstanceId, dict[str, Instance]] = defaultdict(dict)
    for stream, name, instance in _saved_instances(snapshot):
        runs[name._replace(instance="")][stream] = instance

    taken = {stream: names for _, _, stream, names in saved_streams(snapshot)}
    renamed, instances, replaced = dict[str, str](), dict[str, Instance](), set[str]()
    for series, own in runs.items():
        running = _still_running(own)
        replaced |= own.keys() - running.keys()
        for stream, instance in running.items():
            renamed[stream] = free_stream(series, taken, instances) or stream
            instances[renamed[stream]] = instance

    successors = {old: [Successor(new, {n: n for n in taken[old]})] for old, new in renamed.items()}
    snapshot = rename_streams(excuse(snapshot, replaced), successors)
    facts = snapshot.data["facts"] | {"instances": instances}
    for fact in ("silences", "dead_channels"):
        facts[fact] = {s: note for s, note in facts.get(fact, {}).items() if s not in replaced}
    lost = list(_lost_by_series(snapshot.data["lost"], taken.keys() | instances.keys()))
    return Snapshot(snapshot.data | {"facts": facts, "lost": lost}, snapshot.arrays)


def _saved_instances(snapshot: Snapshot) -> Iterator[tuple[str, InstanceId, Instance]]:
    """No stream's first time was saved, so it is estimated from its count and its latest times."""
    arrays = snapshot.arrays
    bank_of = lru_cache(1)(lambda label: Bank.from_arrays(folder(arrays, f"bank/{label}/")))
    for label, row, stream, channels in saved_streams(snapshot):
        if not (name := parse_id(stream, tuple(channels))).instance:
            continue
        bank = bank_of(label)
        steps_ms = np.diff(bank.recent(stream)[0])
        step_ms = float(np.median(steps_ms[steps_ms > 0])) if (steps_ms > 0).any() else 0.0
        dated_ms, seen_ms = (arrays[f"facts/{label}/{at}"][row] for at in ("dated_ms", "seen_ms"))
        last_ms = float(dated_ms if isfinite(dated_ms) else seen_ms)
        first_ms = last_ms - (bank.count(stream) - 1) * step_ms
        instance = first_heard(name.instance, first_ms)
        instance.update({"last_ms": last_ms, "intervals_ms": [step_ms] * 2 if step_ms else []})
        yield stream, name, instance


def _still_running(runs: dict[str, Instance]) -> dict[str, Instance]:
    """Without those that a later run has replaced. Each replaces one, as it would have live."""
    running: dict[str, Instance] = {}
    for stream, new in sorted(runs.items(), key=lambda run: run[1]["first_ms"]):
        if stopped := [(old["last_ms"], s) for s, old in running.items() if has_replaced(new, old)]:
            del running[max(stopped)[1]]
            new = new | {"is_new": False}
        running[stream] = new
    return running


def _lost_by_series(lost: list[list[Any]], streams: set[str]) -> Iterator[list[Any]]:
    """A run that was evicted while silent is still missed, unless its series has a later one."""
    by_id = {}
    for stream, *rest in lost:
        name = parse_id(stream, ())
        if not name.instance:
            by_id[stream] = rest
        elif name.series not in streams:
            by_id[name.series] = rest
    return ([stream, *rest] for stream, rest in by_id.items())
