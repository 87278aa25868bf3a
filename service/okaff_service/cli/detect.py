"""Show the alarms that a file's or a topic's readings would have raised. It commits nothing."""

import json
from argparse import ArgumentParser, Namespace
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from okaff_service.cli.detect_input import Run, open_file, open_topics
from okaff_service.cli.flags import add_file_flags, add_settings, names_a_file, settings_from
from okaff_service.cli.printing import AlarmPrinter, add_format_flag, csv_line
from okaff_service.cli.summary import (
    add_review_flags,
    aligned,
    moment,
    print_episodes,
    print_review,
)
from okaff_service.cli.terminal import note, printable
from okaff_service.errors import ServiceError, UsageError
from okaff_service.events import AlarmEvent
from okaff_service.heap import seldom_collecting
from okaff_service.ingest import DecodingSettings, RegistrySettings
from okaff_service.ingest.times import to_datetime
from okaff_service.outputs.preview.comparison import compare
from okaff_service.outputs.preview.preview import Preview, rounded
from okaff_service.outputs.report import Recording, render_page
from okaff_service.outputs.review import Review, time_of
from okaff_service.pipeline import DetectorSettings
from okaff_service.pipeline.alerts.withheld import WithheldFinding
from okaff_service.runtime.delivery.ports import LogUnavailable
from okaff_service.runtime.kafka.settings import ClusterSettings
from okaff_service.settings import Settings, read_config_file

_NO_FLAGS = ("alarm_topic", "reject_topic", "partitions", "arl")
_HEADINGS = ("arl", "alarms", "episodes", "streams that alarm", "alarms a stream-day", "noisiest")


def configure(parser: ArgumentParser) -> None:
    parser.add_argument(
        "source",
        nargs="?",
        metavar="FILE_OR_TOPIC",
        help="CSV, TSV, JSON, line protocol, Parquet or .xlsx, compressed or not; - for stdin. Or "
        "else a topic. Default: the input topics.",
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
    parser.add_argument(
        "--against",
        type=Path,
        metavar="TOML",
        help="Instead of the alarms, list the episodes that these settings would add or remove.",
    )
    add_review_flags(parser)
    parser.add_argument(
        "--learn-since",
        type=moment,
        metavar="TIME",
        help="Read a topic from this Kafka timestamp. Default: from its start, whatever --since.",
    )
    add_file_flags(parser)
    groups = ClusterSettings, DecodingSettings, RegistrySettings, DetectorSettings
    add_settings(parser, *groups, without=_NO_FLAGS)


def run(arguments: Namespace) -> None:
    is_file = names_a_file(arguments.source)
    arguments.file = Path(arguments.source) if is_file else None
    choices = _choices(arguments)
    comparing_arls = len(choices) > 1 and not arguments.against
    if arguments.report:
        _check_report_path(arguments.report, arguments.file)
    notes: list[str] = []

    def say(text: str) -> None:
        if text not in notes:
            notes.append(text)
            note(text)

    with seldom_collecting(), ExitStack() as stack:
        with ExitStack() as reading:
            try:
                run = (open_file if is_file else open_topics)(arguments, choices, say, reading)
            except (ServiceError, LogUnavailable) as error:
                if is_file or not arguments.source:
                    raise
                raise ServiceError(f"there is no file {arguments.source}, and {error}") from None
            preview, recording = run.previews[0], None
            if arguments.summary or arguments.against or arguments.report:
                for one in run.previews:
                    one.events = []
            if arguments.report:
                recording = stack.enter_context(closing(Recording(preview.processors)))
                preview.batch_rows = recording.batch_rows
            lists_alarms = len(choices) == 1 and not arguments.summary
            _run(run, recording, arguments, lists_alarms)
        if not preview.totals["readings"]:
            raise UsageError(f"{arguments.file or run.name} has no readings")
        review = preview.review()
        if lists_alarms:
            _print_silences(review, arguments.format)
        if comparing_arls:
            note(f"With arl {choices[0].arl:,.15g}:")
        for line in preview.closing_notes():
            say(line)
        if comparing_arls:
            _print_comparison(choices, run.previews, arguments.format)
        elif arguments.against:
            _print_differences(review, run.previews[1], arguments)
        elif arguments.summary:
            print_review(review, arguments.format)
        if recording:
            page = render_page(recording, review, run.name, notes, is_file=is_file)
            _write_report(arguments.report, page)


def _choices(arguments: Namespace) -> list[Settings]:
    """The settings of each run. The first is the one that the notes and the report are about."""
    arls, fixed = _arls(arguments), dict[str, Any]()
    if len(arls) > 1 and (arguments.report or arguments.summary or arguments.against):
        raise UsageError("--report, --summary and --against need one value of --arl")
    if arguments.show_withheld and (len(arls) > 1 or arguments.summary or arguments.against):
        raise UsageError(
            "--show-withheld needs one value of --arl, and neither --summary nor --against"
        )
    if arguments.file:
        if arguments.learn_since:
            raise UsageError("--learn-since is for a topic; a file is read whole")
        fixed["evict_after_s"] = 0  # A file has no Kafka timestamps by which a stream is idle.
    elif arguments.source:
        fixed["input_topic"] = [*getattr(arguments, "input_topic", ()), arguments.source]
    choices = [settings_from(arguments, **fixed, **arl) for arl in arls]
    if arguments.against:
        # It replaces `--config`, and what it sets is to be tried whatever the flags say.
        own = read_config_file(arguments.against)
        own = {name: own[name] for name in own.keys() & Settings.model_fields.keys() - {"kafka"}}
        other = Namespace(**vars(arguments) | arls[0] | own | {"config": arguments.against})
        try:
            choices.append(settings_from(other, **fixed))
        except UsageError as error:
            raise UsageError(f"{arguments.against}: {error}") from None
    return [settings.for_files() for settings in choices] if arguments.file else choices


def _arls(arguments: Namespace) -> list[dict[str, str]]:
    if not arguments.arls:
        return [{}]
    if len(arguments.arls) > 1:
        note(f"The last --arl counts. To compare them, give --arl {','.join(arguments.arls)}")
    values = list(map(str.strip, arguments.arls[-1].split(",")))
    if any(value.startswith("00") for value in values[1:]):
        raise UsageError("commas separate the values of --arl; write 10,000 as 10000 or 1e4")
    return [{"arl": value} for value in dict.fromkeys(values)]


def _run(run: Run, recording: Recording | None, arguments: Namespace, lists_alarms: bool) -> None:
    preview = run.previews[0]
    views = [processor.view() for processor in preview.processors]
    printer = AlarmPrinter(arguments.format, lambda: [name for v in views for name in v.ids()])
    for outcome in run.outcomes:
        alarms = [event for event in outcome.events if isinstance(event, AlarmEvent)]
        if recording:
            recording.keep_alarms(alarms)
        lines = [*alarms, *(outcome.withheld if arguments.show_withheld else ())]
        if arguments.show_withheld:
            lines.sort(
                key=lambda one: one.source.offset if isinstance(one, AlarmEvent) else one.offset,
                reverse=preview.is_backward,
            )
        for line in lines if lists_alarms else ():
            if _is_shown(line, preview):
                printer.print(line)
    if lists_alarms and preview.totals["readings"]:
        printer.finish()


def _is_shown(line: AlarmEvent | WithheldFinding, preview: Preview) -> bool:
    if isinstance(line, AlarmEvent):
        return preview.shown.holds(time_of(line))
    time_ms = line.finding.time
    return preview.shown.holds(None if time_ms is None else to_datetime(time_ms))


def _print_silences(review: Review, output_format: str) -> None:
    """Programs read the other formats, and expect only alarms there."""
    if review.silences and output_format == "table":
        print()
        print_episodes({("silence", "Silences that would have paged"): review.silences}, "table")
    elif review.silences:
        note(f"Silences that would have paged: {len(review.silences)}. --summary lists them.")


def _print_differences(review: Review, other: Preview, arguments: Namespace) -> None:
    name = printable(str(arguments.against))
    if not other.totals["readings"]:
        raise UsageError(f"with the settings of {name} there are no readings")
    added, removed, kept = compare(review, other.review())
    sections = {("added", f"Added by {name}"): added, ("removed", f"Removed by {name}"): removed}
    print_episodes(sections, arguments.format)
    regraded = sum(before.severity != after.severity for before, after in kept)
    note(f"Episodes in both: {len(kept)}, of which {regraded} would have another severity.")


def _check_report_path(report: Path, source: Path | None) -> None:
    """Refuse a bad path before the run, which may be long."""
    if report.is_dir() or not report.parent.is_dir():
        why = "it is a folder" if report.is_dir() else "there is no such folder"
        raise UsageError(f"cannot write {report}: {why}")
    if source and report.exists() and source.exists() and report.samefile(source):
        raise UsageError(f"the report would overwrite {source}")


def _write_report(path: Path, page: str) -> None:
    try:
        path.write_text(page, encoding="utf-8", newline="")
    except OSError as error:
        raise UsageError(f"cannot write {path}: {error.strerror}") from None
    note(f"Wrote {path}")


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
        lines = aligned(cells, range(len(_HEADINGS)))
    print(*lines, sep="\n", flush=True)


def _cell(value: float | str | None) -> str:
    if value is None:
        return "-"
    return printable(value) if isinstance(value, str) else rounded(value)
