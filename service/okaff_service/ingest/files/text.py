"""From bytes, compressed or not and in any usual encoding, to lines of text."""

import io
import re
from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import chain
from typing import IO, Any

import chardet
from xopen import xopen

from okaff_service.ingest.files.limits import LONGEST_LINE, check_expansion
from okaff_service.ingest.files.options import Unreadable

NOT_TEXT = "\ufffd\n"
"""Stands for a line of binary data, as a power cut leaves one, which then is one bad row."""
_CHUNK_SIZE = 8_192
"""Text is decoded about this many characters at a time, since line by line is much slower."""
_WIDE_ENCODINGS = ("utf-16", "utf-16-le", "utf-16-be", "utf-32")
_NARROW_ENCODINGS = ("utf-8", "utf-8-sig", "cp1252")
"""Given every encoding to choose from, chardet takes a short header with `°C` for Urdu."""
_ASCII_TEXT = re.compile(rb"[\t\n -~]+")
"""Only the other bytes show a line's encoding. Most rows have the same, so the answer is kept."""
_EVIDENCE_BYTES = 1_024
"""So many of those decide, which bounds the time and memory that a long line takes."""


class _ReportingReader(io.RawIOBase):
    """Reports each read, and puts any error of a decompressor in the user's words."""

    def __init__(self, stream: IO[bytes], on_read: Callable[[int], object]) -> None:
        self._stream, self._on_read = stream, on_read

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            data = self._stream.read(min(len(buffer), _CHUNK_SIZE))
        except Exception as error:  # Each decompressor has error classes of its own.
            if isinstance(error, Unreadable) or getattr(error, "errno", None):
                raise
            raise Unreadable("its compressed data is damaged or cut off") from None
        buffer[: len(data)] = data
        self._on_read(len(data))
        return len(data)


class _ThriftyReader(io.BufferedReader):
    """Gives a decompressor little at a time, or what it reads ahead would hide its expansion."""

    def readinto(self, buffer: Any) -> int:
        return super().readinto(memoryview(buffer)[:_CHUNK_SIZE])


class Content:
    """A file's bytes, decompressed. It never seeks, so the file may be a pipe."""

    def __init__(self, file: IO[bytes], on_read: Callable[[int], object] | None = None) -> None:
        self._on_read = on_read
        self._packed_bytes = self._unpacked_bytes = 0
        packed = _ThriftyReader(_ReportingReader(file, self._count_packed))
        head = packed.peek()
        unpacked = xopen(packed, "rb", threads=0)
        self.stream = io.BufferedReader(_ReportingReader(unpacked, self._count_unpacked))
        self.is_compressed = not self.stream.peek().startswith(head)
        found = chardet.detect(
            self.stream.peek(),
            include_encodings=_WIDE_ENCODINGS + _NARROW_ENCODINGS,
            compat_names=False,
        )
        self.mime_type = found["mime_type"]
        self._wide_encoding = found["encoding"] if found["encoding"] in _WIDE_ENCODINGS else None

    def _count_packed(self, size_bytes: int) -> None:
        self._packed_bytes += size_bytes
        if self._on_read is not None:
            self._on_read(size_bytes)

    def _count_unpacked(self, size_bytes: int) -> None:
        self._unpacked_bytes += size_bytes
        check_expansion("it", self._packed_bytes, self._unpacked_bytes, "if it is sound, unpack it")

    def lines(self, encoding: str | None = None) -> Iterator[str]:
        """Lines that end in a newline; one over `LONGEST_LINE` may come in pieces that do not."""
        return chain.from_iterable(self._chunks(encoding or self._wide_encoding))

    def _chunks(self, encoding: str | None) -> Iterator[list[str]]:
        # The first byte that tells UTF-8 from Windows-1252 may be a million rows in, and two
        # programs may have appended to one file. So such text is split into lines as Latin-1, which
        # keeps every byte, and each line is decoded alone.
        text = io.TextIOWrapper(self.stream, encoding or "latin-1")
        try:
            while chunk := text.read(_CHUNK_SIZE) + text.readline(LONGEST_LINE):
                # A piece of a long line runs on to an ASCII byte, so as not to end within a letter.
                end = chunk[-1]
                while not end[-1].isascii() and len(end) < _CHUNK_SIZE and (more := text.read(1)):
                    end += more
                chunk += end[1:]
                lines = io.StringIO(chunk).readlines()
                if not chunk.isascii():
                    if encoding is None:
                        lines = [line if line.isascii() else _decoded(line) for line in lines]
                    # Files that were joined together have a byte-order mark at each joint.
                    lines = [line.lstrip("\ufeff") for line in lines]
                yield lines
        except UnicodeError:
            raise Unreadable(
                f"it is not {encoding} text; name its encoding with --encoding"
            ) from None


def _decoded(line: str) -> str:
    data = line.encode("latin-1")
    # Without a space after it, `é°` in Windows-1252 would pass for UTF-8 that was cut off.
    encoding = _encoding_of(_ASCII_TEXT.sub(b" ", data + b" ")[:_EVIDENCE_BYTES])
    return data.decode(encoding, errors="replace") if encoding else NOT_TEXT


@lru_cache(maxsize=1_024)
def _encoding_of(evidence: bytes) -> str | None:
    return chardet.detect(evidence, include_encodings=_NARROW_ENCODINGS)["encoding"]
