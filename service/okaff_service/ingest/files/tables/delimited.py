"""Split delimited text into rows of cells."""

import csv
from collections.abc import Iterable, Iterator
from itertools import chain

from okaff_service.ingest.files.options import Unreadable
from okaff_service.ingest.files.tables.layout import Row

_END = "\uffff"  # a Unicode noncharacter, which no real text holds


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
