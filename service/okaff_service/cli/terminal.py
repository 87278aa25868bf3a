"""Write to a terminal. Users' text is escaped, so it cannot move the cursor or forge a line."""

import csv
import io
import json
import logging
import re
import signal
import sys
from argparse import ArgumentParser
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import Any, TextIO

from tqdm import tqdm

from okaff_service.events import AlarmEvent, SilenceEvent
from okaff_service.ingest.times import to_datetime
from okaff_service.outputs.preview.alarm_rows import ALARM_COLUMNS, alarm_row
from okaff_service.pipeline.alerts.withheld import WithheldFinding

# Some spreadsheets begin a new cell after a semicolon, whatever the quotation marks say.
_FORMULA_START = re.compile(r"(^|;)(?=[ \"]*[-=+@＝＋－＠])")
_HIGH_CONTROLS = re.compile(r"[\x7f-\x9f\u2028\u2029]")


def printable(text: str) -> str:
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def note(text: str, level: int = logging.INFO) -> None:
    """Shown at any verbosity. It is bare text, unless the logs are JSON."""
    if isinstance(_log_handler.formatter, _JsonFormatter):
        text = _log_handler.format(logging.LogRecord("okaff", level, "", 0, text, None, None))
    _write(printable(text), sys.stderr)


def _write(line: str, stream: TextIO) -> None:
    with tqdm.external_write_mode(stream):  # so that no progress bar is left in the line
        print(line, file=stream, flush=True)


@contextmanager
def progress_bar(total_bytes: int | None) -> Iterator[Callable[[int], object]]:
    """Gives the function that moves the bar on. It shows only on a terminal."""
    with tqdm(total=total_bytes, unit="B", unit_scale=True, disable=None, leave=False) as bar:
        yield bar.update


def add_format_flag(parser: ArgumentParser, with_csv: bool = False) -> None:
    parser.add_argument(
        "--format",
        choices=("table", "jsonl", "csv") if with_csv else ("table", "jsonl"),
        default="table",
        help="How to print each alarm. Default: table.",
    )


def detected_at(alarm: AlarmEvent | SilenceEvent) -> datetime | None:
    return alarm.detected_at if isinstance(alarm, SilenceEvent) or alarm.dated else None


def print_alarm(alarm: AlarmEvent | SilenceEvent, output_format: str) -> None:
    if output_format == "jsonl":
        # JSON escapes the usual control characters, but not those that some terminals obey too.
        line = _HIGH_CONTROLS.sub(lambda char: f"\\u{ord(char[0]):04x}", alarm.model_dump_json())
    elif output_format == "csv" and isinstance(alarm, AlarmEvent):
        line = csv_line(_csv_cells(alarm))
    else:
        when = moment.isoformat(" ")[:19] if (moment := detected_at(alarm)) else "time unknown"
        line = _table_line(when, alarm.stream, alarm.summary)
    _write(line, sys.stdout)


class AlarmPrinter:
    """Prints alarms under the heading that their format has."""

    def __init__(self, output_format: str) -> None:
        self._format = output_format
        self._headed = False

    def print(self, alarm: AlarmEvent) -> None:
        self._head()
        print_alarm(alarm, self._format)

    def print_withheld(self, trace: WithheldFinding) -> None:
        """Among the alarms in a table. Programs read the other formats, so there it is a note."""
        time_ms = trace.finding.time
        when = "time unknown" if time_ms is None else to_datetime(time_ms).isoformat(" ")[:19]
        line = _table_line(when, trace.finding.key, f"withheld ({trace.why}): {trace.in_words()}")
        if self._format == "table":
            self._head()
            _write(line, sys.stdout)
        else:
            note(line)

    def finish(self) -> None:
        """A CSV file needs its header even if it has no rows."""
        if self._format == "csv":
            self._head()

    def _head(self) -> None:
        if not self._headed and self._format == "csv":
            _write(csv_line(ALARM_COLUMNS), sys.stdout)
        elif not self._headed and self._format == "table":
            _write(_table_line("detected (UTC)", "stream", "change"), sys.stdout)
        self._headed = True


def _table_line(when: str, stream: str, summary: str) -> str:
    return printable(f"{when:<19}  {stream:<14}  {summary}")


def _csv_cells(alarm: AlarmEvent) -> list[object]:
    return [
        cell.isoformat().replace("+00:00", "Z") if isinstance(cell, datetime) else cell
        for cell in alarm_row(alarm)
    ]


def csv_line(cells: Iterable[object]) -> str:
    line = io.StringIO()
    csv.writer(line, lineterminator="").writerow(
        _FORMULA_START.sub(r"\1'", printable(cell)) if isinstance(cell, str) else cell
        for cell in cells
    )
    return line.getvalue()


class _EscapingFormatter(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        return printable(super().formatMessage(record))

    def formatException(self, ei: Any) -> str:
        lines = super().formatException(ei).split("\n")
        return "\n".join(f"    {printable(line)}" for line in lines)


class _JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        moment = datetime.fromtimestamp(record.created, UTC)
        fields = {
            "time": moment.isoformat(timespec="milliseconds").replace("+00:00", "Z"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
        }
        if record.exc_info:
            fields["exception"] = self.formatException(record.exc_info)
        return json.dumps(fields)


class _StandardError(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        try:
            _write(self.format(record), sys.stderr)
        except Exception:
            self.handleError(record)


_log_handler = _StandardError()


def start_logging(level: int) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    _log_handler.setFormatter(_EscapingFormatter("%(asctime)s %(levelname)-7s %(message)s"))
    logging.basicConfig(level=level, handlers=[_log_handler])


def use_log_format(log_format: str) -> None:
    if log_format == "json":
        _log_handler.setFormatter(_JsonFormatter())
        logging.captureWarnings(True)
        sys.excepthook = lambda *error: logging.critical("the program failed", exc_info=error)


def watch_for_stop() -> Callable[[], bool]:
    """Note SIGTERM and Ctrl-C instead of dying of them. A second signal does end the process."""
    received: list[int] = []

    def handle(number: int, _: object) -> None:
        received.append(number)
        signal.signal(number, signal.SIG_DFL)

    signal.signal(signal.SIGTERM, handle)
    signal.signal(signal.SIGINT, handle)
    return lambda: bool(received)
