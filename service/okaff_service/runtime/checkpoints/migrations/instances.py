"""Take the labels of a process's run out of the ids that version 3 stored."""

import json
from collections import defaultdict
from collections.abc import Iterator
from math import inf, isfinite
from typing import Any

import numpy as np

from okaff_core import Bank
from okaff_service.pipeline import Snapshot
from okaff_service.pipeline.ambiguity.instance_labels import Parted, parted
from okaff_service.pipeline.ambiguity.instances import (
    Instance,
    first_heard,
    free_stream,
    has_replaced,
)


def take_instances_out_of_ids(snapshot: Snapshot) -> Snapshot:
    """Version 3 began a stream for each run of a process, with such as its pid in the id.

    The latest run's stream gets the series' id. Those of the runs that it replaced keep theirs and
    are no longer missed, so they stay quiet until they are evicted.
    """
    data, arrays = dict(snapshot.data), dict(snapshot.arrays)
    labels = [f"{dim}-{profile}" for dim, profile in data["banks"]]
    headers = {label: json.loads(arrays[f"bank/{label}/header"].tobytes()) for label in labels}
    runs: defaultdict[Parted, dict[str, Instance]] = defaultdict(dict)
    for label, header in headers.items():
        for stream, name, instance in _saved_instances(snapshot, label, header["keys"]):
            runs[name._replace(instance="")][stream] = instance

    taken = {key for header in headers.values() for key in header["keys"]}
    renamed, instances, replaced = dict[str, str](), dict[str, Instance](), set[str]()
    for series, own in runs.items():
        running = _still_running(own)
        replaced |= own.keys() - running.keys()
        for stream, instance in running.items():
            renamed[stream] = free_stream(series, taken, instances) or stream
            instances[renamed[stream]] = instance

    for label, header in headers.items():
        is_replaced = np.array([key in replaced for key in header["keys"]])
        excused, deadline = f"facts/{label}/excused", f"facts/{label}/deadline_ms"
        arrays[excused] = np.where(is_replaced, 1, arrays.get(excused, np.int8(0)))
        arrays[deadline] = np.where(is_replaced, inf, arrays.get(deadline, inf))
        header["keys"] = [renamed.get(key, key) for key in header["keys"]]
        arrays[f"bank/{label}/header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    data |= _with_new_ids(data, renamed, replaced)
    data["facts"]["instances"] = instances
    data["lost"] = list(_lost_by_series(data["lost"], taken | instances.keys()))
    return Snapshot(data, arrays)


def _saved_instances(
    snapshot: Snapshot, label: str, streams: list[str]
) -> Iterator[tuple[str, Parted, Instance]]:
    """No stream's first time was saved, so it is reckoned from its count and its latest times."""
    data, arrays, prefix = snapshot.data, snapshot.arrays, f"bank/{label}/"
    named_otherwise = {*data["facts"].get("kept", ()), *data["facts"].get("split_from", ())}
    bank = None
    for row, (stream, layout) in enumerate(zip(streams, arrays[f"layout/{label}"], strict=True)):
        name = parted(stream, tuple(data["layouts"][layout]))
        if not name.instance or stream in named_otherwise:
            continue
        if bank is None:
            own = {path.removeprefix(prefix): a for path, a in arrays.items() if prefix in path}
            bank = Bank.from_arrays(own)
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


def _with_new_ids(
    data: dict[str, Any], renamed: dict[str, str], replaced: set[str]
) -> dict[str, Any]:
    """The plain data that names streams. Alarms do too, and open episodes are made from them."""

    def new_id(stream: str) -> str:
        return renamed.get(stream, stream)

    def event(text: str) -> str:
        fields = json.loads(text)
        if fields["stream"] not in renamed:
            return text
        return json.dumps(fields | {"stream": renamed[fields["stream"]]})

    facts = {
        fact: {new_id(stream): note for stream, note in notes.items()}
        for fact, notes in data["facts"].items()
    }
    facts["last_alarm"] = {stream: event(text) for stream, text in facts["last_alarm"].items()}
    waiting = facts.get("waiting", {})
    facts["waiting"] = {s: note | {"event": event(note["event"])} for s, note in waiting.items()}
    for fact in ("silences", "dead_channels"):
        facts[fact] = {s: note for s, note in facts.get(fact, {}).items() if s not in replaced}
    recent = [[at_ms, new_id(stream), event(text)] for at_ms, stream, text in data["recent_alarms"]]
    newcomers = list(map(new_id, data["newcomers"]))
    return {"facts": facts, "recent_alarms": recent, "newcomers": newcomers}


def _lost_by_series(lost: list[list[Any]], streams: set[str]) -> Iterator[list[Any]]:
    """A run that was evicted while silent is still missed, unless its series has a later one."""
    by_id = {}
    for stream, *rest in lost:
        name = parted(stream, ())
        if not name.instance:
            by_id[stream] = rest
        elif name.series not in streams:
            by_id[name.series] = rest
    return ([stream, *rest] for stream, rest in by_id.items())
