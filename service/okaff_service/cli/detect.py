"""Show the alarms that a file's readings would have raised, with no broker."""

import json
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryFile

from okaff_service.cli.flags import add_file_flags, add_settings, file_reader, file_settings_from
from okaff_service.cli.terminal import (
    AlarmPrinter,
    add_format_flag,
    csv_line,
    note,
    printable,
    progress_bar,
)
from okaff_service.errors import UsageError
from okaff_service.events import AlarmEvent, Event
from okaff_service.heap import seldom_collecting
from okaff_service.ingest import DecodingSettings
from okaff_service.ingest.files import FileReader
from okaff_service.ingest.files.options import Remarks
from okaff_service.ingest.files.row_times import look_for_times
from okaff_service.outputs.preview.preview import Preview, rounded, take_batch
from okaff_service.outputs.report import Recording, render_page
from okaff_service.pipeline import DetectorSettings, Outcome
from okaff_service.pipeline.alerts.withheld import WithheldFinding
from okaff_service.records import Record
from okaff_service.settings import Settings

_HEADINGS = ("arl", "alarms", "episodes", "streams that alarm", "alarms a stream-day", "noisiest")

Figures = dict[str, float | str | None]


def configure(parser: ArgumentParser) -> None:
    parser.add_argument(
        "file",
        type=Path,
        metavar="FILE",
        help="CSV, TSV, JSON, line protocol, Parquet or .xlsx, compressed or not; - for stdin.",
    )
    add_format_flag(parser, with_csv=True)
    parser.add_argument(
        "--report", type=Path, metavar="HTML", help="Also write a page of charts and alarms."
    )
    parser.add_argument(
        "--show-withheld",
        action="store_true",
        help="Also list the readings left out and the changes that raised no alarm, with why.",
    )
    parser.add_argument(
        "--arl",
        dest="arls",
        action="append",
        metavar="ARL",
        help="Mean readings between false alarms on one stream, for the calibrated rule. "
        "Several, separated by commas, are compared in a table.",
    )
    add_file_flags(parser)
    add_settings(parser, DecodingSettings, DetectorSettings, without=("evict_after_s", "arl"))


def run(arguments: Namespace) -> None:
    # A file has no Kafka timestamps by which a stream could be idle.
    choices = [file_settings_from(arguments, evict_after_s=0, **arl) for arl in _arls(arguments)]
    settings = choices[0]
    if len(choices) > 1:
        if arguments.report or arguments.show_withheld:
            raise UsageError("--report and --show-withheld need one value of --arl")
        _compare(file_reader(arguments, settings, note), choices, arguments.format)
        return
    if arguments.report:
        _check_report_path(arguments.report, arguments.file)
    notes: list[str] = []

    def say(text: str) -> None:
        if text not in notes:
            notes.append(text)
            note(text)

    file = file_reader(arguments, settings, say)
    printer = AlarmPrinter(arguments.format)
    with seldom_collecting(), ExitStack() as stack:
        with progress_bar(file.size_bytes()) as advance:
            timed, records = look_for_times(file.records(advance), settings)
            preview = Preview(settings, timed, file.remarks)
            recording = None
            if arguments.report:
                recording = Recording(preview.processor, stack.enter_context(TemporaryFile()))
            while batch := take_batch(records, (recording or preview).batch_rows()):
                outcome = preview.process(batch)
                _print(batch, outcome, printer, arguments.show_withheld)
                if recording:
                    recording.keep_alarms(outcome)
        if not preview.totals["readings"]:
            raise UsageError(f"{arguments.file} has no readings")
        printer.finish()
        for line in preview.closing_notes():
            say(line)
        if recording:
            _write_report(arguments.report, render_page(recording, file.name, notes))


def _arls(arguments: Namespace) -> list[dict[str, str]]:
    if not arguments.arls:
        return [{}]
    if len(arguments.arls) > 1:
        note(f"The last --arl counts. To compare them, give --arl {','.join(arguments.arls)}")
    values = list(map(str.strip, arguments.arls[-1].split(",")))
    if any(value.startswith("00") for value in values[1:]):
        raise UsageError("commas separate the values of --arl; write 10,000 as 10000 or 1e4")
    return [{"arl": value} for value in dict.fromkeys(values)]


def _print(batch: list[Record], outcome: Outcome, printer: AlarmPrinter, withheld: bool) -> None:
    lines: list[Event | WithheldFinding] = [
        *outcome.events,
        *(outcome.withheld if withheld else ()),
    ]
    if withheld:
        lines.sort(
            key=lambda line: (
                line.offset if isinstance(line, WithheldFinding) else line.source.offset
            ),
            reverse=batch[0][0] > batch[-1][0],  # The file is read from its end.
        )
    for event in lines:
        if isinstance(event, WithheldFinding):
            printer.print_withheld(event)
        elif isinstance(event, AlarmEvent):
            printer.print(event)


def _check_report_path(report: Path, source: Path) -> None:
    """Refuse a bad path before the run, which may be long."""
    if report.is_dir() or not report.parent.is_dir():
        why = "it is a folder" if report.is_dir() else "there is no such folder"
        raise UsageError(f"cannot write {report}: {why}")
    if report.exists() and source.exists() and report.samefile(source):
        raise UsageError(f"the report would overwrite {source}")


def _write_report(path: Path, page: str) -> None:
    try:
        path.write_text(page, encoding="utf-8", newline="")
    except OSError as error:
        raise UsageError(f"cannot write {path}: {error.strerror}") from None
    note(f"Wrote {path}")


def _compare(file: FileReader, choices: Sequence[Settings], output_format: str) -> None:
    """Print a row for each value of `--arl`. The file may be a pipe, so it is read only once."""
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
    counts = preview.counts
    return {
        "arl": settings.arl,
        "alarms": counts.alarms.total(),
        "episodes": counts.episodes,
        "streams_with_alarms": len(counts.alarms),
        "alarms_per_stream_day": counts.per_stream_day(),
        "noisiest_stream": next((name for name, _ in counts.noisiest(1)), None),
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
