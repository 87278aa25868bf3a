"""The `[[bounds]]`: which readings break one, and which bring a channel back within it.

1. A bound judges readings as they were sent, so nothing that is learned or guessed can change it.
2. A reading at which `when` is false, or that lacks the channel, counts for neither side.
3. A bound is broken by `for_s` of readings beyond it, and recovers by a period of readings within.

`check` runs ahead of the detector, and keeps the *runs*. The publisher then tells each crossing in
its turn among the detector's alarms, and keeps the *breaches*.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import lru_cache, partial
from math import inf
from typing import Any, Literal, NamedTuple, Self, TypedDict

import numpy as np

from okaff_core import ChannelChange
from okaff_core.arrays import Array, Flags, Floats, Ints
from okaff_service.events import AlarmEvent
from okaff_service.pipeline.alerts.bound_run import Run
from okaff_service.pipeline.alerts.episodes import Alert
from okaff_service.pipeline.groups.membership import Membership, context_name
from okaff_service.pipeline.part import Names, Part, Successors
from okaff_service.pipeline.profiles import Profiles
from okaff_service.pipeline.rows import Rows
from okaff_service.pipeline.settings import BoundSettings, Comparison
from okaff_service.pipeline.silence.watermark import Watermark
from okaff_service.pipeline.streams.registry import Streams
from okaff_service.pipeline.streams.table import StreamTable
from okaff_service.setting_types import Patterns

_NEAR = 0.25
"""A change has led to the same value as a breach if they differ by less than this share of it."""

_READINGS_TO_FIND_WHEN = 100
"""A stream may gain the channel of a `when` late, so its lack is reported only after so many."""

_CACHED_IDS = 2**17
"""The bounds of so many streams are kept, since every batch asks and a match is slow."""


class Bound(NamedTuple):
    key: str  # It is the same bound after a reload if this is.
    settings: BoundSettings
    pattern: Patterns


class _Check(NamedTuple):
    """A bound on one stream."""

    number: int  # among all bounds
    column: int
    when_column: int | None


class Breach(TypedDict):
    """The latest time that a bound was broken. It is `muted` once an operator has ended it."""

    state: Literal["firing", "muted", "over"]
    channel: str
    below: float | None
    above: float | None
    was_low: bool
    value: float  # the reading that broke it
    change_index: int
    index: int  # of the last reading that its alarm, or the operator, knew of
    occurrence: int


class Crossing(NamedTuple):
    """A reading breaks a bound, or confirms that the channel is back within it."""

    bound: Bound
    is_broken: bool
    value: float
    began_ms: float | None
    readings: int  # the stream's, from the first on this side

    def breach(self, event: AlarmEvent, before: Breach | None) -> Breach:
        settings = self.bound.settings
        return Breach(
            state="firing",
            channel=settings.channel,
            below=settings.below,
            above=settings.above,
            was_low=event.channels[0].kind == "level_down",
            value=self.value,
            change_index=event.change_index,
            index=event.index,
            occurrence=1 + (before["occurrence"] if before else 0),
        )


class Bounds(Part):
    def __init__(self, table: StreamTable, streams: Streams) -> None:
        self._streams = streams
        # Both are by stream, and by the key of a bound.
        self._runs: dict[str, dict[str, list[Any]]] = table.notes("bound_runs")
        self._breaches: dict[str, dict[str, Breach]] = table.notes("breaches")
        self._use(streams.profiles)

    def on(self, stream: str) -> tuple[_Check, ...]:
        """The bounds that match the stream, and whose channels it has."""
        return self._resolve(stream)[0] if self._bounds else ()

    def unused(self) -> list[BoundSettings]:
        """Those that are on no stream."""
        used = {check.number for stream in self._streams.channels for check in self.on(stream)}
        keys = {self._bounds[number].key for number in used}
        return [bound.settings for bound in self._bounds if bound.key not in keys]

    def breaches(self, stream: str) -> dict[str, Breach]:
        """Change only a copy, and give that to `put`."""
        return self._breaches.get(stream, {})

    def put(self, stream: str, breaches: dict[str, Breach]) -> None:
        _put(self._breaches, stream, breaches)

    def check(
        self, rows: Rows, wanted: Flags, live: Flags, notice: Callable[[str, str], None]
    ) -> Iterator[tuple[int, Crossing]]:
        """Take in the wanted rows, and give the crossings with theirs. Only a live one breaks."""
        layouts: dict[tuple[_Check, ...], int] = {}
        layout_of = {}
        for stream in set(rows.streams):
            checks, lacking = self._resolve(stream)
            layout_of[stream] = layouts.setdefault(checks, len(layouts))
            if lacking and self._streams.readings[stream] >= _READINGS_TO_FIND_WHEN:
                why = f"it has no channel {lacking!r}, of its own or from its group's context"
                notice("bound", f"a bound does not hold on stream {stream!r}: {why}")
        by_row = np.fromiter(map(layout_of.__getitem__, rows.streams), np.int64, len(rows))
        for checks, layout in layouts.items():
            own = np.flatnonzero((by_row == layout) & wanted)
            running = [s for s in self._runs.keys() & layout_of.keys() if layout_of[s] == layout]
            for check in checks:
                yield from self._check(check, rows, own, live, running)

    def accept(self, stream: str, watermark: Watermark) -> str | None:
        breaches = self.breaches(stream)
        if not firing_channels(breaches):
            return None
        index = self._streams.bank_of(stream).count(stream) - 1
        muted: dict[str, Breach] = {
            key: breach | {"state": "muted", "index": index}
            for key, breach in breaches.items()
            if breach["state"] == "firing"
        }
        self.put(stream, breaches | muted)
        return "Its bound stays in force, and pages again if it is broken anew after a recovery."

    def reset(self, stream: str) -> None:
        self._runs.pop(stream, None)
        self._breaches.pop(stream, None)

    def channels_changed(self, stream: str, old: Names) -> None:
        self._review([stream])

    def renamed(self, old: str, successors: Successors) -> None:
        self._review(list(successors))

    def arrived(self, source: Self, streams: Sequence[str], offset: int) -> None:
        self._review(streams)

    def reconfigured(self, old: Profiles) -> None:
        self._use(self._streams.profiles)
        self._review([*self._runs, *self._breaches])

    def _use(self, profiles: Profiles) -> None:
        self._bounds = [
            Bound(own.model_dump_json(exclude={"match"}), own, Patterns([own.match]))
            for own in profiles.bounds
        ]
        # A cache of a method would be a cycle, and keep a partition's banks after it has gone.
        find = partial(_find_checks, self._bounds, profiles.membership)
        self._checks = lru_cache(_CACHED_IDS)(find)

    def _resolve(self, stream: str) -> tuple[tuple[_Check, ...], str | None]:
        streams = self._streams
        return self._checks(stream, streams.channels[stream], streams.renamed_from.get(stream))

    def _check(
        self, check: _Check, rows: Rows, own: Ints, live: Flags, running: list[str]
    ) -> Iterator[tuple[int, Crossing]]:
        bound = self._bounds[check.number]
        values, settings = rows.values[own, check.column], bound.settings
        absent, beyond = np.isnan(values), _holds(settings, values)
        unknown, applies, starts = absent, ~absent, beyond
        if settings.when and check.when_column is not None:
            conditions = rows.values[own, check.when_column]
            unknown, applies = np.isnan(conditions), _holds(settings.when, conditions)
            starts = applies & (beyond | absent)
        # Most streams are within their bounds, and need no more than the lines above.
        active = {stream for stream in running if bound.key in self._runs.get(stream, ())}
        active.update(map(rows.streams.__getitem__, own[starts].tolist()))
        if not active:
            return
        readings, for_ms = defaultdict(list), settings.for_s * 1e3
        columns = own, rows.times_ms[own], _or_none(beyond, absent), _or_none(applies, unknown)
        for reading in zip(*(column.tolist() for column in columns), strict=True):
            if (stream := rows.streams[reading[0]]) in active:
                readings[stream].append(reading)
        for stream, its_own in readings.items():
            runs = self._runs.get(stream, {}).copy()
            run = Run(*runs.pop(bound.key, ()))
            for row, time_ms, is_beyond, does_apply in its_own:
                if run.take(time_ms, is_beyond, does_apply) and run.is_due(for_ms, live[row]):
                    run.is_broken = not run.is_broken
                    value = float(rows.values[row, check.column])
                    yield row, Crossing(bound, run.is_broken, value, run.began_ms, run.readings)
                    run.end_stretch()
                if run.is_idle:  # It is not saved, so it must carry nothing over here either.
                    run = Run()
            _put(self._runs, stream, runs if run.is_idle else runs | {bound.key: run.saved()})

    def _review(self, streams: Sequence[str]) -> None:
        """Forget what is known of bounds that are no longer on these streams."""
        for notes in (self._runs, self._breaches):
            for stream in notes.keys() & streams:
                keys = {self._bounds[check.number].key for check in self.on(stream)}
                _put(notes, stream, {k: note for k, note in notes[stream].items() if k in keys})


def _find_checks(
    bounds: Sequence[Bound], membership: Membership, stream: str, names: Names, former: str | None
) -> tuple[tuple[_Check, ...], str | None]:
    """With the channel of a `when` that the stream lacks, if there is one."""
    group = membership.roles(stream).group if membership else None
    if group and group.id == stream:  # Its members are judged, each by itself.
        return (), None
    checks: dict[str, _Check] = {}
    lacking, context = None, group.context if group else ()
    for number, (key, bound, pattern) in enumerate(bounds):
        ids = stream, former or stream, stream.removesuffix(f"/{bound.channel}")
        if bound.channel not in names or not any(map(pattern.first, ids)):
            continue
        when_column = _column_of(bound.when.channel, names, context) if bound.when else None
        if bound.when and when_column is None:
            lacking = bound.when.channel
        else:
            checks.setdefault(key, _Check(number, names.index(bound.channel), when_column))
    return tuple(checks.values()), lacking


def firing_channels(breaches: Mapping[str, Breach]) -> set[str]:
    return {breach["channel"] for breach in breaches.values() if breach["state"] == "firing"}


def covers(breach: Breach, change: ChannelChange, change_index: int) -> bool:
    """Whether a change of its channel was under way when it was told, or is where it was then."""
    shift, moved = change.after.level - change.before.level, change.after.level - breach["value"]
    is_there = (
        change.kind in ("level_up", "level_down", "stuck") and abs(moved) < abs(shift) * _NEAR
    )
    return change_index <= breach["index"] or is_there


def is_told(breach: Breach, alert: Alert, others: Iterable[Breach]) -> bool:
    """Whether the episode's alarms have shown the channel where a new breach has it."""
    low, high = allowed(breach["below"], breach["above"])
    changes = [] if alert.get("bounds_only") else alert["told"]
    changes = [change for change in changes if change["channel"] == breach["channel"]]
    if any(abs(own["level"] - breach["value"]) < own["distance"] * _NEAR for own in changes):
        return True
    levels = [change["level"] for change in changes]
    levels += [other["value"] for other in others if other["state"] == "firing"]
    return any(level < low if breach["was_low"] else level > high for level in levels)


def is_repair(breach: Breach, change: ChannelChange) -> bool:
    """Whether the detector's normal lies beyond the bound, and the change leads back from it."""
    low, high = allowed(breach["below"], breach["above"])
    before, after = change.before.level, change.after.level
    return (before < low and before < after <= high) or (before > high and before > after >= low)


def allowed(below: float | None, above: float | None) -> tuple[float, float]:
    """The lowest and the highest value that pass neither limit."""
    return -inf if below is None else below, inf if above is None else above


def _holds(comparison: Comparison, values: Floats) -> Flags:
    """False for an absent value."""
    low, high = allowed(comparison.below, comparison.above)
    below, above = values < low, values > high
    return below & above if comparison.is_between else below | above


def _or_none(flags: Flags, unknown: Flags) -> Array:
    return np.where(unknown, np.array(None), flags)


def _column_of(name: str, names: Names, context: Sequence[str]) -> int | None:
    """`plant1/weather.irradiance` also goes by `weather.irradiance` and by `irradiance`."""
    candidates = [name, *(context_name(source, name) for source in context)]
    candidates += [f"{source.rpartition('/')[0]}/{name}" for source in context]
    return next((names.index(own) for own in candidates if own in names), None)


def _put(notes: dict[str, Any], stream: str, own: Mapping[str, Any]) -> None:
    if own:
        notes[stream] = own
    else:
        notes.pop(stream, None)
