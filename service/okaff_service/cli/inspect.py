"""Show what would be watched in a sample of a topic or a file. It commits and writes nothing."""

import re
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Iterator
from pathlib import Path

from okaff_service.cli.flags import (
    add_file_flags,
    add_settings,
    file_reader,
    file_settings_from,
    settings_from,
)
from okaff_service.cli.terminal import printable
from okaff_service.errors import UsageError
from okaff_service.ingest import DecodingSettings, RegistrySettings
from okaff_service.ingest.files.messages import TIME_FIELD
from okaff_service.ingest.files.reader import uncompressed_name
from okaff_service.ingest.files.row_times import look_for_times
from okaff_service.inspection import Sign
from okaff_service.inspection.inspection import Inspection
from okaff_service.outputs.preview.preview import take_batch
from okaff_service.pipeline import PipelineConfig
from okaff_service.pipeline.transforms.settings import RoleSettings
from okaff_service.runtime.kafka.clients import Clients
from okaff_service.runtime.kafka.sampler import MOST_BYTES, sample
from okaff_service.runtime.kafka.schema_registry import connect_registry
from okaff_service.runtime.kafka.settings import ClusterSettings

_TIMEOUT_S = 30.0
"""Sampling stops after this many seconds, so that a slow broker cannot hang the command."""
_TOPICS = re.compile(r"\^.*|[\w.,-]+", re.ASCII)
_FILE_ENDINGS = (".csv", ".tsv", ".txt", ".dat", ".jsonl", ".ndjson", ".lp", ".parquet", ".xlsx")


def configure(parser: ArgumentParser) -> None:
    parser.add_argument(
        "source",
        nargs="?",
        metavar="FILE_OR_TOPIC",
        help="A file as for okaff detect, or else a topic. Default: the input topics.",
    )
    parser.add_argument(
        "--sample",
        type=_count,
        default=5_000,
        metavar="N",
        help="A topic's newest messages, or a file's first rows. Default: 5000.",
    )
    add_file_flags(parser)
    groups = ClusterSettings, DecodingSettings, RoleSettings, RegistrySettings
    add_settings(parser, *groups, without=("alarm_topic", "reject_topic", "partitions"))


def run(arguments: Namespace) -> None:
    for line in _of_file(arguments) if _is_file(arguments.source) else _of_topics(arguments):
        print(printable(line))


def _is_file(source: str | None) -> bool:
    if source is None:
        return False
    has_ending = uncompressed_name(source).suffix.lower() in _FILE_ENDINGS
    return source == "-" or has_ending or not _TOPICS.fullmatch(source) or Path(source).is_file()


def _of_file(arguments: Namespace) -> Iterator[str]:
    arguments.file, settings = Path(arguments.source), file_settings_from(arguments)
    notes: list[str] = []
    file = file_reader(arguments, settings, notes.append)
    timed, records = look_for_times(file.records(), settings)
    if not (first := take_batch(records, arguments.sample, MOST_BYTES)):
        raise UsageError(f"{arguments.file} has no rows")
    config = PipelineConfig.from_settings(settings if timed else settings.untimed())
    signs = [Sign("table", text, own) for text, own in file.remarks.suggested.items()]
    inspection = Inspection(file.name, config, [first], file.remarks.is_table)
    # The inspection has a line of its own on the time field.
    notes = [text for text in notes if not text.startswith(TIME_FIELD)]
    yield from inspection.lines("the rows are only counted", notes, signs)


def _of_topics(arguments: Namespace) -> Iterator[str]:
    if arguments.source:
        arguments.input_topic = [*getattr(arguments, "input_topic", ()), arguments.source]
    settings = settings_from(arguments)
    schemas = connect_registry(settings)
    topics = sample(Clients(settings), arguments.sample, _TIMEOUT_S, settings.group_id)
    for number, (name, partitions) in enumerate(topics.items()):
        yield from [""] * bool(number)
        if not any(partitions):
            yield f"{name}: it holds no messages"
            continue
        config = PipelineConfig.from_settings(
            settings.for_topic(name, keep=vars(arguments)), schemas
        )
        yield from Inspection(name, config, partitions).lines("the Kafka timestamp dates them")


def _count(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(text)
