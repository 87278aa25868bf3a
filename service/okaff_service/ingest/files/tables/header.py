"""Find a table's header among its title rows and rows of units."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from itertools import groupby

from okaff_service.ingest.dates import is_date
from okaff_service.ingest.files.options import Unreadable
from okaff_service.ingest.files.tables.numbers import is_nothing
from okaff_service.ingest.files.tables.rows import COLUMNS_JUDGED, ROWS_JUDGED, Row, is_value
from okaff_service.ingest.roles import usual_time_name

Header = tuple[list[str], int]  # the names, "" for none; and where in the sample the data begins

_UNIT = re.compile(
    r"[\[(].*[\])]|.*[°%/²³].*|[kmµuMG]?(V|A|W|Wh|Hz|Pa|g|m|s|l|L|N|Nm|bar)"
    r"|[CFKh-]|(?i:rpm|psi|ppm|min|sec|deg ?[cf]?|db|utc|units?|text|count(er)?|analog|status)"
    r"|(?i:[ydmtj]{1,4}[-/.][dmt]{1,3}[-/.][ydtj]{1,4}\b.*)"
)
# A heading such as dd/MM/yyyy or TT.MM.JJJJ. Performance Monitor always has the month first.
_ORDERS = {
    "dmy": re.compile(r"\b(dd?|tt)[-/.]mm?[-/.](yy|jj)", re.IGNORECASE),
    "mdy": re.compile(r"\bmm?[-/.]dd?[-/.]yy|^\(PDH-[CT]SV", re.IGNORECASE),
}
_RUN = 3
"""The data begins at this many rows of values in a row, since a title may hold a number too."""


def find_header(sample: list[Row], line: int | None = None) -> Header:
    """The row on `line`; else the fullest row above the data, or the last of several as full."""
    rows = [cells for _, cells in sample]
    body = rows[len(rows) // 2 :][-ROWS_JUDGED:]
    numbered = [f"column{place + 1}" for place in range(max(map(len, body)))], 0
    if line == 0:
        return numbered
    if line is not None:
        if sample[0][0] != line:
            raise Unreadable(f"--header-row names line {line}, which is empty")
        return _header_at(rows, 0, len(rows))
    if rows[0][0] == "TOA5" and len(rows) > 1:
        # Campbell's loggers write a title that may be fuller than the names, then two rows more.
        return column_names(rows[1]), 4
    counts = Counter(place for row in body for place, cell in enumerate(row) if is_value(cell))
    columns = sorted(place for place, count in counts.items() if 4 * count >= len(body))
    dated = [place for place in columns[:COLUMNS_JUDGED] if _holds_dates(body, place)]

    def is_data(row: list[str]) -> bool:
        return _is_mostly_values(row, columns) and not _names_by_number(row, columns, dated)

    start = next(
        (place for place in range(len(rows)) if all(map(is_data, rows[place : place + _RUN]))),
        len(rows),
    )
    above = [place for place in range(start) if not is_data(rows[place])]
    if not above:
        return numbered

    def fullness(place: int) -> tuple[bool, bool, int, int]:
        cells = [cell for cell in rows[place] if not is_nothing(cell)]
        is_name_row = place == above[0] or not all(map(_UNIT.fullmatch, cells))
        # A row that names each device over all its columns has no cell that stands alone.
        is_of_groups = all(len(list(run)) > 1 for _, run in groupby(cells))
        return is_name_row, not is_of_groups, sum(not is_value(cell) for cell in set(cells)), place

    return _header_at(rows, max(above, key=fullness), start)


def _header_at(rows: list[list[str]], chosen: int, start: int) -> Header:
    """Rows of units may follow it, up to `start`."""
    first_row = chosen + 1
    while first_row < start and not any(map(is_value, rows[first_row])):
        first_row += 1
    return column_names(rows[chosen]), first_row


def _holds_dates(body: list[list[str]], place: int) -> bool:
    return 2 * sum(is_date(row[place]) for row in body if place < len(row)) > len(body)


def _names_by_number(row: list[str], columns: list[int], dated: list[int]) -> bool:
    """A header such as `Datum,101,102`, or the `,0,1` of pandas's unnamed columns."""
    over_dates = (row[place] for place in dated if place < len(row))
    if any(not is_nothing(cell) and not re.search(r"\d", cell) for cell in over_dates):
        return True
    return 0 in columns and row == ["", *map(str, range(len(row) - 1))]


def _is_mostly_values(row: list[str], columns: list[int]) -> bool:
    cells = [row[place] for place in columns[:COLUMNS_JUDGED] if place < len(row)]
    texts = [cell for cell in cells if not is_value(cell) and not is_nothing(cell)]
    values = sum(map(is_value, cells))
    return values > len(texts) and usual_time_name(texts) is None


def tidy_name(cell: str) -> str:
    """Names that look the same are the same, whatever kinds of space and accent they have."""
    return " ".join(unicodedata.normalize("NFC", cell).split())


def declared_order(headings: Iterable[str]) -> str | None:
    """Whether the headings of a column of dates put the day or the month first."""
    return next((name for text in headings for name, p in _ORDERS.items() if p.search(text)), None)


def column_names(cells: list[str]) -> list[str]:
    """A name that is repeated becomes `NAME#2`, as among a message's items."""
    names = list(map(tidy_name, cells))
    names[0] = names[0].removeprefix("# ")
    taken, uses = set(names), Counter[str]()
    for place, name in enumerate(names):
        uses[name] += 1
        if name and uses[name] > 1:
            while f"{name}#{uses[name]}" in taken:
                uses[name] += 1
            names[place] = f"{name}#{uses[name]}"
    return names


def unnumbered(name: str) -> str:
    """The name as the file has it."""
    return re.sub(r"#\d+$", "", name)
