"""Find a channel that has gone silent in a stream that goes on, as when a probe sends null.

A *gap* is a run of the stream's readings that lack the channel. Each channel learns how long its
own gaps usually are, so one that is sent only now and then is not missed.
"""

from collections.abc import Collection
from dataclasses import dataclass, field
from math import isnan
from typing import Self

import numpy as np

from okaff_core.arrays import Flags, Ints
from okaff_core.engine.grouping import Grouping
from okaff_service.ingest.shapes.known import may_be_item_path
from okaff_service.pipeline.alerts.episodes import EpisodeCache, ListedEpisode
from okaff_service.pipeline.part import Names, Part, Successors
from okaff_service.pipeline.profiles import Profiles
from okaff_service.pipeline.rows import Position, Rows
from okaff_service.pipeline.silence.intervals import OVERDUE_FACTOR, IntervalEstimator
from okaff_service.pipeline.silence.record import Silence, SilenceEvents, as_episode, share_out
from okaff_service.pipeline.silence.watermark import Watermark
from okaff_service.pipeline.streams.registry import Streams
from okaff_service.pipeline.streams.table import StreamTable, rename_channels

_LEAST_GAP = 5
"""In readings. So a channel that has never had a gap is missed after 15."""

_VALUES_TO_MISS = 30
_VALUES_TO_MISS_A_RARE_ONE = 1_000
"""A field that comes with a fault and goes with it is no probe. So a channel is missed only if it
has had the first number of values, in half of its stream's readings, or else the second number."""


@dataclass(slots=True)
class _Gaps:
    """One channel's gaps. Checkpoints hold the numbers of `saved`."""

    missed: int = 0  # the stream's readings that lacked it, the present gap apart
    back_at: int = 0  # the stream's count of readings when the last gap ended
    length: int = 0  # of the present gap
    began_ms: int = 0  # the time of that gap's first reading, or 0 if it had none
    lengths: IntervalEstimator = field(default_factory=lambda: IntervalEstimator(_LEAST_GAP))

    @classmethod
    def loaded(cls, saved: list[int]) -> Self:
        return cls(saved[0], saved[1], saved[2], saved[3], IntervalEstimator(*saved[4:]))

    def saved(self) -> list[int]:
        return [self.missed, self.back_at, self.length, self.began_ms, *self.lengths.numbers()]

    def absent(self, count: int, time_ms: float) -> bool:
        """Whether it is overdue. `count` is how many readings its stream had before this one."""
        if not self.length:
            self.began_ms = 0 if isnan(time_ms) else int(time_ms)
            self.lengths.wait(count - self.back_at, _LEAST_GAP)
        began = count - self.length
        self.length += 1
        values = began - self.missed
        known = values >= max(_VALUES_TO_MISS, min(began / 2, _VALUES_TO_MISS_A_RARE_ONE))
        return known and self.length > OVERDUE_FACTOR * self.lengths.usual

    def present(self, count: int) -> None:
        if self.length:
            self.lengths.learn(self.length, _LEAST_GAP)
            self.missed, self.back_at, self.length = self.missed + self.length, count, 0


class SilentChannels(Part):
    def __init__(self, table: StreamTable, streams: Streams) -> None:
        self._streams = streams
        # 1 if the stream's latest reading lacked a channel, or its channels have changed since.
        self._in_gap = table.column("in_gap", "b", 0)
        # By stream and channel. Only channels that came late or have been absent are here.
        self._gaps: dict[str, dict[str, list[int]]] = table.notes("gaps")
        # A channel stays silent after it has been dropped from its stream.
        self._silences: dict[str, Silence] = table.notes("dead_channels")
        self._listed = EpisodeCache()

    def take_in(
        self,
        rows: Rows,
        groups: Grouping,
        counts: Ints,
        history: Flags,
        events: SilenceEvents | None,
    ) -> None:
        """`counts` has how many readings each one's stream had before. Both arrays are by row."""
        absent, in_gap = np.isnan(rows.values), self._in_gap.by_slot
        if not absent.any() and not np.count_nonzero(in_gap[groups.group_slots]):
            return
        if self._streams.profiles.membership:
            self._overlook_groups(rows, groups, absent)
        lacking = np.asarray(absent.any(axis=1))[groups.rows]
        # Only a reading in a gap, or just after one, can change anything.
        chosen = groups.rows[lacking | (groups.follow(lacking.astype(np.int8), in_gap) > 0)]
        known: dict[str, dict[str, _Gaps]] = {}
        for row, count in zip(chosen.tolist(), counts[chosen].tolist(), strict=True):
            stream = rows.streams[row]
            if (gaps := known.get(stream)) is None:
                saved = self._gaps.get(stream, {})
                gaps = known[stream] = {name: _Gaps.loaded(own) for name, own in saved.items()}
            overdue, present = {}, []
            names = self._streams.channels[stream]
            for name, is_absent in zip(names, absent[row].tolist(), strict=True):
                if is_absent:
                    own = gaps.get(name) or gaps.setdefault(name, _Gaps())
                    if own.absent(count, rows.times_ms.item(row)) and not history[row]:
                        overdue[name] = own.began_ms
                elif name in gaps:
                    gaps[name].present(count)
                    present.append(name)
            if overdue or stream in self._silences:
                self._update(stream, overdue, present, events, rows.position(row))
        for stream, gaps in known.items():
            if gaps:
                self._gaps[stream] = {name: own.saved() for name, own in gaps.items()}

    def silence_of(self, stream: str) -> Silence | None:
        return self._silences.get(stream)

    def open_episodes(self) -> list[ListedEpisode]:
        zone_for = self._streams.profiles.zone_for
        found = (
            (zone_for(stream), stream, silence["id"], silence["since_ms"], *silence["channels"])
            for stream, silence in self._silences.items()
        )
        return self._listed.made(as_episode, found)

    def channels_changed(self, stream: str, old: Names) -> None:
        """A new channel has missed all readings so far. A silent one is kept for its return."""
        names = self._streams.channels[stream]
        kept = {*names, *self._silent(stream)}
        self._gaps[stream] = {n: own for n, own in self._gaps.get(stream, {}).items() if n in kept}
        known = set(old)
        self._start_anew(stream, [name for name in names if name not in known])
        self._in_gap[stream] = 1

    def renamed(self, old: str, successors: Successors) -> None:
        rename_channels(self._gaps, successors)
        share_out(self._silences, successors)

    def all_have_had_gaps(self, stream: str) -> bool:
        return self._gaps.get(stream, {}).keys() >= set(self._streams.channels[stream])

    def stop_expecting(self, stream: str, names: Collection[str]) -> None:
        """These may never come again. Any that is silent already stays so."""
        self._start_anew(stream, set(names).difference(self._silent(stream)))

    def accept(self, stream: str, watermark: Watermark) -> str | None:
        if not (silent := self._silent(stream)):
            return None
        self._excuse(stream, silent)
        return "Its silent channels are no longer missed."

    def reset(self, stream: str) -> None:
        self.accept(stream, Watermark())

    def reconfigured(self, old: Profiles) -> None:
        new = self._streams.profiles
        for stream, names in () if new.reads_as(old) else self._streams.channels.items():
            gone = new.leaves_out(old, stream, names, self._silent(stream))
            if new.stops_reading_plainly(old):
                gone.update(filter(may_be_item_path, names))
            if gone:
                self._excuse(stream, sorted(gone))

    def _overlook_groups(self, rows: Rows, groups: Grouping, absent: Flags) -> None:
        """What a group gives is no probe. The stream that it comes from is missed instead."""
        streams, lacking = self._streams, np.asarray(absent.any(axis=1))[groups.rows]
        for span in map(groups.span, groups.total(lacking).nonzero()[0].tolist()):
            stream = rows.streams[groups.rows[span.start]]
            names, added = streams.channels[stream], streams.added_channels(stream)
            is_own = [streams.group_of(stream) != stream and name not in added for name in names]
            absent[groups.rows[span]] &= np.array(is_own)

    def _silent(self, stream: str) -> list[str]:
        return self._silences[stream]["channels"] if stream in self._silences else []

    def _start_anew(self, stream: str, names: Collection[str]) -> None:
        count = self._streams.readings[stream]
        fresh = dict.fromkeys(names, _Gaps(count, count).saved())
        self._gaps[stream] = self._gaps.get(stream, {}) | fresh

    def _excuse(self, stream: str, names: Collection[str]) -> None:
        """Each is missed again only once it has had enough values, as if it were new."""
        self._start_anew(stream, names)
        silence = self._silences.pop(stream, None)
        if silence and (left := [name for name in silence["channels"] if name not in names]):
            self._silences[stream] = silence | {"channels": left}

    def _update(
        self,
        stream: str,
        overdue: dict[str, int],
        present: list[str],
        events: SilenceEvents | None,
        position: Position,
    ) -> None:
        """`overdue` has when each of those channels' gaps began."""
        before, were = self._silences.get(stream), self._silent(stream)
        silent = sorted({*were, *overdue}.difference(present))
        if silent == were:
            return
        if before and not silent:
            del self._silences[stream]
            if events:
                events.add(stream, before, "recovered", position)
            return
        now = Silence(id=None, since_ms=min(overdue.values(), default=0) or None, channels=silent)
        if before:
            now["id"], now["since_ms"] = before["id"], before["since_ms"]
        if events and not set(silent) <= set(were):
            events.add(stream, now, "worsened" if now["id"] else "opened", position)
        self._silences[stream] = now
