"""Publish a file as readings."""

import time
from argparse import ArgumentParser, Namespace
from dataclasses import replace
from pathlib import Path

from okaff_service.cli.flags import add_file_flags, add_settings, file_reader, topic_settings_from
from okaff_service.cli.terminal import note, progress_bar
from okaff_service.errors import UsageError
from okaff_service.ingest import Decoder, DecodingSettings, Reading, Rejected
from okaff_service.ingest.ambiguous import Declared
from okaff_service.ingest.files import FileReader
from okaff_service.ingest.files.restating import Restater
from okaff_service.pipeline import PipelineConfig
from okaff_service.pipeline.profiles import Profiles
from okaff_service.runtime.kafka.clients import Clients
from okaff_service.runtime.kafka.sender import Sender
from okaff_service.runtime.kafka.settings import ClusterSettings
from okaff_service.runtime.kafka.topics import ClusterTopics


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="As for okaff detect.")
    parser.add_argument(
        "--learn-only",
        action="store_true",
        help="For history: workers learn from these readings, and publish no alarm for them.",
    )
    add_file_flags(parser)
    add_settings(
        parser,
        ClusterSettings,
        DecodingSettings,
        without=("alarm_topic", "reject_topic", "split_channels"),
    )


def run(arguments: Namespace) -> None:
    # Splitting is the worker's job; done here too, it would name a stream pump/flow/flow.
    settings = topic_settings_from(arguments, split_channels=False).for_files()
    _check_whole(file_reader(arguments, settings, lambda _: None), arguments.file)
    clients = Clients(settings)
    ClusterTopics(clients).ensure(settings.input_topic, settings.partitions)
    file = file_reader(arguments, settings, note)
    choices = Profiles(PipelineConfig.from_settings(settings)).choices()
    unsplit = [(match, replace(choice, split_channels=False)) for match, choice in choices]
    sender, decoder = Sender(clients, learn_only=arguments.learn_only), Decoder(settings, unsplit)
    is_read_by_default = not (settings.id_field or settings.include or settings.exclude or choices)
    restater, unreadable = Restater(settings.time_field), 0
    with progress_bar(file.size_bytes()) as advance:
        for _, _, key, value in file.records(advance):
            try:
                readings = decoder.decode(key, value, round(time.time() * 1e3))
                # Plain JSON would lose Sparkplug's births, or a format's word on its counters.
                if decoder.had_payload or (is_read_by_default and _has_declared(readings)):
                    sender.send(key, value)
                    continue
            except Rejected:
                unreadable += 1
                sender.send(key, value)
                continue
            for reading in readings:
                sender.send(*restater.message(reading))
    sender.flush()
    note(f"Sent {sender.delivered} messages to {settings.input_topic}.")
    if unreadable:
        note(f"{unreadable} of them are unreadable rows, sent as they are; okaff detect says why.")
    if file.remarks.unreadable_rows:
        note(f"Rows left out: {file.remarks.unreadable_rows}.")


def _has_declared(readings: list[Reading]) -> bool:
    return any(Declared in map(type, values) for *_, values in readings)


def _check_whole(file: FileReader, path: Path) -> None:
    """Read the whole file first: after a failure halfway, a second try would repeat readings."""
    can_be_read_twice = file.size_bytes() is not None or not (path.exists() or str(path) == "-")
    if can_be_read_twice and not sum(1 for _ in file.records()):
        raise UsageError(f"{path} has no rows")
