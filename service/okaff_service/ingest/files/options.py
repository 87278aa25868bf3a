"""What the user says about a file, and what the reader says back."""

from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime
from importlib import import_module
from types import ModuleType

Message = tuple[int, bytes | None, bytes]  # (line number, key, value)

DECIMAL_MARKS = {"point": ".", "comma": ","}
_PROBLEMS_SHOWN = 5
"""Only this many bad rows, and bad cells, are named. The rest are counted."""


@dataclass(frozen=True)
class FileOptions:
    """Each is worked out from the file unless it is given."""

    delimiter: str | None = None
    decimal: str | None = None  # "." or ","
    encoding: str | None = None
    header_row: int | None = None  # its line, from 1; 0 if there is no header
    sheet: str | None = None
    day_zero: datetime = datetime(1899, 12, 30)  # from which a spreadsheet counts its days


@dataclass
class Remarks:
    """Passes on what was found in a file, and the first few of its problems."""

    name: str
    say: Callable[[str], None]
    unreadable_rows: int = 0
    unreadable_cells: int = 0
    row_word: str = "line"
    is_table: bool = False
    suggested: dict[str, dict[str, str | list[str]]] = field(default_factory=dict)  # by the reason

    def bad_row(self, line: int, text: str) -> None:
        self.unreadable_rows += 1
        if self.unreadable_rows <= _PROBLEMS_SHOWN:
            self._tell(line, text)

    def bad_cell(self, line: int, column: str, cell: str) -> None:
        self.unreadable_cells += 1
        if self.unreadable_cells <= _PROBLEMS_SHOWN:
            self._tell(line, f"{cell[:60]!r} in {column} is not a number")

    def _tell(self, line: int, text: str) -> None:
        self.say(f"{self.name}, {self.row_word} {line}: {text}")


class Unreadable(Exception):
    """Reading cannot continue. The caller adds the file's name to the text."""


def import_extra(name: str, needed_for: str) -> ModuleType:
    """Import a library that only some kinds of file need, and so may not be installed."""
    try:
        return import_module(name)
    except ImportError:
        raise Unreadable(
            f"{needed_for} needs the files extra: pip install 'okaff-service[files]'"
        ) from None
