"""From bytes, compressed or not and in any usual encoding, to lines of text."""

import codecs
import gzip
import io
from collections.abc import Callable, Iterator
from itertools import chain
from typing import IO, Any

from okaff_service.ingest.files.options import Unreadable

LONGEST_LINE = 2**24
_HEAD_BYTES = 512
_BUNCH_CHARACTERS = 8_192
_FALLBACK = "okaff-windows-1252"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an .xls spreadsheet, or one with a password",
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
    b"\xfd7zXZ": "compressed with xz",
    b"BZh91AY": "compressed with bzip2",
}


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


# The first byte that tells Windows-1252 from UTF-8 may be a million rows in.
codecs.register_error(_FALLBACK, _as_windows_1252)


class Peeked(io.RawIOBase):
    """A stream whose start can be looked at first, even if it is a pipe."""

    def __init__(self, stream: Any, on_read: Callable[[int], object] | None = None) -> None:
        self.head: bytes = stream.read(_HEAD_BYTES)
        self._stream, self._unread, self._on_read = stream, self.head, on_read

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._unread[: len(buffer)] or self._stream.read1(len(buffer))
        self._unread = self._unread[len(data) :]
        buffer[: len(data)] = data
        if self._on_read is not None:
            self._on_read(len(data))
        return len(data)


def unzipped(stream: IO[bytes], on_read: Callable[[int], object] | None) -> Peeked:
    source = Peeked(stream, on_read)
    if source.head.startswith(b"\x1f\x8b"):
        return Peeked(gzip.GzipFile(fileobj=io.BufferedReader(source)))
    return source


def lines_of(source: Peeked, encoding: str | None) -> Iterator[str]:
    """Lines that end in a newline; one over `LONGEST_LINE` may come in pieces that do not."""
    for mark, description in _OTHER_FORMATS.items():
        if source.head.startswith(mark):
            raise Unreadable(f"it is {description}; give it as .xlsx, CSV or JSON Lines")
    found = encoding or _encoding_of(source.head)
    errors = "strict" if found else _FALLBACK
    text = io.TextIOWrapper(io.BufferedReader(source), found or "utf-8", errors)
    return chain.from_iterable(_bunches_of_lines(text))


def _bunches_of_lines(text: io.TextIOWrapper) -> Iterator[list[str]]:
    """Reading a line at a time takes several times as long."""
    try:
        while bunch := text.read(_BUNCH_CHARACTERS) + text.readline(LONGEST_LINE):
            lines = io.StringIO(bunch).readlines()
            # Files that were joined together have a byte-order mark at each joint.
            yield [line.lstrip("\ufeff") for line in lines] if "\ufeff" in bunch else lines
    except UnicodeError:
        advice = "name its encoding with --encoding"
        raise Unreadable(f"it is not {text.encoding} text; {advice}") from None


def _encoding_of(head: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if head.count(0) > len(head) / 4:
        return "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    return None
