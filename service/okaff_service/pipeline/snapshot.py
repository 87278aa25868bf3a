"""A processor's state as plain data, and back. Older forms are converted by the migrations."""

from collections import defaultdict
from collections.abc import Callable, Set
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from okaff_core import Bank
from okaff_core.arrays import Array
from okaff_service.pipeline.config import PipelineConfig
from okaff_service.pipeline.part import Names
from okaff_service.pipeline.processor import PartitionProcessor
from okaff_service.pipeline.state import PartitionState
from okaff_service.records import Origin

Arrays = dict[str, Array]
Copy = Callable[[Array], Array]


@dataclass(frozen=True)
class Snapshot:
    """A copy that the processor never changes, so another thread may write it out.

    An array's path is `KIND/CHANNELS-PROFILE/NAME`, and its rows are the streams of that bank. The
    kinds are `bank`, `facts` (the stream table), `roles` and `layout` (a place in `layouts`).
    """

    data: dict[str, Any]  # fit for JSON
    arrays: Arrays
    # What a migration has left to do once the state is loaded, such as to rename streams.
    upgrades: list[Callable[[PartitionState], None]] = field(default_factory=list)


def take_snapshot(
    processor: PartitionProcessor, copy: Copy = np.copy, only: Set[str] | None = None
) -> Snapshot:
    """With `only`, it has no other stream's row. It is then fit to be imported, but not to run."""
    state, streams = processor.state, processor.streams
    chosen = streams.banks
    if only is not None:
        members = defaultdict(list)
        for stream in sorted(only & streams.channels.keys()):
            members[streams.key_of(stream)].append(stream)
        chosen = {key: copy_of_streams(streams.banks[key], own) for key, own in members.items()}
    arrays: Arrays = {}
    layouts: dict[Names, int] = {}
    banks = sorted(chosen)
    for dim, profile in banks:
        bank, label = chosen[dim, profile], f"{dim}-{profile}"
        keys = bank.keys()
        names = list(map(streams.channels.__getitem__, keys))
        for layout in dict.fromkeys(names):
            layouts.setdefault(layout, len(layouts))
        arrays[f"layout/{label}"] = np.fromiter(map(layouts.__getitem__, names), np.int32)
        arrays |= _under(f"bank/{label}/", bank.to_arrays(copy))
        arrays |= _under(f"facts/{label}/", state.table.save_columns(keys))
        arrays |= _under(f"roles/{label}/", state.transforms.save_cells(keys, dim))
    data = {
        "settings": processor.config.to_dict(),
        "banks": banks,
        "layouts": list(layouts),
        "facts": state.table.save_notes(only),
    }
    for part in state.parts:
        data |= part.save() if only is None else part.export(only)
    return Snapshot(data, arrays)


def copy_of_streams(bank: Bank, streams: list[str]) -> Bank:
    """A bank like this one, with copies of just these of its streams."""
    part, rows = (
        bank.empty_like(0),
        bank.table.read(bank.table.slots_of(streams), bank.table.fields),
    )
    part.table.add(streams)
    part.table.write(np.arange(len(streams)), rows)
    return part


def restore_processor(origin: Origin, snapshot: Snapshot) -> PartitionProcessor:
    """Rebuild a processor under the snapshot's own settings. Raises ValueError if it cannot."""
    try:
        processor = PartitionProcessor(origin, PipelineConfig.from_dict(snapshot.data["settings"]))
        _load(processor.state, snapshot)
        for upgrade in snapshot.upgrades:
            upgrade(processor.state)
    except (LookupError, TypeError) as error:
        raise ValueError(f"the state is not one that this release knows: {error!r}") from error
    return processor


def _load(state: PartitionState, snapshot: Snapshot) -> None:
    data, streams = snapshot.data, state.streams
    state.table.load_notes(data["facts"])
    for part in state.parts:
        part.load(data)
    layouts = [tuple(names) for names in data["layouts"]]
    folders: defaultdict[str, Arrays] = defaultdict(dict)
    for path, array in snapshot.arrays.items():
        kind, label, *name = path.split("/", 2)
        folders[f"{kind}/{label}"]["".join(name)] = array
    for dim, profile in data["banks"]:
        label, detector = f"{dim}-{profile}", streams.profiles[profile].detector
        bank = Bank.from_arrays(folders[f"bank/{label}"])
        if bank.config != detector:  # it was saved before one of the settings existed
            bank = bank.reconfigured(detector)
        streams.banks[dim, profile] = bank
        keys = bank.keys()
        state.table.add(keys)
        for key, layout in zip(keys, snapshot.arrays[f"layout/{label}"].tolist(), strict=True):
            streams.set_channels(key, layouts[layout], profile)
        state.table.load_columns(keys, folders[f"facts/{label}"])
        state.transforms.load_cells(keys, folders[f"roles/{label}"])


def _under(prefix: str, arrays: Arrays) -> Arrays:
    return {prefix + name: array for name, array in arrays.items()}
