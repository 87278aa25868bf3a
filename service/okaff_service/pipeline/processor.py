"""The partition processor.

Its state and events are a pure function of the config and the records: it reads no clock, does no
I/O beyond asking the config's source for schemas, and gives the same result however the records
are split into batches.
"""

from collections.abc import Callable, Iterable, Sequence

from okaff_service.events import AlarmEvent
from okaff_service.ingest import Decoder, SchemaSource
from okaff_service.ingest.blocks import Decoded
from okaff_service.pipeline.alerts.events import reject_event
from okaff_service.pipeline.alerts.feedback import Action, Intent
from okaff_service.pipeline.ambiguity.plain_reading import PlainReader
from okaff_service.pipeline.batch import Batch, Outcome, Tap
from okaff_service.pipeline.commands import Applied, apply_command
from okaff_service.pipeline.config import PipelineConfig
from okaff_service.pipeline.groups.forwarding import Diverted, Diverter
from okaff_service.pipeline.groups.merging import Arrival
from okaff_service.pipeline.groups.records import Received, unpack
from okaff_service.pipeline.profiles import Profiles
from okaff_service.pipeline.routing import Router
from okaff_service.pipeline.rows import Work
from okaff_service.pipeline.silence.watermark import Watermark
from okaff_service.pipeline.state import PartitionState
from okaff_service.pipeline.view import StreamsView
from okaff_service.records import Origin, Record


class PartitionProcessor:
    """Not thread-safe. Set `tap` to see the readings go by, and `alarm_tap` their alarms after.

    While it is `guarded`, an exception in the detector costs only the stream that caused it. That
    takes a copy of each stream before its readings, so a caller that can rebuild the state may
    turn it off until `DetectorFailed` is raised.
    """

    def __init__(
        self, origin: Origin, config: PipelineConfig, state: PartitionState | None = None
    ) -> None:
        self.origin = origin
        self.config = config
        self.state = state or PartitionState(Profiles(config))
        self.streams = self.state.streams
        self.guarded = True
        self.tap: Tap | None = None
        self.alarm_tap: Callable[[AlarmEvent], None] | None = None
        self.use_schemas(config.schemas)

    def view(self) -> StreamsView:
        return StreamsView(self.state)

    def use_schemas(self, schemas: SchemaSource | None) -> None:
        """Give a restored processor the registry, which no checkpoint holds."""
        wanted = schemas if self.config.uses_registry else None
        self._decoder = Decoder(self.config.decoding, self.streams.profiles.choices(), wanted)
        self._plain_reader = PlainReader(self.config, wanted)

    def process(self, records: Iterable[Record]) -> Outcome:
        """Take records in order of offset. Bad ones become reject events.

        Raises `DecoderUnavailable`, and then nothing has changed.
        """
        records, outcome = list(records), Outcome()
        for _ in self.work(records, self.decode(records), outcome):
            continue
        return outcome

    def decode(self, records: Sequence[Record], most_bytes: int | None = None) -> Decoded:
        """The first half of `process`. It leaves the streams alone, so others may look at them.

        With `most_bytes` it may stop early, as `Decoder.decode_all` does.
        """
        if self.origin.forwarded_from:
            return unpack(records, most_bytes)
        if self.state.plain_streams.marks:
            self._plain_reader.fetch_schemas(records)
        decoded = self._decoder.decode_all(records, most_bytes)
        if self.config.forwards == "none":
            return decoded
        return Diverter(records, self.config, self.streams.profiles.membership).divert(decoded)

    def streams_in(self, decoded: Decoded, *, new_only: bool) -> dict[str, tuple[int, int]]:
        """The streams that would get this batch's readings here, or those of them that are new.

        By each one's name, the numbers of its first and last record. Nothing is changed.
        """
        decoded = decoded.outline() if isinstance(decoded, Received) else decoded
        return self.state.places.streams_in(decoded, new_only=new_only)

    def work(self, records: Sequence[Record], decoded: Decoded, outcome: Outcome) -> Work:
        """The second half, in bounded pieces. `outcome` is complete once they run out.

        Between them the state may be viewed, but not saved or given other records.
        """
        if isinstance(decoded, Received):
            arrivals = []
            for number, message in decoded.messages.items():
                arrivals += self.state.merger.take(records[number][0], message)
            for number, rejected in decoded.rejects.items():
                outcome.events.append(reject_event(rejected, records[number], self.origin))
            yield from self.work_aligned(arrivals, outcome)
            return
        if isinstance(decoded, Diverted):
            outcome.outgoing += decoded.outgoing
        yield from self._work(records, decoded, outcome)

    def work_aligned(self, arrivals: list[Arrival], outcome: Outcome, last: bool = False) -> Work:
        """Take forwarded readings that are in order. After the `last`, none goes on waiting."""
        aligner = self.state.aligner
        for records, decoded in aligner.batches(arrivals, self._relearn):
            yield from self._work(records, decoded, outcome)
        if last:
            yield from self._work(*aligner.last_batch(), outcome)

    def _relearn(self, stream: str, channels: list[str]) -> None:
        self.state.relearn(stream, channels, "settings")

    def _work(self, records: Sequence[Record], decoded: Decoded, outcome: Outcome) -> Work:
        taps = self.tap, self.alarm_tap
        batch = Batch(self.origin, records, self.state, self.config, self.guarded, *taps, outcome)
        if records:
            batch.take_ends((0, 0))  # those that a migration or a review of groups has left
        outcome.skipped_records += len(decoded.skipped)
        for number, rejected in (decoded.rejects | decoded.flaws).items():
            batch.reject((number, 0), rejected)
        yield from Router(batch, self._plain_reader).route(decoded)
        yield from batch.detect_all()
        batch.finish()

    def command(
        self,
        action: Action,
        stream: str,
        watermark: Watermark | None = None,
        intent: Intent | None = None,
    ) -> Applied:
        """Between batches only. Publish its events. Raises KeyError if there is no such stream.

        `watermark` decides whether it is silent; by default, the partition's own clock does.
        Raises `EpisodeChanged` if the intent's episode is not as it was, and changes nothing.
        """
        watermark = watermark or Watermark(self.state.clock.now_ms or 0)
        applied = apply_command(
            self.state, self.origin, action, stream, watermark, intent or Intent()
        )
        ends = self.take_ends()
        return applied._replace(changed=True, events=[*applied.events, *ends]) if ends else applied

    def reconfigured(
        self, config: PipelineConfig, ended: list[AlarmEvent] | None = None
    ) -> "PartitionProcessor":
        """Hand the streams to a processor with another config. This one must not be used again.

        The events of the episodes that this ends are appended to `ended`, to be published.
        """
        self.state.reconfigure(Profiles(config), config.watching.max_partition_channels)
        ends = self.take_ends()
        if ended is not None:
            ended += ends
        successor = PartitionProcessor(self.origin, config, self.state)
        successor.guarded = self.guarded
        successor.tap, successor.alarm_tap = self.tap, self.alarm_tap
        return successor

    def take_ends(self) -> list[AlarmEvent]:
        """Those of the episodes that a change from outside the log has ended."""
        ends = self.state.alerts.take_ends(self.origin)
        self.state.alerts.keep_recent(recent for _, recent in ends)
        return [event for event, _ in ends]
