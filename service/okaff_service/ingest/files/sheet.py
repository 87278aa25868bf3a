"""Read the XML of a workbook's sheet as rows of cells, in constant memory.

openpyxl's reader will not do here. It keeps something of every row that has a format, even an empty
one, and it cannot tell a formula with no saved value from an empty cell.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from enum import Enum, auto
from functools import lru_cache
from typing import IO, NoReturn
from xml.parsers import expat

from okaff_service.ingest.files.options import Unreadable
from okaff_service.ingest.files.tables.rows import LONGEST_CELL, UNSAVED_FORMULA, Row, cell_text
from okaff_service.ingest.readings import MAX_DEPTH

_MOST_ROWS = 1_048_576
"""Excel's sheets end at this row."""
_MOST_COLUMNS = 16_384
"""Excel's sheets end at this column, XFD."""
_CHUNK_BYTES = 16_384
"""The XML is parsed this much at a time, and the rows that end in it are held in memory."""
_LONGEST_RUN_DAYS = 10_000
"""A number below this, in a format with no year, counts from a recording's start: it is no date."""
_DAY_MS = 86_400_000
_UNIX_EPOCH = datetime(1970, 1, 1)
_LETTERS = re.compile(r"[A-Z]{1,3}")


class Format(Enum):
    """What a cell's format says that its number of days is."""

    DATE = auto()
    CLOCK = auto()  # It shows no year.
    DURATION = auto()


@dataclass(frozen=True)
class SharedParts:
    """What a workbook's sheets have in common."""

    strings: list[str]
    formats: dict[str, Format]  # by the number of the style, as a cell spells it
    day_zero: datetime
    awaits_calculation: bool  # Then its writer may have saved 0 for every formula.


class SheetParser:
    """`rows` raises `Unreadable` at a limit, and an error of another class for damage."""

    def __init__(self, shared: SharedParts) -> None:
        self._shared = shared
        self._ended: list[Row] = []
        self._depth = self._row = self._column = 0
        self._cells: list[str] = []
        self._attributes: dict[str, str] = {}  # of the cell that is being read
        self._text = ""
        self._is_formula = self._is_in_value = self._is_phonetic = False
        # Formulas that are 0 are in doubt until any formula has another value.
        self._doubts_zeros = shared.awaits_calculation
        self._zeros: list[tuple[list[str], int]] = []

    def rows(self, xml: IO[bytes]) -> Iterator[Row]:
        """The rows that hold anything, under the sheet's own numbers."""
        parser = expat.ParserCreate()
        parser.buffer_text = True
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler = self._add_text
        parser.StartDoctypeDeclHandler = _refuse_doctype
        while chunk := xml.read(_CHUNK_BYTES):
            parser.Parse(chunk)
            yield from self._take_rows()
        parser.Parse(b"", True)
        yield from self._take_rows()

    def _take_rows(self) -> list[Row]:
        for cells, place in self._zeros if self._doubts_zeros else ():
            cells[place] = UNSAVED_FORMULA
        rows, self._ended, self._zeros = self._ended, [], []
        return rows

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise Unreadable(f"it is nested over {MAX_DEPTH} levels deep")
        if ":" in tag:
            tag = tag.partition(":")[2]
        if tag == "c":
            self._attributes, self._text, self._is_formula = attributes, "", False
            self._column += 1
        elif tag == "v" or tag == "t":
            self._is_in_value = not self._is_phonetic
        elif tag == "f":
            self._is_formula = True
        elif tag == "row":
            self._row, self._column = int(float(attributes.get("r", self._row + 1))), 0
            if self._row > _MOST_ROWS:
                raise Unreadable(f"it has over {_MOST_ROWS:,} rows; save it as CSV")
        elif tag == "rPh":
            self._is_phonetic = True

    def _add_text(self, text: str) -> None:
        if self._is_in_value and len(self._text) < LONGEST_CELL:
            self._text += text

    def _end(self, tag: str) -> None:
        self._depth -= 1
        self._is_in_value = False
        if ":" in tag:
            tag = tag.partition(":")[2]
        if tag == "c":
            if reference := self._attributes.get("r"):
                self._column = _column_number(reference.rstrip("0123456789"))
            if self._text or self._is_formula:
                self._keep_cell()
        elif tag == "row" and self._cells:
            self._ended.append((self._row, self._cells))
            self._cells = []
        elif tag == "rPh":
            self._is_phonetic = False

    def _keep_cell(self) -> None:
        if self._column > _MOST_COLUMNS:
            raise Unreadable(f"it has over {_MOST_COLUMNS:,} columns; save it as CSV")
        if not (cell := cell_text(self._value())):
            return
        self._cells += [""] * (self._column - len(self._cells))
        self._cells[self._column - 1] = cell
        if self._is_formula and self._doubts_zeros:
            if self._text == "0":
                self._zeros.append((self._cells, self._column - 1))
            elif self._text:
                self._doubts_zeros = False

    def _value(self) -> object:
        kind, text = self._attributes.get("t", "n"), self._text
        if not text:  # Only a formula that gives text can have an empty result.
            return None if kind == "str" else UNSAVED_FORMULA
        if kind == "s":
            return self._shared.strings[int(text)][:LONGEST_CELL]
        if kind == "b":
            return text in ("1", "true")
        if kind != "n":
            return text.removesuffix("T00:00:00") if kind == "d" else text
        try:
            if (shown_as := self._shared.formats.get(self._attributes.get("s", "0"))) is None:
                return int(text) if text.lstrip("-").isdigit() else float(text)
            return _as_time(float(text), shown_as, self._shared.day_zero)
        except (ValueError, OverflowError):
            return text  # The table reports it, as it would in a CSV file.


def _as_time(days: float, shown_as: Format, day_zero: datetime) -> object:
    since = timedelta(milliseconds=round(days * _DAY_MS))
    if shown_as is Format.DURATION:
        return since
    if days >= (_LONGEST_RUN_DAYS if shown_as is Format.CLOCK else 1):
        return day_zero + since
    if since == timedelta(days=1):
        return "24:00:00"
    # Times of day with no date are on the first day of 1970, and later ones follow on from those.
    return (_UNIX_EPOCH + since).time() if since.days == 0 else _UNIX_EPOCH + since


@lru_cache(maxsize=_MOST_COLUMNS)
def _column_number(letters: str) -> int:
    """1 for A, and 27 for AA."""
    if not _LETTERS.fullmatch(letters):
        raise ValueError(f"there is no column {letters[:20]}")
    return sum((ord(letter) - ord("A") + 1) * 26**n for n, letter in enumerate(letters[::-1]))


def _refuse_doctype(*_: object) -> NoReturn:
    """The entities that one declares could expand without limit."""
    raise ValueError("it declares a document type")
