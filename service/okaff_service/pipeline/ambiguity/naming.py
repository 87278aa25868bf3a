"""Choose between a reading's two names: by what its message calls it, or as plain JSON.

A stream that has plain names keeps them for as long as each stands for one series. Such a stream
comes from a release that knew no shapes, or from messages of one metric, which begin so. If two
series meet in one plain channel while the stream is on trial, it is a mixture: it is forgotten, and
all go by name. After the trial its series keep their channels wherever a message puts them, and
others go by name.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property, lru_cache
from typing import TypedDict

from okaff_service.ingest.ambiguous import Names, Twofold, metric_channels, metric_stream
from okaff_service.ingest.blocks import Block
from okaff_service.ingest.readings import MAX_NAME_LENGTH, Reading

TRIAL_MESSAGES = 50

Series = dict[str, dict[str, str]]  # by named stream and channel, the plain channel


class Kept(TypedDict):
    messages: int  # up to `TRIAL_MESSAGES`
    series: Series


class Namer:
    """For one batch. `split_from` has the plain id of each metric that has a stream of its own."""

    def __init__(
        self,
        channels: Mapping[str, Names],
        kept: dict[str, Kept],
        split_from: dict[str, str],
        max_channels: int,
    ) -> None:
        self._channels, self._kept, self._split_from = channels, kept, split_from
        self._max_channels = max_channels

    def name(self, readings: list[Reading]) -> tuple[list[Reading], list[str]]:
        """One message's readings, and the mixtures to forget before they are routed."""
        named, mixtures, groups = [], [], defaultdict(list)
        for reading in readings:
            if type(reading) is Twofold:
                groups[reading.plain[0]].append(reading)
            else:
                named.append(reading)
        for stream, group in groups.items():
            series = self._series_with(stream, group) if self._may_keep(stream, group) else {}
            if series is None:
                mixtures += [stream] if self._give_up(stream, group) else []
            elif members := [reading for reading in group if reading.named[0] in series]:
                count = self._kept[stream]["messages"] if stream in self._kept else 0
                self._kept[stream] = Kept(messages=min(count + 1, TRIAL_MESSAGES), series=series)
                named += self._as_plain(stream, series, members)
            named += [self._by_name(r) for r in group if r.named[0] not in (series or ())]
        return named, mixtures

    def certain(self, block: Block) -> list[tuple[str, Names] | None]:
        """What `name` would make of each row, wherever it would change nothing in doing so."""
        assert block.metric_field is not None
        names, field, kept = block.names, block.metric_field, self._kept

        @lru_cache(None)
        def claims(metric: str) -> tuple[Names | None, dict[str, str]]:
            own = metric_channels(names, field, metric)
            return own, dict(zip(own or names, names, strict=True))

        def naming(stream: str, metric: str) -> tuple[str, Names] | None:
            own, wanted = claims(metric)
            if own is None:
                return stream, names
            named = metric_stream(stream, names, metric, own)
            if (note := kept.get(stream)) is None:
                return (named, own) if named in self._split_from else None
            if note["messages"] < TRIAL_MESSAGES:
                return None
            if (series := note["series"].get(named)) is None:
                return (named, own) if named in self._split_from else None
            return (stream, names) if wanted.items() <= series.items() else None

        return list(map(naming, block.streams, block.metrics))

    def _may_keep(self, stream: str, group: list[Twofold]) -> bool:
        if stream in self._kept:
            return True
        if group[0].metric is not None:
            return group[0].named[0] not in self._channels and not self._was_split(stream)
        known = set(self._channels.get(stream, ()))
        return bool(known) and any(
            plain in known and (reading.named[0], name) != (stream, plain)
            for reading in group
            for name, plain in _pairs(reading)
        )

    def _series_with(self, stream: str, group: list[Twofold]) -> Series | None:
        """The stream's series, with those of the group that join it. None if it is a mixture."""
        note = self._kept.get(stream, Kept(messages=0, series={}))
        series, on_trial, new = note["series"], note["messages"] < TRIAL_MESSAGES, []
        for reading in group:
            own = series.get(reading.named[0], {})
            if on_trial and any(own.get(name, plain) != plain for name, plain in _pairs(reading)):
                return None
            is_apart = not own and reading.named[0] != stream and reading.named[0] in self._channels
            if not is_apart and any(name not in own for name in reading.named[1]):
                new.append(reading)
        return self._joined(stream, series, new, on_trial) if new else series

    def _joined(
        self, stream: str, series: Series, readings: list[Twofold], on_trial: bool
    ) -> Series | None:
        known = set(self._channels.get(stream, ()))
        series = {
            named: left
            for named, own in series.items()
            if (left := {name: plain for name, plain in own.items() if plain in known})
        }
        taken = {plain for own in series.values() for plain in own.values()}
        for reading in readings:
            named = reading.named[0]
            own = series.get(named, {})
            new = [(name, plain) for name, plain in _pairs(reading) if name not in own]
            clashes = any(plain in taken for _, plain in new)
            if clashes and on_trial:
                return None
            belongs = not known.isdisjoint(reading.plain[1]) or (reading.metric and not series)
            if own or named == stream or (belongs and not clashes):
                for name, plain in new:
                    spare = name if named == stream else f"{named}/{name}"[-MAX_NAME_LENGTH:]
                    own[name] = spare if plain in taken else plain
                    taken.add(own[name])
                series[named] = own
        return series

    def _give_up(self, stream: str, group: list[Twofold]) -> bool:
        """Whether to forget the stream. It stays for channels that other messages gave it."""
        note = self._kept.pop(stream, None)
        if stream not in self._channels:
            return False
        if group[0].metric is None:
            return True
        mixed = {plain for reading in group for plain in reading.plain[1]}
        for own in note["series"].values() if note else ():
            mixed.update(own.values())
        return mixed.issuperset(self._channels[stream])

    def _as_plain(self, stream: str, series: Series, group: Iterable[Twofold]) -> Iterator[Reading]:
        """Items share one reading, as in plain JSON, until one comes again."""
        values: dict[str, float] = {}
        time_ms = 0.0
        for reading in group:
            names = list(map(series[reading.named[0]].__getitem__, reading.named[1]))
            is_full = len(values) + len(names) > self._max_channels
            if values and (is_full or not values.keys().isdisjoint(names)):
                yield _sorted(stream, time_ms, values)
                values = {}
            time_ms = max(time_ms, reading[1]) if values else reading[1]
            values.update(zip(names, reading[3], strict=True))
        if values:
            yield _sorted(stream, time_ms, values)

    def _by_name(self, reading: Twofold) -> Reading:
        stream, names = reading.named
        if reading.metric is None:
            return stream, reading[1], names, reading[3]
        if stream not in self._split_from:
            self._split_from[stream] = reading.plain[0]
            self._metrics_of[reading.plain[0]].append(stream)
        return _sorted(stream, reading[1], dict(zip(names, reading[3], strict=True)))

    def _was_split(self, stream: str) -> bool:
        return any(self._split_from.get(one) == stream for one in self._metrics_of.get(stream, ()))

    @cached_property
    def _metrics_of(self) -> defaultdict[str, list[str]]:
        """It may hold streams that have been forgotten since."""
        metrics = defaultdict(list)
        for metric, stream in self._split_from.items():
            metrics[stream].append(metric)
        return metrics


def _pairs(reading: Twofold) -> Iterator[tuple[str, str]]:
    return zip(reading.named[1], reading.plain[1], strict=True)


def _sorted(stream: str, time_ms: float, values: dict[str, float]) -> Reading:
    names = tuple(sorted(values))
    return stream, time_ms, names, list(map(values.__getitem__, names))
