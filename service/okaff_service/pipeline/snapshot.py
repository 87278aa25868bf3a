"""A processor's state as plain data, and back."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from okaff_core import Bank
from okaff_service.pipeline.alerts.recent import KeptAlarms
from okaff_service.pipeline.processor import PartitionProcessor
from okaff_service.pipeline.profiles import Profiles
from okaff_service.pipeline.recipe import Recipe
from okaff_service.pipeline.silence.uptime import Uptime
from okaff_service.pipeline.state import Names, Streams, bank_key, dim_and_profile
from okaff_service.pipeline.streams.clock import PartitionClock
from okaff_service.pipeline.streams.eviction import IdlePeriod, RandomSet
from okaff_service.records import Origin

Arrays = dict[str, NDArray[Any]]
Copy = Callable[[NDArray[Any]], NDArray[Any]]


@dataclass(frozen=True)
class Snapshot:
    """A copy that the processor never changes, so another thread may write it out."""

    data: dict[str, Any]  # fit for JSON
    arrays: Arrays


def take_snapshot(processor: PartitionProcessor, copy: Copy = np.copy) -> Snapshot:
    streams = processor.streams
    arrays: Arrays = {}
    layouts: dict[Names, int] = {}
    banks = sorted(map(dim_and_profile, streams.banks))
    for dim, profile in banks:
        bank, label = streams.banks[bank_key(dim, profile)], f"{dim}-{profile}"
        keys = bank.keys()
        names = list(map(streams.channels.__getitem__, keys))
        for layout in dict.fromkeys(names):
            layouts.setdefault(layout, len(layouts))
        arrays[f"layout/{label}"] = np.fromiter(map(layouts.__getitem__, names), np.int32)
        arrays |= _under(f"bank/{label}/", bank.to_arrays(copy))
        arrays |= _under(f"facts/{label}/", streams.facts.save_numbers(keys))
        arrays |= _under(f"roles/{label}/", streams.preparer.save(keys, dim))
    data = {
        "settings": processor.recipe.to_dict(),
        "banks": banks,
        "layouts": list(layouts),
        "facts": streams.facts.save_notes(),
        **streams.recent_alarms.save(),
        "uptime": {**vars(streams.uptime), "elapsed_ms": list(streams.uptime.elapsed_ms)},
        "lost": [[stream, *lost] for stream, lost in streams.lost.items()],
        "newcomers": list(streams.newcomers.seen_once.order),
        "newcomers_seen_again": list(streams.newcomers.seen_again.order),
        "clock": asdict(streams.clock),
        "idle": asdict(streams.idle),
    }
    return Snapshot(data, arrays)


def restore_processor(origin: Origin, snapshot: Snapshot) -> PartitionProcessor:
    """Rebuild a processor under the snapshot's own recipe. Raises ValueError if it cannot."""
    try:
        recipe = Recipe.from_dict(snapshot.data["settings"])
        return PartitionProcessor(origin, recipe, _restore_streams(snapshot, Profiles(recipe)))
    except (LookupError, TypeError) as error:
        raise ValueError(f"the state is not one that this release knows: {error!r}") from error


def _restore_streams(snapshot: Snapshot, profiles: Profiles) -> Streams:
    data, arrays = snapshot.data, snapshot.arrays
    streams = Streams()
    streams.clock, streams.idle = PartitionClock(**data["clock"]), IdlePeriod(**data["idle"])
    streams.newcomers.seen_once = RandomSet(data["newcomers"])
    streams.newcomers.seen_again = RandomSet(data.get("newcomers_seen_again", ()))
    streams.recent_alarms, streams.uptime = KeptAlarms.load(data), Uptime(**data.get("uptime", {}))
    streams.lost = {stream: (silence, number) for stream, silence, number in data.get("lost", ())}
    streams.facts.load_notes(data["facts"])
    layouts = [tuple(names) for names in data["layouts"]]
    parts: defaultdict[str, Arrays] = defaultdict(dict)
    for path, array in arrays.items():
        kind, label, *name = path.split("/", 2)
        parts[f"{kind}/{label}"]["".join(name)] = array
    for dim, profile in data["banks"]:
        label = f"{dim}-{profile}"
        bank, config = Bank.from_arrays(parts[f"bank/{label}"]), profiles[profile].detector
        if bank.config != config:  # it was saved before one of the settings existed
            bank = bank.reconfigured(config)
        streams.banks[bank_key(dim, profile)] = bank
        keys = bank.keys()
        for key, layout in zip(keys, arrays[f"layout/{label}"].tolist(), strict=True):
            streams.add(key, layouts[layout], profile)
        streams.facts.load_numbers(keys, parts[f"facts/{label}"])
        if "readings" not in parts[f"facts/{label}"]:
            _assume_a_past(streams, bank)
        if saved := parts[f"roles/{label}"]:
            streams.preparer.load(keys, saved)
        else:  # it is from before there were roles
            for key in keys:
                streams.preparer.start(key, streams.channels[key], profiles[profile].roles)
    return streams


def _assume_a_past(streams: Streams, bank: Bank) -> None:
    """The first release kept no cadence. A stream that died under it is missed after a day.

    Nor did it note which channels come only now and then, so each must earn its place from here.
    """
    overview = bank.overview()
    rows = streams.facts.rows_of(overview.keys)
    streams.readings.by_row()[rows] = np.minimum(overview.count, 2)  # 2: it is no newcomer
    streams.cadences.pauses.by_row()[rows] = overview.count > 1


def _under(prefix: str, arrays: Arrays) -> Arrays:
    return {prefix + name: array for name, array in arrays.items()}
