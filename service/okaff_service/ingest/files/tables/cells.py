"""Write typed values as a table's cells, so that one set of rules reads every kind of table."""

import re
from collections.abc import Iterable, Iterator
from datetime import datetime, timedelta
from decimal import Decimal

import numpy as np

from okaff_service.ingest.files.tables.layout import Row

_LIKE_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")


def typed_rows(rows: Iterable[Iterable[object]], first: int) -> Iterator[Row]:
    """The rows that hold anything, numbered from `first`."""
    for number, values in enumerate(rows, first):
        if any(cells := list(map(_cell, values))):
            yield number, cells


def _cell(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, timedelta):
        return f"{_cell(value.total_seconds())} s"  # the unit lets it be added to a date
    if isinstance(value, float | np.floating | Decimal):
        # With one more digit, 1.234 cannot be taken for 1234.
        return f"{text}0" if _LIKE_THOUSANDS.fullmatch(text := str(value)) else text
    if isinstance(value, datetime):
        # A bare date can be joined to a column of times of day.
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace").strip()
    return str(value).strip()
