"""A processor's state as plain data, and back."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from okaff_core import Bank
from okaff_service.detection.eviction import IdleWatch, Newcomers
from okaff_service.detection.processor import PartitionProcessor
from okaff_service.detection.recipe import Recipe
from okaff_service.detection.streams import Names, Streams, bank_key, dim_and_profile
from okaff_service.records import Origin

Copy = Callable[[NDArray[Any]], NDArray[Any]]


@dataclass(frozen=True)
class Snapshot:
    """A copy that the processor never changes, so another thread may write it out."""

    data: dict[str, Any]  # fit for JSON
    arrays: dict[str, NDArray[Any]]


def take_snapshot(processor: PartitionProcessor, copy: Copy = np.copy) -> Snapshot:
    streams, idle = processor.streams, processor.streams.idle
    arrays: dict[str, NDArray[Any]] = {}
    layouts: dict[Names, int] = {}
    banks = sorted(map(dim_and_profile, streams.banks))
    for dim, profile in banks:
        bank, label = streams.banks[bank_key(dim, profile)], f"{dim}-{profile}"
        arrays |= {f"bank/{label}/{name}": array for name, array in bank.to_arrays(copy).items()}
        keys = bank.keys()
        names = list(map(streams.channels.__getitem__, keys))
        for layout in dict.fromkeys(names):
            layouts.setdefault(layout, len(layouts))
        arrays[f"layout/{label}"] = np.fromiter(map(layouts.__getitem__, names), np.int32)
        arrays[f"seen_ms/{label}"] = streams.seen_ms.of(keys)
    data = {
        "settings": processor.recipe.to_dict(),
        "banks": banks,
        "layouts": list(layouts),
        # The inner dictionaries are replaced, never changed, so a shallow copy is enough.
        "absences": dict(streams.absences),
        "last_alarm": dict(streams.last_alarm),
        "recent_alarms": list(streams.recent_alarms),
        "newcomers": list(streams.newcomers.order),
        "idle": vars(idle)
        | {"unheard": list(idle.unheard), "timestamps_ms": list(idle.timestamps_ms)},
    }
    return Snapshot(data, arrays)


def restore_processor(origin: Origin, snapshot: Snapshot) -> PartitionProcessor:
    """Rebuild a processor under the snapshot's own recipe. Raises ValueError if it cannot."""
    try:
        recipe = Recipe.from_dict(snapshot.data["settings"])
        return PartitionProcessor(origin, recipe, _restore_streams(snapshot))
    except (LookupError, TypeError) as error:
        raise ValueError(f"the state is not one that this release knows: {error!r}") from error


def _restore_streams(snapshot: Snapshot) -> Streams:
    data, arrays = snapshot.data, snapshot.arrays
    idle = IdleWatch(**data["idle"])
    idle.unheard, idle.timestamps_ms = set(idle.unheard), list(idle.timestamps_ms)
    streams = Streams(
        absences=dict(data["absences"]),
        last_alarm=dict(data["last_alarm"]),
        newcomers=Newcomers(data["newcomers"]),
        idle=idle,
    )
    streams.recent_alarms.extend(data["recent_alarms"])
    layouts = [tuple(names) for names in data["layouts"]]
    for dim, profile in data["banks"]:
        label = f"{dim}-{profile}"
        prefix = f"bank/{label}/"
        own = {name[len(prefix) :]: arrays[name] for name in arrays if name.startswith(prefix)}
        bank = streams.banks[bank_key(dim, profile)] = Bank.from_arrays(own)
        overview = bank.overview()
        columns = arrays[f"layout/{label}"], arrays[f"seen_ms/{label}"], overview.last_time
        for key, layout, seen_ms, time_ms in zip(
            overview.keys, *(column.tolist() for column in columns), strict=True
        ):
            streams.set_channels(key, layouts[layout], profile)
            streams.seen_ms.add(key, seen_ms, time_ms)
    return streams
