"""Run a file under several values of `--arl` at once, and print a row for each."""

import json
from collections.abc import Iterator, Sequence

from okaff_service.cli.terminal import csv_line, note, printable, progress_bar
from okaff_service.errors import UsageError
from okaff_service.ingest.files import FileReader
from okaff_service.ingest.files.options import Remarks
from okaff_service.ingest.files.untimed import look_for_times
from okaff_service.outputs.preview.noise import rounded
from okaff_service.outputs.preview.preview import Preview, take_batch
from okaff_service.settings import Settings

_HEADINGS = ("arl", "alarms", "episodes", "streams that alarm", "alarms a stream-day", "noisiest")

Figures = dict[str, float | str | None]


def compare(file: FileReader, choices: Sequence[Settings], output_format: str) -> None:
    """The file is read once, since it may be a pipe."""
    with progress_bar(file.size_bytes()) as advance:
        timed, records = look_for_times(file.records(advance), choices[0])
        # Every run finds the same bad rows, so only the first tells of them.
        remarks = [file.remarks, *(Remarks(file.name, lambda _: None) for _ in choices[1:])]
        previews = [Preview(c, timed, r) for c, r in zip(choices, remarks, strict=True)]
        while batch := take_batch(records, previews[0].batch_rows()):
            for preview in previews:
                preview.process(batch)
    if not previews[0].totals["readings"]:
        raise UsageError(f"{file.name} has no readings")
    note(f"With arl {choices[0].arl:,.15g}:")
    for text in previews[0].closing_notes():
        note(text)
    if own := [table.match for table in choices[0].streams if table.arl is not None]:
        note(f"These streams keep the arl of their [[streams]] table: {', '.join(own)}")
    rows = [_figures(c, preview) for c, preview in zip(choices, previews, strict=True)]
    if output_format == "jsonl":
        lines = [json.dumps(row) for row in rows]
    elif output_format == "csv":
        lines = [csv_line(rows[0]), *(csv_line(row.values()) for row in rows)]
    else:
        lines = list(_table(rows))
    print(*lines, sep="\n", flush=True)


def _figures(settings: Settings, preview: Preview) -> Figures:
    noise = preview.noise
    return {
        "arl": settings.arl,
        "alarms": noise.alarms.total(),
        "episodes": noise.episodes,
        "streams_with_alarms": len(noise.alarms),
        "alarms_per_stream_day": noise.per_stream_day(),
        "noisiest_stream": next((name for name, _ in noise.noisiest(1)), None),
    }


def _table(rows: list[Figures]) -> Iterator[str]:
    cells = [list(_HEADINGS), *(list(map(_cell, row.values())) for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for *numbers, name in cells:
        yield "  ".join([*map(str.rjust, numbers, widths), name])


def _cell(value: float | str | None) -> str:
    if value is None:
        return "-"
    return printable(value) if isinstance(value, str) else rounded(value)
