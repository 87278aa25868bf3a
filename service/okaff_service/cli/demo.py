"""Watch a simulated plant, or replay a file, through a broker inside this process."""

import time
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterator
from contextlib import closing
from itertools import chain, count
from pathlib import Path
from tempfile import TemporaryDirectory

from okaff_service.cli.flags import (
    add_duration_flag,
    add_file_flags,
    add_settings,
    file_reader,
    file_settings_from,
)
from okaff_service.cli.plant import INVERTERS, LITRES, SUN, KeyAndValue, Plant
from okaff_service.cli.printing import add_format_flag, print_alarm
from okaff_service.cli.terminal import note, use_log_format, watch_for_stop
from okaff_service.errors import ServiceError, UsageError
from okaff_service.ingest import DecodingSettings
from okaff_service.ingest.files.row_times import look_for_times
from okaff_service.outputs.alertmanager.settings import AlertingSettings
from okaff_service.outputs.api.server import HttpServer
from okaff_service.outputs.api.settings import ApiSettings
from okaff_service.outputs.metrics.settings import ScrapeSettings
from okaff_service.outputs.preview.preview import take_batch
from okaff_service.pipeline import DetectorSettings
from okaff_service.pipeline.settings import PeerGroupSettings
from okaff_service.runtime.delivery.partition import OwnedPartition
from okaff_service.runtime.delivery.worker import Worker
from okaff_service.runtime.kafka.clients import Clients
from okaff_service.runtime.kafka.embedded import CLIENT_PROPERTIES, EmbeddedBroker
from okaff_service.runtime.kafka.follower import AlarmFollower
from okaff_service.runtime.kafka.sender import Sender
from okaff_service.service import running_worker
from okaff_service.settings import LogSettings, Settings

_BYTES_AT_ONCE = 50_000
"""A file's rows are sent this many bytes at a time, since the embedded broker drops old records."""

# The messages to send, a few at a time.
Feed = Iterator[list[KeyAndValue]]


def configure(parser: ArgumentParser) -> None:
    parser.add_argument(
        "file", type=Path, nargs="?", metavar="FILE", help="A file to replay, as for okaff detect."
    )
    add_duration_flag(parser)
    add_format_flag(parser)
    add_file_flags(parser)
    groups = (DecodingSettings, DetectorSettings, ApiSettings, ScrapeSettings, LogSettings)
    add_settings(parser, *groups, AlertingSettings, without=("advertised_url", "trusted_peers"))


def run(arguments: Namespace) -> None:
    stop_requested = watch_for_stop(arguments.duration)
    # Only the flag counts. A URL from a variable or a file would page a real site's on-call.
    chosen = file_settings_from(
        arguments, alertmanager_url=getattr(arguments, "alertmanager_url", ())
    )
    use_log_format(chosen.log_format)
    chosen, feed = _replay(arguments, chosen) if arguments.file else _simulation(chosen)
    http = _listen(chosen)
    broker = EmbeddedBroker()
    for topic in (chosen.input_topic, chosen.alarm_topic):
        broker.ensure(topic)

    with TemporaryDirectory(prefix="okaff-demo-") as state_dir:
        settings = _for_embedded_broker(broker, chosen, Path(state_dir))
        # Groups and rows with no key need it, and the broker is slow to add a topic to a consumer.
        broker.ensure(settings.inputs().repartition_topic(settings.input_topic))
        note(f"Page    {http.url}/")
        note(f"API     {http.url}/episodes")
        note(f"Broker  {broker.address}, topics {settings.input_topic} and {settings.alarm_topic}")
        note(f"Watching {arguments.file or 'a simulated plant'}. Dates are UTC. Ctrl-C stops.")
        with running_worker(settings, http, broker, open_commands=True) as worker:
            _show(worker, Clients(settings), feed, arguments.format, stop_requested)


def _simulation(settings: Settings) -> tuple[Settings, Feed]:
    if settings.counters is None:  # a guess would be announced with a warning
        settings = settings.model_copy(update={"counters": (LITRES,)})
    if not settings.groups:
        farm = PeerGroupSettings(match=INVERTERS, context=(SUN,))
        settings = settings.model_copy(update={"groups": (farm,)})
    plant = Plant(time.time())
    return settings, (plant.take(time.time()) for _ in count())


def _replay(arguments: Namespace, settings: Settings) -> tuple[Settings, Feed]:
    file = file_reader(arguments, settings, note)
    timed, records = look_for_times(file.records(), settings)
    batches = iter(lambda: take_batch(records, _BYTES_AT_ONCE, _BYTES_AT_ONCE), [])
    # Read now, so that a bad file is reported before anything starts.
    if (first := next(batches, None)) is None:
        raise UsageError(f"{file.name} has no rows")
    feed = ([record[2:] for record in batch] for batch in chain([first], batches))
    return settings if timed else settings.untimed(), feed


def _show(
    worker: Worker, clients: Clients, feed: Feed, output_format: str, done: Callable[[], bool]
) -> None:
    sender = Sender(clients)
    announced, sent_at_ms = False, 0.0
    with closing(AlarmFollower(clients, from_beginning=True)) as follower:
        while not done():
            worker.step()
            for alarm in follower.poll(0):
                print_alarm(alarm, output_format)
            # The broker forgets old records, so nothing is sent until the last batch has been read.
            inputs = [p for p in worker.loaded() if not p.processor.origin.forwarded_from]
            if worker.problem() or sum(p.next_offset for p in inputs) < sender.delivered:
                continue
            if (messages := next(feed, None)) is not None:
                for key, value in messages:
                    # An empty key keeps the rows on one partition, and so in the file's order.
                    sender.send(key or b"", value)
                sender.flush()
                sent_at_ms = time.time() * 1e3
            elif not announced and all(_has_judged(p, sent_at_ms) for p in worker.loaded()):
                note(f"All {sender.delivered} rows are read. The page stays up.")
                announced = True


def _has_judged(partition: OwnedPartition, sent_at_ms: float) -> bool:
    """Whether it has finished with all that was sent by then, even if that was forwarded to it."""
    return partition.tracker.watermark.now_ms > sent_at_ms and not partition.needs_commit


def _for_embedded_broker(broker: EmbeddedBroker, chosen: Settings, state_dir: Path) -> Settings:
    """Override whatever is set for a real cluster, above all its address and credentials."""
    own = {
        "bootstrap_servers": broker.address,
        # Under a real group's name, it would resolve that group's alerts.
        "group_id": "okaff-demo",
        "kafka": CLIENT_PROPERTIES,
        "schema_registry_url": None,
        "state_dir": state_dir,
        "delivery": "at-least-once",
        "start_from": "earliest",
    }
    return Settings.model_validate(chosen.model_dump() | own)


def _listen(settings: Settings) -> HttpServer:
    try:
        return HttpServer(settings.http_host, settings.http_port, settings.local_only)
    except ServiceError:
        if "http_port" in settings.model_fields_set:
            raise
        return HttpServer(settings.http_host, 0, settings.local_only)
