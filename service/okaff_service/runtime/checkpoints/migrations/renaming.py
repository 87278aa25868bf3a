"""Give saved streams other ids and channel names, with all that they have learned.

One stream may become several. Each of those gets its channels' share of the detector, and a copy of
what was known of the whole, such as its cadence. An open episode goes to just one of them, so that
it recovers once.
"""

import json
from collections import defaultdict
from collections.abc import Container, Iterator
from math import inf
from typing import Any, NamedTuple

import numpy as np

from okaff_core import Bank
from okaff_service.pipeline import Snapshot
from okaff_service.pipeline.snapshot import Arrays
from okaff_service.pipeline.transforms.cells import PLAIN

_NOTES_BY_CHANNEL = ("absences", "gaps", "state_names")
_NOT_BY_ROW = ("bank/header", "bank/frequencies")


class Successor(NamedTuple):
    """A stream that takes over some or all of an old one's channels."""

    stream: str
    channels: dict[str, str]  # by its old name, each channel's new one


Successors = dict[str, list[Successor]]  # by the old id


def saved_streams(snapshot: Snapshot) -> Iterator[tuple[str, int, str, list[str]]]:
    """Each stream's bank label, its row in that bank, its id and its channels."""
    for dim, profile in snapshot.data["banks"]:
        label = f"{dim}-{profile}"
        keys = json.loads(snapshot.arrays[f"bank/{label}/header"].tobytes())["keys"]
        for row, layout in enumerate(snapshot.arrays[f"layout/{label}"].tolist()):
            yield label, row, keys[row], snapshot.data["layouts"][layout]


def folder(arrays: Arrays, prefix: str) -> Arrays:
    return {path.removeprefix(prefix): a for path, a in arrays.items() if path.startswith(prefix)}


def profile_number(label: str) -> int:
    return int(label.partition("-")[2])


def with_value(
    snapshot: Snapshot, streams: Container[str], column: str, value: float, initial: float = 0
) -> Snapshot:
    """Set a column of the stream table for these streams. `initial` fills one that is absent."""
    arrays, flags = dict(snapshot.arrays), defaultdict(list)
    for label, _, stream, _ in saved_streams(snapshot):
        flags[f"facts/{label}/{column}"].append(stream in streams)
    for path, is_chosen in flags.items():
        arrays[path] = np.where(is_chosen, value, arrays.get(path, initial))
    return Snapshot(snapshot.data, arrays)


def excuse(snapshot: Snapshot, streams: Container[str]) -> Snapshot:
    """These streams are not to be missed until they have sent again."""
    return with_value(with_value(snapshot, streams, "excused", 1), streams, "deadline_ms", inf, inf)


def rename_streams(snapshot: Snapshot, successors: Successors) -> Snapshot:
    """Streams keep their `[[streams]]` tables. No two may end up with the same id."""
    if not successors:
        return snapshot
    moved = _with_moved_rows(snapshot, successors)
    return Snapshot(moved.data | _renamed_data(snapshot.data, successors), moved.arrays)


def _with_moved_rows(snapshot: Snapshot, successors: Successors) -> Snapshot:
    layouts: dict[tuple[str, ...], int] = {}
    # Rows move together if they are of one bank, and take its channels in the same order.
    moves = defaultdict(list)
    for label, row, old, names in saved_streams(snapshot):
        for new, channels in successors.get(old) or [Successor(old, {n: n for n in names})]:
            places = sorted((channels[n], place) for place, n in enumerate(names) if n in channels)
            new_names, sources = zip(*places, strict=True)
            moves[label, sources].append((row, new, layouts.setdefault(new_names, len(layouts))))

    parts: defaultdict[tuple[int, int], list[Arrays]] = defaultdict(list)
    by_row = {label: _by_row(snapshot.arrays, label) for label in {label for label, _ in moves}}
    for (label, sources), members in moves.items():
        rows, streams, numbers = map(list, zip(*members, strict=True))
        part = _selected(by_row[label], rows, streams, sources) | {"layout": np.array(numbers)}
        parts[len(sources), profile_number(label)].append(part)

    arrays: Arrays = {}
    for (dim, profile), own in parts.items():
        for path, array in _joined(own).items():
            kind, slash, name = path.partition("/")
            arrays[f"{kind}/{dim}-{profile}{slash}{name}"] = array
    return Snapshot(snapshot.data | {"banks": sorted(parts), "layouts": list(layouts)}, arrays)


def _by_row(arrays: Arrays, label: str) -> Arrays:
    """One bank's arrays, by their paths without the label, with a row for each of its streams."""
    bank = Bank.from_arrays(folder(arrays, f"bank/{label}/"))
    cells = np.tile(PLAIN, (len(bank), bank.dim, 1))
    cells[arrays[f"roles/{label}/kept"]] = arrays[f"roles/{label}/cells"]
    facts = {f"facts/{name}": a for name, a in folder(arrays, f"facts/{label}/").items()}
    return _arrays_of(bank) | facts | {"roles/cells": cells}


def _selected(
    arrays: Arrays, rows: list[int], streams: list[str], sources: tuple[int, ...]
) -> Arrays:
    """Those rows under new ids, with the channels at the places `sources`."""
    part = {path: a if path in _NOT_BY_ROW else a[rows] for path, a in arrays.items()}
    _set_keys(part, streams)
    if sources == tuple(range(part["roles/cells"].shape[1])):
        return part
    old = Bank.from_arrays(folder(part, "bank/"))
    new = Bank(len(sources), old.config)
    for stream in streams:
        new.take(stream, old, sources)
    return part | _arrays_of(new) | {"roles/cells": part["roles/cells"][:, sources]}


def _joined(parts: list[Arrays]) -> Arrays:
    whole = {
        path: first if path in _NOT_BY_ROW else np.concatenate([part[path] for part in parts])
        for path, first in parts[0].items()
    }
    keys = [key for part in parts for key in json.loads(part["bank/header"].tobytes())["keys"]]
    _set_keys(whole, keys)
    return whole | {"roles/kept": np.arange(len(keys))}


def _arrays_of(bank: Bank) -> Arrays:
    return {f"bank/{name}": array for name, array in bank.to_arrays(np.asarray).items()}


def _set_keys(arrays: Arrays, keys: list[str]) -> None:
    header = json.loads(arrays["bank/header"].tobytes()) | {"keys": keys}
    arrays["bank/header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)


def _renamed_data(data: dict[str, Any], successors: Successors) -> dict[str, Any]:
    """The plain data that names streams or channels."""
    facts: dict[str, dict[str, Any]] = {}
    for fact, notes in data["facts"].items():
        facts[fact] = {old: note for old, note in notes.items() if old not in successors}
        for old in filter(successors.__contains__, notes):
            alarm = data["facts"]["last_alarm"].get(old)
            facts[fact].update(_shared_out(fact, notes[old], successors[old], alarm))
    earlier = facts.get("renamed_from", {})  # of an earlier renaming in the same upgrade
    renamed = {new: old for old, own in successors.items() for new, _ in own if new != old}
    facts["renamed_from"] = renamed | earlier

    recent = []
    for raised_ms, stream, text in data["recent_alarms"]:
        if stream in successors:
            owner = _owner(text, successors[stream])
            stream, text = owner.stream, _renamed_event(text, owner)
        recent.append([raised_ms, stream, text])
    new_ids = {old: [new for new, _ in own] for old, own in successors.items()}
    newcomers = {
        name: [new for old in data[name] for new in new_ids.get(old, [old])]
        for name in ("newcomers", "newcomers_seen_again")
    }
    return {"facts": facts, "recent_alarms": recent, **newcomers}


def _shared_out(
    fact: str, note: Any, successors: list[Successor], last_alarm: str | None
) -> Iterator[tuple[str, Any]]:
    """What each successor gets of one of the old stream's notes."""
    if fact == "last_alarm":
        owner = _owner(note, successors)
        yield owner.stream, _renamed_event(note, owner)
    elif fact == "episodes":
        owner = _owner(note["pending"]["event"] if note["pending"] else last_alarm, successors)
        yield owner.stream, _renamed_alert(note, owner)
    elif fact in _NOTES_BY_CHANNEL:
        for stream, channels in successors:
            if own := {channels[name]: one for name, one in note.items() if name in channels}:
                yield stream, own
    elif fact in ("silences", "dead_channels"):
        for stream, channels in successors:
            silent = sorted(channels[name] for name in note["channels"] if name in channels)
            if silent or not note["channels"]:
                yield stream, note | {"channels": silent}
                note = note | {"id": None}  # It was opened once, so only one may end it.
    else:
        yield from ((stream, note) for stream, _ in successors)


def _owner(alarm: str | None, successors: list[Successor]) -> Successor:
    """The successor that has the alarm's main channel."""
    name = json.loads(alarm)["channels"][0]["name"] if alarm else None
    return next((one for one in successors if name in one.channels), successors[0])


def _renamed_event(text: str, owner: Successor) -> str:
    """Open episodes are listed from these events, so they must have the new names too."""
    event, names = json.loads(text), owner.channels
    main = event["channels"][0]["name"]
    if event["summary"].startswith(f"{main} "):
        event["summary"] = names.get(main, main) + event["summary"].removeprefix(main)
    for change in event["channels"]:
        change["name"] = names.get(change["name"], change["name"])
    return json.dumps(event | {"stream": owner.stream})


def _renamed_alert(alert: dict[str, Any], owner: Successor) -> dict[str, Any]:
    names = owner.channels
    if pending := alert["pending"]:
        edges = [[names[name], *edge] for name, *edge in pending["edges"] if name in names]
        pending = pending | {"event": _renamed_event(pending["event"], owner), "edges": edges}
    patterned = sorted(names[name] for name in alert["patterned"] if name in names)
    return alert | {"pending": pending, "patterned": patterned}
