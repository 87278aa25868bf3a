"""Open a file, tell its format, and number its records."""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, nullcontext
from dataclasses import replace
from itertools import chain
from pathlib import Path
from shutil import copyfileobj
from tempfile import TemporaryFile

from okaff_service.errors import UsageError
from okaff_service.ingest import DecodingSettings
from okaff_service.ingest.files.messages import (
    is_json_document,
    is_message_lines,
    json_items,
    message_lines,
    with_readable_times,
)
from okaff_service.ingest.files.options import FileOptions, Message, Remarks, Unreadable
from okaff_service.ingest.files.parquet import parquet_rows
from okaff_service.ingest.files.row_times import oldest_first
from okaff_service.ingest.files.tables.flux import flux_messages, is_flux
from okaff_service.ingest.files.tables.rows import delimited_rows, find_delimiter
from okaff_service.ingest.files.tables.table import TableReader
from okaff_service.ingest.files.text import LONGEST_LINE, Content
from okaff_service.ingest.files.workbook import workbook_rows
from okaff_service.records import Record

_MESSAGE_ENDINGS = (".jsonl", ".ndjson", ".json", ".lp")
_COMPRESSED_ENDINGS = (".gz", ".bz2", ".xz", ".zst")
_PARQUET_TYPE = "application/vnd.apache.parquet"
_WORKBOOK_TYPES = (
    "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
    "application/zip",  # A workbook's first few kilobytes may not show what the archive holds.
)
_OPENING_LINES = 200
"""The format is told from this many lines, which reach well past any title rows."""
_OPENING_CHARACTERS = 2**22
"""Fewer lines are used once they hold this much, to bound the memory."""


class FileReader:
    """Reads a file in constant memory; the path `-` is standard input.

    `say` is called with notes on which columns were chosen, and on the first few bad rows.
    """

    def __init__(
        self,
        path: Path,
        settings: DecodingSettings | None = None,
        options: FileOptions | None = None,
        say: Callable[[str], None] = lambda _: None,
    ) -> None:
        self._path = path
        self._settings = settings or DecodingSettings()
        self._options = options or FileOptions()
        self._is_stdin = str(path) == "-"
        self.name = "stdin" if self._is_stdin else path.name.encode(errors="replace").decode()
        self.remarks = Remarks(self.name, say)
        self._plain_name = uncompressed_name(self.name)
        self._key = None if self._settings.id_fields() else self._plain_name.stem.encode()

    def size_bytes(self) -> int | None:
        """None for a pipe, which can be read only once."""
        return self._path.stat().st_size if not self._is_stdin and self._path.is_file() else None

    def records(self, on_read: Callable[[int], object] | None = None) -> Iterator[Record]:
        """A record for each row, oldest first. Raises `UsageError` for a bad file.

        The key is the file's name without its ending, unless a field names the stream, and the
        offset is the line number. For rows with no time of their own, the timestamp counts one
        second a row from 1970. `on_read` is told how many bytes each read took.
        """
        try:
            with ExitStack() as closing:
                opened = nullcontext(sys.stdin.buffer) if self._is_stdin else self._path.open("rb")
                file = closing.enter_context(opened)
                messages = self._messages(Content(file, on_read), closing)
                yield from oldest_first(messages, self._settings, self.remarks.say)
        except Unreadable as error:
            raise UsageError(f"cannot read {self._path}: {error}") from None
        except BrokenPipeError:
            raise
        except OSError as error:
            raise UsageError(f"cannot read {self._path}: {error.strerror or error}") from None

    def _messages(self, content: Content, closing: ExitStack) -> Iterator[Message]:
        is_workbook = content.mime_type in _WORKBOOK_TYPES
        if self._options.sheet is not None and not is_workbook:
            raise Unreadable("--sheet is for an .xlsx workbook, and it is none")
        if not is_workbook and content.mime_type != _PARQUET_TYPE:
            return self._text_messages(content.lines(self._options.encoding))
        # Both formats are read from their end, which a pipe or a compressed file does not allow.
        copy = closing.enter_context(TemporaryFile())  # noqa: SIM115
        copyfileobj(content.stream, copy)
        self.remarks.row_word = "row"
        if is_workbook:
            names, rows = None, workbook_rows(copy, self._options.sheet, self.remarks.say)
        elif self._options.header_row is not None:
            raise Unreadable("a Parquet file names its own columns; leave out --header-row")
        else:
            names, rows = parquet_rows(copy)
        table = TableReader(rows, self._settings, self._options, self.remarks, names)
        return table.messages(self._key)

    def _text_messages(self, rest: Iterator[str]) -> Iterator[Message]:
        if header_row := self._options.header_row:
            # What is above the header need not be sound CSV. Empty lines keep the numbering.
            rest = ("\n" if n < header_row else line for n, line in enumerate(rest, start=1))
        opening = _opening(rest)
        if not any(map(str.strip, opening)):
            raise Unreadable("it is empty" + (f" from line {header_row}" if header_row else ""))
        lines = _refusing_long(chain(opening, rest))
        if is_flux(opening):
            return flux_messages(delimited_rows(lines, ","), self._settings, self.remarks)
        if is_json_document(opening):
            messages = json_items(chain(opening, rest))
        elif self._plain_name.suffix.lower() in _MESSAGE_ENDINGS or is_message_lines(opening):
            messages = message_lines(lines)
        else:
            delimiter = self._options.delimiter or find_delimiter(opening)
            options = replace(self._options, delimiter=delimiter)
            rows = delimited_rows(lines, delimiter)
            return TableReader(rows, self._settings, options, self.remarks).messages(self._key)
        readable = with_readable_times(messages, self._settings, self.remarks.say)
        return ((line, self._key, value) for line, value in readable)


def uncompressed_name(name: str) -> Path:
    """Such as pump.csv for pump.csv.gz."""
    path = Path(name)
    return path.with_suffix("") if path.suffix.lower() in _COMPRESSED_ENDINGS else path


def _opening(lines: Iterator[str]) -> list[str]:
    opening, filled, size = [], 0, 0
    for line in lines:
        opening.append(line)
        filled, size = filled + bool(line.strip()), size + len(line)
        if filled == _OPENING_LINES or size > _OPENING_CHARACTERS:
            break
    return opening


def _refusing_long(lines: Iterator[str]) -> Iterator[str]:
    for number, line in enumerate(lines, start=1):
        if len(line) >= LONGEST_LINE - 1:
            raise Unreadable(f"line {number} has over {LONGEST_LINE:,} characters")
        yield line
