"""Read one sheet of an .xlsx workbook as a table's rows."""

import warnings
from collections.abc import Callable, Iterator
from itertools import islice
from typing import IO, Any
from zipfile import BadZipFile

from okaff_service.ingest.files.options import Unreadable, import_extra
from okaff_service.ingest.files.tables.numbers import is_number
from okaff_service.ingest.files.tables.rows import Row, typed_rows

_ROWS_JUDGED = 200
"""Sheets are compared by this many rows, so that a large workbook is not read twice."""


def workbook_rows(file: IO[bytes], wanted: str | None, say: Callable[[str], None]) -> Iterator[Row]:
    """Rows have the sheet's own numbers, and formulas the values that were saved with them."""
    openpyxl = import_extra("openpyxl", "a spreadsheet")
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and such, which are not read
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
    except Exception as error:  # openpyxl has no error of its own for a bad file
        why = "it is damaged or cut off" if isinstance(error, BadZipFile) else error
        raise Unreadable(f"it is a zip archive, but no .xlsx spreadsheet: {why}") from None
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    name = _fullest(sheets) if wanted is None else _named(sheets, wanted)
    if wanted is None and (others := [title for title in sheets if title != name]):
        say(f"Sheet: {name}. --sheet names another: {', '.join(others[:20])}")
    return _rows(sheets[name])


def _named(sheets: dict[str, Any], wanted: str) -> str:
    for title in sheets:
        if title.casefold() == wanted.casefold():
            return title
    raise Unreadable(f"it has no sheet {wanted}; its sheets are {', '.join(sheets)}")


def _fullest(sheets: dict[str, Any]) -> str:
    """The first sheet with about as many rows of numbers as any, which skips a cover sheet."""
    shown = [title for title, sheet in sheets.items() if sheet.sheet_state == "visible"]
    counts = {
        title: sum(
            any(map(is_number, row)) for _, row in islice(_rows(sheets[title]), _ROWS_JUDGED)
        )
        for title in shown or sheets
    }
    if not counts:
        raise Unreadable("it has no sheet of cells")
    most = max(counts.values())
    return next(title for title, count in counts.items() if 2 * count >= most)


def _rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs state a wrong size, which would cut the rows short
    try:
        yield from typed_rows(sheet.iter_rows(values_only=True), 1)
    except Exception as error:
        raise Unreadable(f"its sheet {sheet.title} is damaged: {error}") from None
