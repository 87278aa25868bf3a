"""Show the alarms that a file's readings would have raised, with no broker."""

import json
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import ExitStack, closing
from itertools import tee
from pathlib import Path

from okaff_service.cli.flags import add_file_flags, add_settings, file_reader, file_settings_from
from okaff_service.cli.printing import AlarmPrinter, add_format_flag, csv_line
from okaff_service.cli.terminal import note, printable, progress_bar
from okaff_service.errors import UsageError
from okaff_service.events import AlarmEvent
from okaff_service.heap import seldom_collecting
from okaff_service.ingest import DecodingSettings
from okaff_service.ingest.files.options import Remarks
from okaff_service.ingest.files.row_times import look_for_times
from okaff_service.outputs.preview.preview import Preview, rounded
from okaff_service.outputs.report import Recording, render_page
from okaff_service.pipeline import DetectorSettings
from okaff_service.records import Record
from okaff_service.settings import Settings

_NOT_FOR_FILES = ("evict_after_s", "repartition", "arl")
_HEADINGS = ("arl", "alarms", "episodes", "streams that alarm", "alarms a stream-day", "noisiest")


def configure(parser: ArgumentParser) -> None:
    parser.add_argument(
        "file",
        type=Path,
        metavar="FILE",
        help="CSV, TSV, JSON, line protocol, Parquet or .xlsx, compressed or not; - for stdin.",
    )
    add_format_flag(parser, "csv")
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
    add_settings(parser, DecodingSettings, DetectorSettings, without=_NOT_FOR_FILES)


def run(arguments: Namespace) -> None:
    # A file has no Kafka timestamps by which a stream could be idle.
    choices = [file_settings_from(arguments, evict_after_s=0, **arl) for arl in _arls(arguments)]
    settings, comparing = choices[0], len(choices) > 1
    if comparing and (arguments.report or arguments.show_withheld):
        raise UsageError("--report and --show-withheld need one value of --arl")
    if arguments.report:
        _check_report_path(arguments.report, arguments.file)
    notes: list[str] = []

    def say(text: str) -> None:
        if text not in notes:
            notes.append(text)
            note(text)

    file, recording = file_reader(arguments, settings, say), None
    with seldom_collecting(), ExitStack() as stack:
        with progress_bar(file.size_bytes()) as advance:
            timed, records = look_for_times(file.records(advance), settings)
            preview = Preview(settings, timed, file.remarks)
            # Every run finds the same bad rows, so only the first tells of them.
            others = [Preview(c, timed, Remarks(file.name, lambda _: None)) for c in choices[1:]]
            if arguments.report:
                recording = stack.enter_context(closing(Recording(preview.processor)))
            if comparing:
                _run_together([preview, *others], records)
            else:
                _print_alarms(preview, records, recording, arguments)
        if not preview.totals["readings"]:
            raise UsageError(f"{arguments.file} has no readings")
        if comparing:
            note(f"With arl {settings.arl:,.15g}:")
        for line in preview.closing_notes():
            say(line)
        if comparing:
            _print_comparison(choices, [preview, *others], arguments.format)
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


def _print_alarms(
    preview: Preview, records: Iterator[Record], recording: Recording | None, arguments: Namespace
) -> None:
    printer = AlarmPrinter(arguments.format, preview.processor.view().ids)
    batches = preview.run(records, recording.batch_rows) if recording else preview.run(records)
    for outcome in batches:
        alarms = [event for event in outcome.events if isinstance(event, AlarmEvent)]
        lines = [*alarms, *(outcome.withheld if arguments.show_withheld else ())]
        if arguments.show_withheld:
            lines.sort(
                key=lambda one: one.source.offset if isinstance(one, AlarmEvent) else one.offset,
                reverse=preview.is_backward,
            )
        for line in lines:
            printer.print(line)
        if recording:
            recording.keep_alarms(alarms)
    if preview.totals["readings"]:
        printer.finish()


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


def _run_together(previews: list[Preview], records: Iterator[Record]) -> None:
    """The file may be a pipe, so it is read only once, and the runs take each batch in turn."""
    for _ in zip(*map(Preview.run, previews, tee(records, len(previews))), strict=True):
        continue


def _print_comparison(choices: list[Settings], previews: list[Preview], output_format: str) -> None:
    if own := [table.match for table in choices[0].streams if table.arl is not None]:
        note(f"These streams keep the arl of their [[streams]] table: {', '.join(own)}")
    rows = [
        {
            "arl": settings.arl,
            "alarms": preview.alarms.total(),
            "episodes": preview.totals["episodes"],
            "streams_with_alarms": len(preview.alarms),
            "alarms_per_stream_day": preview.alarms_per_stream_day(),
            "noisiest_stream": next(iter(preview.noisiest()), None),
        }
        for settings, preview in zip(choices, previews, strict=True)
    ]
    if output_format == "jsonl":
        lines = [json.dumps(row) for row in rows]
    elif output_format == "csv":
        lines = [csv_line(rows[0]), *(csv_line(row.values()) for row in rows)]
    else:
        cells = [_HEADINGS, *(tuple(map(_cell, row.values())) for row in rows)]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = ["  ".join([*map(str.rjust, numbers, widths), name]) for *numbers, name in cells]
    print(*lines, sep="\n", flush=True)


def _cell(value: float | str | None) -> str:
    if value is None:
        return "-"
    return printable(value) if isinstance(value, str) else rounded(value)
