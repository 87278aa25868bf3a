"""Take a file's records through a processor, and keep the tally of what came of them."""

from collections import Counter
from collections.abc import Iterator
from itertools import islice

from okaff_service.events import AlarmEvent, RejectEvent
from okaff_service.ingest.files.options import Remarks
from okaff_service.inspection import Lookout
from okaff_service.outputs.preview.noise import Noise, rounded
from okaff_service.pipeline import DetectorSettings, Outcome, PartitionProcessor, PipelineConfig
from okaff_service.pipeline.alerts.withheld import WHYS
from okaff_service.records import Origin, Record

OUT_OF_ORDER = "Readings dated no later than the one before"
_BATCH_ROWS = (500, 32_000)
_BATCH_BYTES = 2**21
_CHANNELS_SHOWN = 20
_SILENT_SHOWN = 5


class Preview:
    """`timed` says whether the rows have times of their own."""

    def __init__(self, settings: DetectorSettings, timed: bool, remarks: Remarks) -> None:
        config = PipelineConfig.from_settings(settings if timed else settings.untimed())
        self.processor = PartitionProcessor(Origin(remarks.name, remarks.name, 0), config)
        self.totals: Counter[str] = Counter()
        self.noise = Noise(timed)
        self.processor.tap = self.noise.see
        self._remarks = remarks
        self._lookout = Lookout(config)

    def batch_rows(self) -> int:
        """Few at first, since a stream's readings go one by one in the batch where it begins."""
        return min(max(4 * self.totals["readings"], _BATCH_ROWS[0]), _BATCH_ROWS[1])

    def process(self, batch: list[Record]) -> Outcome:
        outcome, totals = self.processor.process(batch), self.totals
        totals.update(f"withheld {trace.why}" for trace in outcome.withheld)
        for event in outcome.events:
            if isinstance(event, AlarmEvent):
                self.noise.count(event)
            elif isinstance(event, RejectEvent):
                self._remarks.bad_row(event.source.offset, event.detail)
        for subject, text in outcome.notices:
            if not totals[subject]:
                self._remarks.say(text)
            totals[subject] += 1
        # A file's reader speaks of its times, and of a table's ids.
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
            f"Alarms: {self.noise.alarms.total()}."
        )
        too_short = sum(
            not monitoring and not streams.last_alarm(key)
            for overview in streams.overviews()
            for key, monitoring in zip(overview.keys, overview.monitoring, strict=True)
        )
        backward = totals["backward"]
        counts = {
            "Cells that are not numbers, taken as empty": self._remarks.unreadable_cells,
            "Alarms held back by kinds or min_change": totals["suppressed"],
            "Times that a stream's channels changed": totals["relearned"],
            OUT_OF_ORDER: backward,
            "Streams that ended before their warm-up did, and so could not alarm": too_short,
        }
        yield from (f"{what}: {count}." for what, count in counts.items() if count)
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
        if (rate := self.noise.per_stream_day()) is not None:
            days = rounded(self.noise.stream_days())
            yield f"Alarms a stream-day: {rounded(rate)}, over {days} stream-days."
        if len(streams) > 1 and (noisiest := self.noise.noisiest()):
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
