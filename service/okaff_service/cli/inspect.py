"""Show what would be watched in a sample of a topic or a file. It commits and writes nothing."""

from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from okaff_service.cli.flags import (
    add_file_flags,
    add_settings,
    file_reader,
    file_settings_from,
    names_a_file,
    settings_from,
)
from okaff_service.cli.terminal import printable
from okaff_service.errors import UsageError
from okaff_service.ingest import DecodingSettings, RegistrySettings, SchemaSource
from okaff_service.ingest.files.messages import TIME_FIELD
from okaff_service.ingest.files.reader import FileReader
from okaff_service.ingest.files.row_times import look_for_times
from okaff_service.inspection import Sign
from okaff_service.inspection.inspection import Inspection
from okaff_service.inspection.trial import Sample
from okaff_service.outputs.preview.preview import take_batch
from okaff_service.pipeline import PipelineConfig
from okaff_service.pipeline.transforms.settings import RoleSettings
from okaff_service.records import Record
from okaff_service.runtime.kafka.clients import Clients
from okaff_service.runtime.kafka.sampler import MOST_BYTES, sample
from okaff_service.runtime.kafka.schema_registry import connect_registry
from okaff_service.runtime.kafka.settings import ClusterSettings
from okaff_service.settings import Settings

_TIMEOUT_S = 30.0
"""Sampling stops after this many seconds, so that a slow broker cannot hang the command."""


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
    for line in _of_file(arguments) if names_a_file(arguments.source) else _of_topics(arguments):
        print(printable(line))


def _of_file(arguments: Namespace) -> Iterator[str]:
    arguments.file, settings = Path(arguments.source), file_settings_from(arguments)
    notes: list[str] = []
    file = file_reader(arguments, settings, notes.append)
    first = _file_sample(arguments, settings, file)

    def resample(changes: dict[str, Any]) -> Sample:
        other = settings.model_copy(update=changes)
        if file.size_bytes() is None:  # A pipe cannot be read again, but its messages can.
            if file.remarks.is_table:
                raise UsageError("a table's columns were chosen as it was read")
            other = other if first.config.detector.time_unit else other.untimed()
            return first._replace(config=PipelineConfig.from_settings(other))
        return _file_sample(arguments, other, file_reader(arguments, other, lambda _: None))

    inspection = Inspection(file.name, first, resample, file.remarks.is_table)
    # The inspection has a line of its own on the time field.
    notes = [text for text in notes if not text.startswith(TIME_FIELD)]
    if file.size_bytes() is None and file.remarks.is_table:
        notes.append("Settings cannot be tried on a table from a pipe; save it as a file for that.")
    yield from inspection.lines("the rows are only counted", notes)


def _file_sample(arguments: Namespace, settings: Settings, file: FileReader) -> Sample:
    timed, records = look_for_times(file.records(), settings)
    if not (first := take_batch(records, arguments.sample, MOST_BYTES)):
        raise UsageError(f"{arguments.file} has no rows")
    config = PipelineConfig.from_settings(settings if timed else settings.untimed())
    signs = [Sign(text, text, own) for text, own in file.remarks.suggested.items()]
    return Sample(config, [first], signs, file.remarks.unreadable_rows)


def _topic_sample(
    settings: Settings,
    schemas: SchemaSource | None,
    partitions: list[list[Record]],
    changes: dict[str, Any],
) -> Sample:
    config = PipelineConfig.from_settings(settings.model_copy(update=changes), schemas)
    return Sample(config, partitions)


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
        own = settings.for_topic(name, keep=vars(arguments))
        resample = partial(_topic_sample, own, schemas, partitions)
        yield from Inspection(name, resample({}), resample).lines("the Kafka timestamp dates them")


def _count(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(text)
