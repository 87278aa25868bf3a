"""Feed a file or the input topics to one preview for each choice of settings."""

from argparse import Namespace
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing
from itertools import islice, zip_longest
from typing import NamedTuple

from okaff_service.cli.flags import file_reader
from okaff_service.cli.summary import time_range
from okaff_service.cli.terminal import progress_bar
from okaff_service.errors import UsageError
from okaff_service.ingest import DecodingSettings
from okaff_service.ingest.files.options import Remarks
from okaff_service.ingest.files.row_times import look_for_times
from okaff_service.outputs.preview.partitions import Fetched
from okaff_service.outputs.preview.preview import Preview
from okaff_service.pipeline import Outcome, PipelineConfig
from okaff_service.records import PartitionId, Record, memory_bytes
from okaff_service.runtime.kafka.clients import Clients
from okaff_service.runtime.kafka.sampler import TopicReader
from okaff_service.runtime.kafka.schema_registry import connect_registry
from okaff_service.settings import Settings

_BATCH_BYTES = 2**23
"""A batch of a topic's records ends at this size in memory, even if it has few."""


class Run(NamedTuple):
    """Every preview finds the same bad rows, so only the first tells of them."""

    name: str
    previews: list[Preview]
    outcomes: Iterator[Outcome]  # the first preview's; to take them runs the others too


def open_file(
    arguments: Namespace, choices: list[Settings], say: Callable[[str], None], stack: ExitStack
) -> Run:
    """The file may be a pipe, so it is read only once, unless the choices read it differently."""
    shown, file = time_range(arguments), file_reader(arguments, choices[0], say)
    advance = stack.enter_context(progress_bar(file.size_bytes()))
    timed, records = look_for_times(file.records(advance), choices[0])
    if any(shown) and not timed:
        raise UsageError(f"--since and --until need times, and {file.name} has none")
    previews = [Preview.of_file(choices[0], timed, file.remarks, shown)]
    together, apart = previews.copy(), []
    for settings in choices[1:]:
        if all(
            getattr(settings, n) == getattr(choices[0], n) for n in DecodingSettings.model_fields
        ):
            previews.append(Preview.of_file(settings, timed, _unheard(file.name), shown))
            together.append(previews[-1])
            continue
        if file.size_bytes() is None:
            raise UsageError("the two settings read it differently, and a pipe is read only once")
        again = file_reader(arguments, settings, lambda _: None)
        is_timed, own = look_for_times(again.records(), settings)
        previews.append(Preview.of_file(settings, is_timed, again.remarks, shown))
        apart.append(previews[-1].run(previews[-1].file_batches(own)))
    outcomes = _together(together, previews[0].file_batches(records), lambda: None)
    steps = zip_longest(outcomes, *apart)
    return Run(file.name, previews, (outcome for outcome, *_ in steps if outcome))


def open_topics(
    arguments: Namespace, choices: list[Settings], say: Callable[[str], None], stack: ExitStack
) -> Run:
    """The first choice says which cluster and topics to read."""
    shown, first = time_range(arguments), choices[0]
    reader = TopicReader(Clients(first), first.group_id, arguments.learn_since)
    stack.enter_context(closing(reader))
    names = [topic.name for topic in reader.topics if not topic.forwarded_from]
    title, previews = ", ".join(names), list[Preview]()
    flags = {*vars(arguments), *["arl"] * bool(arguments.arls)}
    for settings in choices:
        schemas = connect_registry(settings)
        # Flags come before a `[[topics]]` table, but not before the file of `--against`.
        keep = () if previews and arguments.against else flags
        configs = {
            name: PipelineConfig.from_settings(settings.for_topic(name, keep), schemas)
            for name in names
        }
        remarks = _unheard(title) if previews else Remarks(title, say, row_word="offset")
        previews.append(Preview(reader.topics, configs, remarks, shown))
    advance = stack.enter_context(progress_bar(reader.offsets, "records"))
    batches = _batches(reader.records(shown.until), previews[0].next_rows, advance)
    # A topic that was read to its end has been silent from its last record until now.
    outcomes = _together(previews, batches, lambda: reader.read_until_ms)
    return Run(title, previews, outcomes)


def _together(
    previews: list[Preview], batches: Iterable[Fetched], now_ms: Callable[[], float | None]
) -> Iterator[Outcome]:
    def of_the_first(steps: list[Iterator[Outcome]]) -> Iterator[Outcome]:
        yield from steps[0]
        for other in steps[1:]:
            for _ in other:
                continue

    for batch in batches:
        yield from of_the_first([preview.take(batch) for preview in previews])
    yield from of_the_first([preview.finish(now_ms()) for preview in previews])


def _batches(
    records: Iterator[tuple[PartitionId, Record]],
    rows: Callable[[], int],
    advance: Callable[[int], object],
) -> Iterator[Fetched]:
    while True:
        batch, size_bytes = defaultdict(list), 0
        for key, record in islice(records, rows()):
            batch[key].append(record)
            if (size_bytes := size_bytes + memory_bytes(record)) >= _BATCH_BYTES:
                break
        if not batch:
            return
        advance(sum(map(len, batch.values())))
        yield dict(batch)


def _unheard(name: str) -> Remarks:
    return Remarks(name, lambda _: None, is_table=True)  # No signs are looked for in a table.
