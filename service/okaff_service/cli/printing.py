"""Print alarms as the lines of a table, of JSON or of CSV."""

import csv
import io
import re
import sys
from argparse import Action, ArgumentParser, Namespace
from collections.abc import Callable, Iterable
from datetime import datetime
from typing import Any

from okaff_service.cli.terminal import note, printable, write_line, write_utf_8
from okaff_service.events import AlarmEvent, SilenceEvent
from okaff_service.ingest.times import to_datetime
from okaff_service.outputs.preview.alarm_rows import ALARM_COLUMNS, alarm_row
from okaff_service.pipeline.alerts.withheld import WithheldFinding

_ID_WIDTH = 14
"""A table's column of stream ids is at least this many characters wide, which holds most."""
# Some spreadsheets begin a new cell after a semicolon, whatever the quotation marks say.
_FORMULA_START = re.compile(r"(^|;)(?=[ \"]*[-=+@＝＋－＠])")
_HIGH_CONTROLS = re.compile(r"[\x7f-\x9f\u2028\u2029]")


class _ChooseFormat(Action):
    """A table is for people, in their locale's encoding. The other formats are always UTF-8."""

    def __call__(self, _: ArgumentParser, given: Namespace, value: Any, flag: Any = None) -> None:
        setattr(given, self.dest, value)
        if value != "table":
            write_utf_8()


def add_format_flag(parser: ArgumentParser, *more: str, item: str = "alarm") -> None:
    text = f"How to print each {item}. Default: table."
    choices = "table", "jsonl", *more
    parser.add_argument(
        "--format", action=_ChooseFormat, choices=choices, default="table", help=text
    )


def detected_at(alarm: AlarmEvent | SilenceEvent) -> datetime | None:
    return alarm.detected_at if isinstance(alarm, SilenceEvent) or alarm.dated else None


def print_alarm(
    alarm: AlarmEvent | SilenceEvent, output_format: str, id_width: int = _ID_WIDTH
) -> None:
    if output_format == "jsonl":
        # JSON escapes the usual control characters, but not those that some terminals obey too.
        line = _HIGH_CONTROLS.sub(lambda char: f"\\u{ord(char[0]):04x}", alarm.model_dump_json())
    elif output_format == "csv" and isinstance(alarm, AlarmEvent):
        line = csv_line(alarm_row(alarm))
    else:
        line = _table_line(_when(detected_at(alarm)), alarm.stream, alarm.summary, id_width)
    write_line(line, sys.stdout)


class AlarmPrinter:
    """Prints alarms under the heading that their format has.

    A table is made wide enough for the `known_ids`. A longer, later id gets a new heading.
    """

    def __init__(self, output_format: str, known_ids: Callable[[], list[str]]) -> None:
        self._format = output_format
        self._known_ids = known_ids
        self._id_width = 0  # until there is a heading

    def print(self, item: AlarmEvent | WithheldFinding) -> None:
        if isinstance(item, AlarmEvent):
            self._head(item.stream)
            print_alarm(item, self._format, self._id_width)
            return
        stream, time_ms = item.finding.key, item.finding.time
        when = _when(None if time_ms is None else to_datetime(time_ms))
        text = f"withheld ({item.why}): {item.in_words()}"
        if self._format == "table":
            self._head(stream)
            write_line(_table_line(when, stream, text, self._id_width), sys.stdout)
        else:
            # Programs read the other formats, so there it is only a note.
            note(_table_line(when, stream, text, _ID_WIDTH))

    def finish(self) -> None:
        """A CSV file needs its header even if it has no rows."""
        if self._format == "csv":
            self._head("")

    def _head(self, stream: str) -> None:
        if self._format == "csv" and not self._id_width:
            self._id_width = _ID_WIDTH
            write_line(csv_line(ALARM_COLUMNS), sys.stdout)
        elif self._format == "table" and max(len(printable(stream)), _ID_WIDTH) > self._id_width:
            ids = map(printable, [stream, *self._known_ids()])
            self._id_width = max(_ID_WIDTH, *map(len, ids))
            heading = _table_line("detected (UTC)", "stream", "change", self._id_width)
            write_line(heading, sys.stdout)


def _when(moment: datetime | None) -> str:
    return moment.isoformat(" ")[:19] if moment else "time unknown"


def _table_line(when: str, stream: str, summary: str, id_width: int) -> str:
    return f"{when:<19}  {printable(stream):<{id_width}}  {printable(summary)}"


def csv_line(cells: Iterable[object]) -> str:
    line = io.StringIO()
    csv.writer(line, lineterminator="").writerow(map(_csv_cell, cells))
    return line.getvalue()


def _csv_cell(cell: object) -> object:
    if isinstance(cell, datetime):
        return cell.isoformat().replace("+00:00", "Z")
    return _FORMULA_START.sub(r"\1'", printable(cell)) if isinstance(cell, str) else cell
