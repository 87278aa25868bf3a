"""Rows of cells, from delimited text or from typed values, so that one set of rules reads both."""

import csv
import re
from collections.abc import Iterable, Iterator
from datetime import datetime, timedelta
from decimal import Decimal
from itertools import chain

import numpy as np

from okaff_service.ingest.dates import is_date
from okaff_service.ingest.files.options import Unreadable
from okaff_service.ingest.files.tables.numbers import is_number

Row = tuple[int, list[str]]  # (line number, cells)

# A comma is the likeliest to be part of a name or a number, so the others win a tie.
_DELIMITERS = "\t;|,"
_DECLARED = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)
_DECIMAL_COMMA = re.compile(r"\s*[-+]?\d+(,\d+)?\s*")
ROWS_JUDGED = 30
"""The delimiter and the columns are judged by this many rows, from the end of the sample."""
COLUMNS_JUDGED = 100
"""Only this many columns are judged, so that a very wide table opens quickly."""
LONGEST_CELL = 131_072
"""In characters, as in the `csv` module. Typed sources cut a longer text to about this."""
UNSAVED_FORMULA = "#UNSAVED!"
"""Stands for a formula with no saved value. Like a spreadsheet's own errors, it is absent."""
_END = "\uffff"  # a Unicode noncharacter, which no real text holds
_LIKE_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")


def is_value(cell: str) -> bool:
    return is_number(cell) or is_date(cell)


def find_delimiter(opening: list[str]) -> str:
    lines = [line for line in opening if line.strip()]
    if declared := _DECLARED.fullmatch(lines[0]):
        return declared[1]
    body = lines[len(lines) // 2 :][-ROWS_JUDGED:]
    if all(map(_DECIMAL_COMMA.fullmatch, body)) and not any(
        "," in line and not _DECIMAL_COMMA.fullmatch(line) for line in lines
    ):
        has_header = not _DECIMAL_COMMA.fullmatch(lines[0])
        return ";" if has_header and any("," in line for line in body) else ","
    shares = {mark: _share_of_values(body, mark) for mark in _DELIMITERS if mark in "".join(body)}
    best = max(shares, key=shares.__getitem__, default=",")
    return " " if not _share_of_values(body, best) and _share_of_values(body, " ") else best


def _share_of_values(lines: list[str], delimiter: str) -> float:
    try:
        rows = list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return 0
    cells = [cell for row in rows for cell in map(str.strip, row[:COLUMNS_JUDGED]) if cell]
    return sum(map(is_value, cells)) / max(len(cells), 1)


def delimited_rows(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    """The rows that hold anything, each with the number of its first line."""
    # An open quotation mark swallows the rest of the file, this extra last line included.
    reader = csv.reader(chain(lines, [_END]), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            cells = list(map(str.strip, row))
            if any(cells):
                if cells[-1][-1:] == _END:
                    if row == [_END]:
                        return
                    break
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise Unreadable(f"line {line}: {error}; is a quotation mark left open?") from None
    raise Unreadable(f"line {line}: a quotation mark is never closed")


def typed_rows(rows: Iterable[Iterable[object]], first: int) -> Iterator[Row]:
    """The rows that hold anything, numbered from `first`."""
    for number, values in enumerate(rows, first):
        if any(cells := list(map(cell_text, values))):
            yield number, cells


def cell_text(value: object) -> str:
    """A typed value, as a CSV file would have it."""
    if value is None:
        return ""
    if isinstance(value, timedelta):
        return f"{cell_text(value.total_seconds())} s"  # the unit lets it be added to a date
    if isinstance(value, float | np.floating | Decimal):
        # With one more digit, 1.234 cannot be taken for 1234.
        return f"{text}0" if _LIKE_THOUSANDS.fullmatch(text := str(value)) else text
    if isinstance(value, datetime):
        # A bare date can be joined to a column of times of day.
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace").strip()
    return str(value).strip()
