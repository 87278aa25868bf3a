"""Take a file's or a topic's records through the pipeline, and keep the tally of the results."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import compress, islice
from math import inf, isnan
from typing import Self

from okaff_core.arrays import Floats
from okaff_service.events import AlarmEvent, RejectEvent
from okaff_service.ingest.files.options import Remarks
from okaff_service.inspection import Lookout
from okaff_service.outputs.preview.partitions import Fetched, Partitions
from okaff_service.outputs.preview.silences import Silences
from okaff_service.outputs.review import Review, TimeRange, review, time_of
from okaff_service.pipeline import DetectorSettings, Outcome, PipelineConfig
from okaff_service.pipeline.alerts.bound_events import why_unused
from okaff_service.pipeline.alerts.withheld import WHYS
from okaff_service.pipeline.groups.alignment import LEAST_VOTERS
from okaff_service.pipeline.groups.membership import why_unmatched
from okaff_service.pipeline.settings import BoundSettings
from okaff_service.pipeline.view import StreamsView
from okaff_service.records import PartitionId, Record
from okaff_service.runtime.delivery.ports import Topic

OUT_OF_ORDER = "Readings dated no later than the one before"
_BATCH_ROWS = 32_000
"""A batch has so many rows, since large batches are quicker per row."""
_BATCH_BYTES = 2**21
"""A batch of long rows ends sooner, at this size, to bound the memory."""
_CHANNELS_SHOWN = 20
"""The closing notes name this many channels, and count the rest."""
_STREAMS_SHOWN = 5
"""They name this many of the streams that alarm most, and of those with a silent channel."""
_DAY_MS = 86_400_000


class Preview:
    """One run under one choice of settings. Give it each batch with `take`, and then `finish`."""

    def __init__(
        self,
        topics: list[Topic],
        configs: Mapping[str, PipelineConfig],
        remarks: Remarks,
        shown: TimeRange,
        *,
        is_file: bool = False,
        timed: bool = True,
    ) -> None:
        """`configs` is by input topic. `timed` says whether the readings' times are real."""
        self._lookouts = {name: Lookout(config) for name, config in configs.items()}
        configs = {name: _publishing_silence(config) for name, config in configs.items()}
        self._partitions = Partitions(topics, configs, is_file=is_file)
        self.processors = list(self._partitions.processors.values())
        self.shown = shown  # Only its alarms count, but every reading is learned from.
        self.totals: Counter[str] = Counter()
        self.alarms: Counter[str] = Counter()  # by stream
        self.events: list[AlarmEvent] | None = None  # a list, to keep them for `review`
        self.is_backward = False  # whether the file is read from its end
        self.batch_rows: Callable[[], int] = lambda: _BATCH_ROWS
        self._remarks, self._is_file = remarks, is_file
        self._silences = Silences(is_file=is_file)
        self._now_ms: float | None = None
        # By topic and stream, the times of its first reading and of its newest.
        self._spans_ms: dict[str, dict[str, list[float]]] = {name: {} for name in configs}
        for processor in self.processors if timed else ():
            processor.tap = partial(_note_times, self._spans_ms[processor.origin.input_topic])
            self._silences.listen(processor)

    @classmethod
    def of_file(
        cls, settings: DetectorSettings, timed: bool, remarks: Remarks, shown: TimeRange
    ) -> Self:
        """A file is a topic with one partition."""
        name = remarks.name
        config = PipelineConfig.from_settings(settings if timed else settings.untimed())
        topics = [Topic(name, name, 1), Topic(f"{name}/groups", name, 1, forwarded_from=name)]
        return cls(topics, {name: config}, remarks, shown, is_file=True, timed=timed)

    def file_batches(self, records: Iterator[Record]) -> Iterator[Fetched]:
        while batch := take_batch(records, self.next_rows()):
            yield {PartitionId(self._remarks.name, 0): batch}

    def next_rows(self) -> int:
        """While forwarded readings pile up, none reaches the detector, so batches may grow."""
        return max(self.batch_rows(), min(self._partitions.held_readings, _BATCH_ROWS))

    def take(self, batch: Fetched) -> Iterator[Outcome]:
        for key, records in batch.items():
            self.is_backward = self.is_backward or records[0][0] > records[-1][0]
            self._look_out(key.topic, records)
        return map(self._count, self._partitions.take(batch, self.batch_rows))

    def finish(self, now_ms: float | None = None) -> Iterator[Outcome]:
        """`now_ms` is a time until which no more was sent. By default, the newest reading's."""
        self._now_ms = now_ms
        return map(self._count, self._partitions.finish(self.batch_rows))

    def run(self, batches: Iterable[Fetched]) -> Iterator[Outcome]:
        for batch in batches:
            yield from self.take(batch)
        yield from self.finish()

    def review(self) -> Review:
        """Once it has finished. It has only silences, unless `events` were kept."""
        open_now = [
            (processor.origin.input_topic, episode)
            for processor in (self.processors if self.events else ())
            for episode in processor.view().decided_episodes()
            if episode.kind != "silent"
        ]
        silences = review(self._silences.events(self._now_ms), *self.shown).silences
        return Review.of(review(self.events or (), *self.shown, open_now).episodes + silences)

    def _look_out(self, topic: str, batch: list[Record]) -> None:
        """The file's reader has its own notes on times, and on a table's ids."""
        for sign in [] if self._remarks.is_table else self._lookouts[topic].see(batch):
            if sign.subject in ("mixed", "unwatched", "quality", "wrapped"):
                self._remarks.say(sign.text)

    def _count(self, outcome: Outcome) -> Outcome:
        totals = self.totals
        totals.update(f"withheld {trace.why}" for trace in outcome.withheld)
        self._silences.take(outcome)
        for event in outcome.events:
            if isinstance(event, AlarmEvent):
                if self.events is not None:
                    self.events.append(event)
                if self.shown.holds(time_of(event)):
                    self.alarms[event.stream] += 1
                    totals["episodes"] += event.episode == event.id
            elif isinstance(event, RejectEvent):
                source = event.source
                where = "" if self._is_file else f" ({PartitionId(source.topic, source.partition)})"
                self._remarks.bad_row(source.offset, event.detail + where)
        for subject, text in outcome.notices:
            if not totals[subject]:
                self._remarks.say(text)
            totals[subject] += 1
        totals.update(
            readings=outcome.readings,
            backward=outcome.backward_times,
            suppressed=outcome.suppressed,
            relearned=len(outcome.relearned),
        )
        return outcome

    def stream_days(self) -> float:
        """Each stream's run from its first reading to its newest. Rows with no times have none."""
        since, until = self.shown
        from_ms = since.timestamp() * 1e3 if since else -inf
        to_ms = until.timestamp() * 1e3 if until else inf
        spans = (span for own in self._spans_ms.values() for span in own.values())
        return (
            sum(max(min(last, to_ms) - max(first, from_ms), 0) for first, last in spans) / _DAY_MS
        )

    def alarms_per_stream_day(self) -> float | None:
        return self.alarms.total() / days if (days := self.stream_days()) else None

    def noisiest(self) -> list[str]:
        return sorted(self.alarms, key=lambda name: (-self.alarms[name], name))[:_STREAMS_SHOWN]

    def closing_notes(self) -> Iterator[str]:
        views, totals = [processor.view() for processor in self.processors], self.totals
        names = sorted(set().union(*{v.own_channels(stream) for v in views for stream in v.ids()}))
        streams = sum(map(len, views))
        more = f" and {len(names) - _CHANNELS_SHOWN} more" if len(names) > _CHANNELS_SHOWN else ""
        yield f"Channels: {', '.join(names[:_CHANNELS_SHOWN])}{more}"
        yield (
            f"Streams: {streams}. Readings: {totals['readings']}. "
            f"Unreadable {'rows' if self._is_file else 'messages'}: "
            f"{self._remarks.unreadable_rows}. "
            f"Alarms: {self.alarms.total()}."
        )
        yield from self._notes_on_groups()
        yield from self._notes_on_bounds()
        backward, too_short = totals["backward"], sum(map(_count_never_monitored, views))
        figures = {
            "Cells that are not numbers, taken as empty": self._remarks.unreadable_cells,
            "Alarms held back by settings": totals["suppressed"],
            "Times that a stream's channels changed": totals["relearned"],
            OUT_OF_ORDER: backward,
            "Streams that ended before their warm-up did, and so could not alarm": too_short,
        }
        yield from (f"{what}: {count}." for what, count in figures.items() if count)
        if reasons := [f"{count} {why}" for why in WHYS if (count := totals[f"withheld {why}"])]:
            yield f"Withheld: {', '.join(reasons)}. --show-withheld lists them."
        silent = [e for v in views for e in v.decided_episodes() if e.kind == "silent"]
        for episode in silent[:_STREAMS_SHOWN]:
            yield f"At the end, in {episode.stream}: {episode.summary}"
        if len(silent) > _STREAMS_SHOWN:
            yield f"More streams that end with a silent channel: {len(silent) - _STREAMS_SHOWN}."
        if self._is_file and totals["readings"] == 1 and len(names) > _CHANNELS_SHOWN:
            yield "The whole file is one reading. If it is JSON, give just the array of its rows."
        if self._is_file and 2 * (backward - totals["withheld copy"]) > totals["readings"]:
            yield (
                "If rows are out of order, sort the file. If sensors share it, add --key COLUMN."
            )
        if (rate := self.alarms_per_stream_day()) is not None:
            days = rounded(self.stream_days())
            yield f"Alarms a stream-day: {rounded(rate)}, over {days} stream-days."
        if streams > 1 and self.alarms:
            noisiest = ", ".join(f"{name} ({self.alarms[name]})" for name in self.noisiest())
            yield f"Noisiest streams: {noisiest}"

    def _notes_on_bounds(self) -> Iterator[str]:
        """A bound that holds on no stream of one partition may hold on another's."""
        given, used = list[BoundSettings](), list[BoundSettings]()
        for processor in self.processors:
            bounds, unused = processor.config.watching.bounds, processor.state.bounds.unused()
            given += bounds
            used += [bound for bound in bounds if bound not in unused]
        yield from dict.fromkeys(why_unused(bound) for bound in given if bound not in used)

    def _notes_on_groups(self) -> Iterator[str]:
        states = [processor.state for processor in self.processors]
        counts = {name: n for state in states for name, n in state.aligner.member_counts().items()}
        streams = (stream for state in states for stream in state.streams.channels)
        yield from map(why_unmatched, states[0].streams.profiles.membership.unmatched(streams))
        if counts:
            yield f"Groups: {len(counts)}, with {sum(counts.values())} members."
        if small := [name for name, members in counts.items() if members < LEAST_VOTERS]:
            yield (
                f"Groups with fewer than {LEAST_VOTERS} members, each of which is judged alone: "
                f"{len(small)}, such as {small[0]}."
            )


def _publishing_silence(config: PipelineConfig) -> PipelineConfig:
    """That changes no alarm, and shows when each silence would have begun."""
    return replace(config, watching=config.watching.model_copy(update={"publish_silence": True}))


def _note_times(
    spans_ms: dict[str, list[float]], streams: list[str], times_ms: Floats, _values: Floats
) -> None:
    for stream, time_ms in zip(streams, times_ms.tolist(), strict=True):
        if (span := spans_ms.get(stream)) is None:
            if not isnan(time_ms):
                spans_ms[stream] = [time_ms, time_ms]
        elif time_ms > span[1]:
            span[1] = time_ms


def _count_never_monitored(streams: StreamsView) -> int:
    """The streams that are in their first warm-up, and not just learning again."""
    total = 0
    for bank in streams.overviews():
        warming = ~(bank.monitoring | bank.restarted)
        total += int(warming.sum())
        if warming.any():
            # A stream also begins afresh when it is found to be a counter, or to be none. Only its
            # count of readings then shows that it had warmed up before.
            needed = streams.state(bank.keys[warming.argmax()]).warmup_needed
            for state in map(streams.state, compress(bank.keys, warming & (bank.count >= needed))):
                total -= state.count - state.warmup_seen - sum(state.withheld.values()) >= needed
    return total


def take_batch(
    records: Iterator[Record], rows: int, most_bytes: int = _BATCH_BYTES
) -> list[Record]:
    batch, size_bytes = [], 0
    for record in islice(records, rows):
        batch.append(record)
        if (size_bytes := size_bytes + len(record[3] or b"")) >= most_bytes:
            break
    return batch


def rounded(number: float) -> str:
    return f"{number:,.0f}" if number >= 100 else f"{number:.3g}"
