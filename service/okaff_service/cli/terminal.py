"""Write to a terminal. Users' text is escaped, so it cannot move the cursor or forge a line."""

import io
import json
import logging
import signal
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from math import inf
from typing import Any, TextIO

from tqdm import tqdm


def printable(text: str) -> str:
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def note(text: str, level: int = logging.INFO) -> None:
    """Shown at any verbosity. It is bare text, unless the logs are JSON."""
    if isinstance(_log_handler.formatter, _JsonFormatter):
        text = _log_handler.format(logging.LogRecord("okaff", level, "", 0, text, None, None))
    write_line(printable(text), sys.stderr)


def write_line(line: str, stream: TextIO) -> None:
    with tqdm.external_write_mode(stream):  # so that no progress bar is left in the line
        print(line, file=stream, flush=True)


def write_utf_8() -> None:
    """Make standard output UTF-8, whatever the locale."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors=sys.stdout.errors)


@contextmanager
def progress_bar(total: int | None, unit: str = "B") -> Iterator[Callable[[int], object]]:
    """Gives the function that moves the bar on. It shows only on a terminal."""
    with tqdm(total=total, unit=unit, unit_scale=True, disable=None, leave=False) as bar:
        yield bar.update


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
            write_line(self.format(record), sys.stderr)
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


def watch_for_stop(duration_s: float = inf) -> Callable[[], bool]:
    """Tells whether the time is up, or SIGTERM or Ctrl-C came. A second one ends the process."""
    deadline = time.monotonic() + duration_s

    def handle(number: int, _: object) -> None:
        nonlocal deadline
        deadline = -inf
        signal.signal(number, signal.SIG_DFL)

    signal.signal(signal.SIGTERM, handle)
    signal.signal(signal.SIGINT, handle)
    return lambda: time.monotonic() >= deadline
