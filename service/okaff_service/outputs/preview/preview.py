"""Take a file's records through a processor, and keep the tally of what came of them."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import compress, islice

from okaff_core.arrays import Floats
from okaff_service.events import AlarmEvent, RejectEvent
from okaff_service.ingest.files.options import Remarks
from okaff_service.inspection import Lookout
from okaff_service.pipeline import DetectorSettings, Outcome, PartitionProcessor, PipelineConfig
from okaff_service.pipeline.alerts.bound_events import why_unused
from okaff_service.pipeline.alerts.withheld import WHYS
from okaff_service.pipeline.groups.alignment import LEAST_VOTERS
from okaff_service.pipeline.groups.membership import why_unmatched
from okaff_service.pipeline.groups.merging import MOST_HELD, Arrival
from okaff_service.pipeline.view import StreamsView
from okaff_service.records import Origin, Record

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
    """One run over a file. `timed` says whether the rows have times of their own."""

    def __init__(self, settings: DetectorSettings, timed: bool, remarks: Remarks) -> None:
        config = PipelineConfig.from_settings(settings if timed else settings.untimed())
        if settings.groups:
            config = replace(config, forwards="groups")
        self.processor = PartitionProcessor(Origin(remarks.name, remarks.name, 0), config)
        self.processor.tap = self._note_times if timed else None
        self.totals: Counter[str] = Counter()
        self.alarms: Counter[str] = Counter()  # by stream
        self.is_backward = False  # whether the file is read from its end
        self._first_ms: dict[str, float] = {}
        self._newest_ms: dict[str, float] = {}
        self._remarks = remarks
        self._lookout = Lookout(config)

    def run(
        self, records: Iterator[Record], batch_rows: Callable[[], int] = lambda: _BATCH_ROWS
    ) -> Iterator[Outcome]:
        """What came of each batch.

        The readings of groups are held and sorted by time, as far as a worker would hold them, so
        a file may have one sensor after another.
        """
        processor, held = self.processor, list[Arrival]()
        while batch := take_batch(records, max(batch_rows(), min(len(held), _BATCH_ROWS))):
            self.is_backward = self.is_backward or batch[0][0] > batch[-1][0]
            outcome = processor.process(batch)
            held += [Arrival(one, processor.origin, one.offset) for _, one in outcome.outgoing]
            self._look_out(batch)
            yield self._count(outcome)
            if len(held) > 2 * MOST_HELD:
                yield from self._align(held, MOST_HELD, batch_rows)
        yield from self._align(held, 0, batch_rows)

    def _align(self, held: list[Arrival], kept: int, rows: Callable[[], int]) -> Iterator[Outcome]:
        """Take out the earliest readings, until only so many are left."""
        held.sort(key=lambda arrival: (arrival.reading.time_ms, arrival.reading.stream))
        while len(held) > kept:
            some, outcome = held[: min(rows(), len(held) - kept)], Outcome()
            del held[: len(some)]
            for _ in self.processor.work_aligned(some, outcome, last=not held):
                continue
            yield self._count(outcome)

    def _look_out(self, batch: list[Record]) -> None:
        """The file's reader has its own notes on times, and on a table's ids."""
        for sign in [] if self._remarks.is_table else self._lookout.see(batch):
            if sign.subject in ("mixed", "unwatched", "quality", "wrapped"):
                self._remarks.say(sign.text)

    def _count(self, outcome: Outcome) -> Outcome:
        totals = self.totals
        totals.update(f"withheld {trace.why}" for trace in outcome.withheld)
        for event in outcome.events:
            if isinstance(event, AlarmEvent):
                self.alarms[event.stream] += 1
                totals["episodes"] += event.episode == event.id
            elif isinstance(event, RejectEvent):
                self._remarks.bad_row(event.source.offset, event.detail)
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

    def _note_times(self, streams: list[str], times_ms: Floats, _values: Floats) -> None:
        for stream, time_ms in zip(streams, times_ms.tolist(), strict=True):
            if stream not in self._first_ms:
                self._first_ms[stream] = self._newest_ms[stream] = time_ms
            elif time_ms > self._newest_ms[stream]:
                self._newest_ms[stream] = time_ms

    def stream_days(self) -> float:
        """Each stream's run from its first reading to its newest. Rows with no times have none."""
        return sum(self._newest_ms[s] - first for s, first in self._first_ms.items()) / _DAY_MS

    def alarms_per_stream_day(self) -> float | None:
        return self.alarms.total() / days if (days := self.stream_days()) else None

    def noisiest(self) -> list[str]:
        return sorted(self.alarms, key=lambda name: (-self.alarms[name], name))[:_STREAMS_SHOWN]

    def closing_notes(self) -> Iterator[str]:
        streams, totals = self.processor.view(), self.totals
        names = sorted(set().union(*set(map(streams.own_channels, streams.ids()))))
        more = f" and {len(names) - _CHANNELS_SHOWN} more" if len(names) > _CHANNELS_SHOWN else ""
        yield f"Channels: {', '.join(names[:_CHANNELS_SHOWN])}{more}"
        yield (
            f"Streams: {len(streams)}. Readings: {totals['readings']}. "
            f"Unreadable rows: {self._remarks.unreadable_rows}. "
            f"Alarms: {self.alarms.total()}."
        )
        yield from self._notes_on_groups()
        yield from map(why_unused, self.processor.state.bounds.unused())
        backward, too_short = totals["backward"], _count_never_monitored(streams)
        figures = {
            "Cells that are not numbers, taken as empty": self._remarks.unreadable_cells,
            "Alarms held back by kinds or min_change": totals["suppressed"],
            "Times that a stream's channels changed": totals["relearned"],
            OUT_OF_ORDER: backward,
            "Streams that ended before their warm-up did, and so could not alarm": too_short,
        }
        yield from (f"{what}: {count}." for what, count in figures.items() if count)
        if reasons := [f"{count} {why}" for why in WHYS if (count := totals[f"withheld {why}"])]:
            yield f"Withheld: {', '.join(reasons)}. --show-withheld lists them."
        silent = [episode for episode in streams.decided_episodes() if episode.kind == "silent"]
        for episode in silent[:_STREAMS_SHOWN]:
            yield f"At the end, in {episode.stream}: {episode.summary}"
        if len(silent) > _STREAMS_SHOWN:
            yield f"More streams that end with a silent channel: {len(silent) - _STREAMS_SHOWN}."
        if totals["readings"] == 1 and len(names) > _CHANNELS_SHOWN:
            yield "The whole file is one reading. If it is JSON, give just the array of its rows."
        if 2 * (backward - totals["withheld copy"]) > totals["readings"]:
            yield (
                "If rows are out of order, sort the file. If sensors share it, add --key COLUMN."
            )
        if (rate := self.alarms_per_stream_day()) is not None:
            days = rounded(self.stream_days())
            yield f"Alarms a stream-day: {rounded(rate)}, over {days} stream-days."
        if len(streams) > 1 and self.alarms:
            noisiest = ", ".join(f"{name} ({self.alarms[name]})" for name in self.noisiest())
            yield f"Noisiest streams: {noisiest}"

    def _notes_on_groups(self) -> Iterator[str]:
        state = self.processor.state
        membership, counts = state.streams.profiles.membership, state.aligner.member_counts()
        yield from map(why_unmatched, membership.unmatched(state.streams.channels))
        if counts:
            yield f"Groups: {len(counts)}, with {sum(counts.values())} members."
        if small := [name for name, members in counts.items() if members < LEAST_VOTERS]:
            yield (
                f"Groups with fewer than {LEAST_VOTERS} members, each of which is judged alone: "
                f"{len(small)}, such as {small[0]}."
            )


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
