"""Open a file, tell its format, and number its records."""

import io
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, nullcontext, suppress
from dataclasses import replace
from itertools import chain
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO

from okaff_service.errors import UsageError
from okaff_service.ingest import DecodingSettings
from okaff_service.ingest.files.folder import ParquetFolder, parquet_files
from okaff_service.ingest.files.limits import LONGEST_LINE, MOST_COPIED_BYTES
from okaff_service.ingest.files.messages import (
    is_json_document,
    is_message_lines,
    json_messages,
    message_lines,
    with_readable_times,
)
from okaff_service.ingest.files.options import FileOptions, Message, Remarks, Unreadable
from okaff_service.ingest.files.parquet import ParquetTable
from okaff_service.ingest.files.row_times import oldest_first
from okaff_service.ingest.files.tables.flux import flux_messages, is_flux
from okaff_service.ingest.files.tables.rows import Row, delimited_rows, find_delimiter
from okaff_service.ingest.files.tables.table import TableReader
from okaff_service.ingest.files.text import NOT_TEXT, Content
from okaff_service.ingest.files.workbook import Workbook
from okaff_service.records import Record

_LINES_ENDINGS = (".jsonl", ".ndjson", ".lp")
_MESSAGE_ENDINGS = (*_LINES_ENDINGS, ".json")
_COMPRESSED_ENDINGS = (".gz", ".bz2", ".xz", ".zst")
_PARQUET_TYPES = ("application/vnd.apache.parquet",)
_WORKBOOK_TYPES = (
    "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
    "application/zip",  # A workbook's first few kilobytes may not show what the archive holds.
)
_OPENING_LINES = 200
"""The format is told from this many lines, which reach well past any title rows."""
_OPENING_CHARACTERS = 2**22
"""Fewer lines are used once they hold this much, to bound the memory."""


class FileReader:
    """Reads a file or a folder of Parquet in constant memory; the path `-` is standard input.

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
        self._is_folder = not self._is_stdin and os.path.isdir(path)  # noqa: PTH112
        name = "stdin" if self._is_stdin else (path.resolve() if self._is_folder else path).name
        # Under an ASCII locale, the bytes of a name in UTF-8 arrive as surrogates.
        self.name = name.encode(errors="surrogateescape").decode(errors="replace")
        self.remarks = Remarks(self.name, say)
        self._plain_name = uncompressed_name(self.name)
        self._key = None if self._settings.id_fields() else self._plain_name.stem.encode()

    def size_bytes(self) -> int | None:
        """None for a pipe, which can be read only once."""
        if self._is_folder:
            with suppress(Unreadable):  # `records` says why.
                return sum(path.stat().st_size for path in parquet_files(self._path))
        return self._path.stat().st_size if not self._is_stdin and self._path.is_file() else None

    def records(self, on_read: Callable[[int], object] | None = None) -> Iterator[Record]:
        """A record for each row, oldest first. Raises `UsageError` for a bad file.

        The key is the file's name without its ending, unless a field names the stream, and the
        offset is the line number. For rows with no time of their own, the timestamp counts one
        second a row from 1970. `on_read` is told how many bytes each read took.
        """
        try:
            with ExitStack() as closing:
                if self._is_folder:
                    messages = self._folder_messages(on_read)
                else:
                    opened = (
                        nullcontext(sys.stdin.buffer) if self._is_stdin else self._path.open("rb")
                    )
                    messages = self._messages(closing.enter_context(opened), on_read, closing)
                yield from oldest_first(messages, self._settings, self.remarks.say)
        except Unreadable as error:
            raise UsageError(f"cannot read {self._path}: {error}") from None
        except BrokenPipeError:
            raise
        except OSError as error:
            raise UsageError(f"cannot read {self._path}: {error.strerror or error}") from None

    def _messages(
        self, file: IO[bytes], on_read: Callable[[int], object] | None, closing: ExitStack
    ) -> Iterator[Message]:
        content = Content(file, on_read)
        is_workbook, is_parquet = (
            content.mime_type in t for t in (_WORKBOOK_TYPES, _PARQUET_TYPES)
        )
        self._check_options(is_workbook, is_parquet)
        if not is_workbook and not is_parquet:
            return self._text_messages(content.lines(self._options.encoding))
        # Both formats are read from their end, which a pipe or a compressed file does not allow.
        if content.is_compressed or self.size_bytes() is None:
            file = closing.enter_context(TemporaryFile())  # noqa: SIM115
            _copy(content.stream, file)
        self.remarks.row_word = "row"
        if is_parquet:
            return self._parquet_messages(table := ParquetTable(file), table.rows(), {})
        book = Workbook(file)
        rows = book.rows(self._options.sheet, self.remarks.say)
        options = replace(self._options, day_zero=book.day_zero)
        return TableReader(rows, self._settings, options, self.remarks).messages(self._key)

    def _folder_messages(self, on_read: Callable[[int], object] | None) -> Iterator[Message]:
        self._check_options(is_workbook=False, is_parquet=True)
        self.remarks.row_word = "row"
        folder = ParquetFolder(self._path, self._settings.time_field, self.remarks)
        return self._parquet_messages(folder, folder.rows(on_read), folder.partitions)

    def _parquet_messages(
        self,
        source: ParquetTable | ParquetFolder,
        rows: Iterator[Row],
        partitions: dict[str, set[str]],
    ) -> Iterator[Message]:
        if source.unread:
            self.remarks.say(f"Lists are not read: {', '.join(source.unread[:20])}")
        table = TableReader(
            rows, self._settings, self._options, self.remarks, source.names, partitions
        )
        return table.messages(self._key)

    def _check_options(self, is_workbook: bool, is_parquet: bool) -> None:
        if self._options.sheet is not None and not is_workbook:
            raise Unreadable("--sheet is for an .xlsx workbook, and it is none")
        if self._options.header_row is not None and is_parquet:
            raise Unreadable("a Parquet file names its own columns; leave out --header-row")

    def _text_messages(self, rest: Iterator[str]) -> Iterator[Message]:
        if header_row := self._options.header_row:
            # What is above the header need not be sound CSV. Empty lines keep the numbering.
            rest = ("\n" if n < header_row else line for n, line in enumerate(rest, start=1))
        opening = _opening(rest)
        if not any(map(str.strip, opening)):
            raise Unreadable("it is empty" + (f" from line {header_row}" if header_row else ""))
        if opening[0] == NOT_TEXT:
            raise Unreadable(
                "it is not text. If it is an .xls spreadsheet, or one with a password, "
                "give it as .xlsx, CSV or JSON Lines"
            )
        ending = self._plain_name.suffix.lower()
        lines = _refusing_long(chain(opening, rest))
        if is_flux(opening):
            return flux_messages(delimited_rows(lines, ","), self._settings, self.remarks)
        if is_json_document(opening, ending in _LINES_ENDINGS, self._settings.max_message_bytes):
            messages = json_messages(chain(opening, rest), self._settings)
        elif ending in _MESSAGE_ENDINGS or is_message_lines(opening):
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


def _copy(stream: IO[bytes], file: IO[bytes]) -> None:
    while piece := stream.read(io.DEFAULT_BUFFER_SIZE):
        if file.tell() + len(piece) > MOST_COPIED_BYTES:
            raise Unreadable(
                f"over {MOST_COPIED_BYTES >> 30} GiB of it would have to be copied to disk; "
                "give it as a plain file, not compressed or through a pipe"
            )
        file.write(piece)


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
