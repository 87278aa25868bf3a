"""Take a file's records through a processor, and keep the tally of what came of them."""

from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np

from okaff_core.arrays import Floats
from okaff_service.events import AlarmEvent, RejectEvent
from okaff_service.ingest.files.options import Remarks
from okaff_service.inspection import Lookout
from okaff_service.pipeline import DetectorSettings, Outcome, PartitionProcessor, PipelineConfig
from okaff_service.pipeline.alerts.withheld import WHYS
from okaff_service.records import Origin, Record

OUT_OF_ORDER = "Readings dated no later than the one before"
_BATCH_ROWS = (500, 32_000)
"""The smallest and the largest batch, in rows. Larger batches are quicker per row."""
_BATCH_BYTES = 2**21
"""A batch of long rows ends sooner, at this size, to bound the memory."""
_CHANNELS_SHOWN = 20
"""The closing notes name this many channels, and count the rest."""
_SILENT_SHOWN = 5
"""They describe this many streams that end with a silent channel, and count the rest."""
_DAY_MS = 86_400_000
_STREAMS_SHOWN = 5
"""They name this many of the streams that alarm most."""


class Preview:
    """`timed` says whether the rows have times of their own."""

    def __init__(self, settings: DetectorSettings, timed: bool, remarks: Remarks) -> None:
        config = PipelineConfig.from_settings(settings if timed else settings.untimed())
        self.processor = PartitionProcessor(Origin(remarks.name, remarks.name, 0), config)
        self.totals: Counter[str] = Counter()
        self.counts = AlarmCounts(timed)
        self.processor.tap = self.counts.see
        self._remarks = remarks
        self._lookout = Lookout(config)

    def batch_rows(self) -> int:
        """Batches start small, since a new stream's first batch is processed row by row."""
        return min(max(4 * self.totals["readings"], _BATCH_ROWS[0]), _BATCH_ROWS[1])

    def process(self, batch: list[Record]) -> Outcome:
        outcome, totals = self.processor.process(batch), self.totals
        totals.update(f"withheld {trace.why}" for trace in outcome.withheld)
        for event in outcome.events:
            if isinstance(event, AlarmEvent):
                self.counts.count(event)
            elif isinstance(event, RejectEvent):
                self._remarks.bad_row(event.source.offset, event.detail)
        for subject, text in outcome.notices:
            if not totals[subject]:
                self._remarks.say(text)
            totals[subject] += 1
        # The file's reader has its own notes on times, and on a table's ids.
        for sign in [] if self._remarks.is_table else self._lookout.see(batch):
            if sign.subject in ("mixed", "unwatched", "quality"):
                self._remarks.say(sign.text)
        totals.update(
            readings=outcome.readings,
            backward=outcome.backward_times,
            suppressed=outcome.suppressed,
            relearned=len(outcome.relearned),
        )
        return outcome

    def closing_notes(self) -> Iterator[str]:
        streams, totals = self.processor.view(), self.totals
        names = sorted(set().union(*set(map(streams.channels, streams.ids()))))
        more = f" and {len(names) - _CHANNELS_SHOWN} more" if len(names) > _CHANNELS_SHOWN else ""
        yield f"Channels: {', '.join(names[:_CHANNELS_SHOWN])}{more}"
        yield (
            f"Streams: {len(streams)}. Readings: {totals['readings']}. "
            f"Unreadable rows: {self._remarks.unreadable_rows}. "
            f"Alarms: {self.counts.alarms.total()}."
        )
        too_short = sum(
            not (monitoring or restarted or streams.last_alarm(key))
            for overview in streams.overviews()
            for key, monitoring, restarted in zip(
                overview.keys, overview.monitoring, overview.restarted, strict=True
            )
        )
        backward = totals["backward"]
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
        yield from (f"At the end, in {one.stream}: {one.summary}" for one in silent[:_SILENT_SHOWN])
        if len(silent) > _SILENT_SHOWN:
            yield f"More streams that end with a silent channel: {len(silent) - _SILENT_SHOWN}."
        if totals["readings"] == 1 and len(names) > _CHANNELS_SHOWN:
            yield "The whole file is one reading. If it is JSON, give just the array of its rows."
        if 2 * (backward - totals["withheld copy"]) > totals["readings"]:
            yield (
                "If rows are out of order, sort the file. If sensors share it, add --key COLUMN."
            )
        if (rate := self.counts.per_stream_day()) is not None:
            days = rounded(self.counts.stream_days())
            yield f"Alarms a stream-day: {rounded(rate)}, over {days} stream-days."
        if len(streams) > 1 and (noisiest := self.counts.noisiest()):
            yield f"Noisiest streams: {', '.join(f'{name} ({n})' for name, n in noisiest)}"


def take_batch(
    records: Iterator[Record], rows: int, most_bytes: int = _BATCH_BYTES
) -> list[Record]:
    batch, size_bytes = [], 0
    for record in islice(records, rows):
        batch.append(record)
        if (size_bytes := size_bytes + len(record[3] or b"")) >= most_bytes:
            break
    return batch


class AlarmCounts:
    """How often a file's streams alarm.

    A stream's days run from its first reading to its newest. Rows with no times have no days.
    """

    def __init__(self, timed: bool) -> None:
        self.alarms: Counter[str] = Counter()
        self.episodes = 0
        self._timed = timed
        self._first_ms: dict[str, float] = {}
        self._newest_ms: dict[str, float] = {}

    def see(self, streams: list[str], times_ms: Floats, _values: Floats) -> None:
        """Note the times of a batch's readings. It is called as the processor's `tap`."""
        if not self._timed:
            return
        first_ms, newest_ms = self._first_ms, self._newest_ms
        seen: Iterable[tuple[str, float]] = zip(streams, times_ms.tolist(), strict=True)
        if streams.count(streams[0]) == len(streams):
            seen = (streams[0], float(times_ms[0])), (streams[0], float(np.fmax.reduce(times_ms)))
        for stream, time_ms in seen:
            if stream not in first_ms:
                first_ms[stream] = newest_ms[stream] = time_ms
            elif time_ms > newest_ms[stream]:
                newest_ms[stream] = time_ms

    def count(self, alarm: AlarmEvent) -> None:
        self.alarms[alarm.stream] += 1
        self.episodes += alarm.episode == alarm.id

    def stream_days(self) -> float:
        return sum(self._newest_ms[s] - first for s, first in self._first_ms.items()) / _DAY_MS

    def per_stream_day(self) -> float | None:
        days = self.stream_days()
        return self.alarms.total() / days if days else None

    def noisiest(self, count: int = _STREAMS_SHOWN) -> list[tuple[str, int]]:
        return sorted(self.alarms.items(), key=lambda item: (-item[1], item[0]))[:count]


def rounded(number: float) -> str:
    return f"{number:,.0f}" if number >= 100 else f"{number:.3g}"
