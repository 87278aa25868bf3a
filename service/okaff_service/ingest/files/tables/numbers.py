"""Numbers as spreadsheets and people write them."""

import re
import unicodedata
from collections import Counter
from collections.abc import Hashable
from math import isfinite
from statistics import mode

from okaff_service.ingest.files.options import FileOptions, Unreadable
from okaff_service.ingest.files.tables.units import conversion

# What stands in a cell that has no value.
_NOTHING = re.compile(
    r"|[-–—?.]+|n/?a|nan|nat|null|none|nil|missing|\\n|[-+]?inf(inity)?|#.*"
    r"|unavailable|unknown|undefined|no data"
)
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)
_SPACED = re.compile(r"[-+]?\d{1,3}([ '’]\d{3})+([.,]\d+)?")
_GROUPED = {
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{2,3})*,\d{3}(\.\d*)?"),
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
_WITH_UNIT = re.compile(
    r"([$€£¥]?) ?([-+]?[\d.,'’ ]*\d(?:[eE][-+]?\d+)?-?) ?"
    r"((?:[KMBT] )?(?:[^\W\d]|[%°$€£¥])[^\d\s]{0,7}(?:\d[^\d\s]{0,4})?|)"
)
_UNIT_IN_HEADING = re.compile(r"[(\[]([^()\[\]]+)[)\]](?:#\d+)?$")
_OTHER_MARK = {".": ",", ",": "."}


def is_nothing(cell: str) -> bool:
    return _NOTHING.fullmatch(cell.lower()) is not None


def is_number(cell: str) -> bool:
    """Whether the cell is a number under either decimal mark, with or without a unit."""
    return bool(_values_by_mark(_parts(cell)[0]))


def count_numbers(cells: list[str]) -> int:
    """Only the commonest unit and its multiples count, or codes such as 3F would pass."""
    units = Counter(_parts(cell)[1] for cell in cells if is_number(cell))
    bare, usual = units.pop("", 0), max(units, key=units.__getitem__, default="")
    return bare + sum(count for unit, count in units.items() if conversion(unit, usual))


class NumberColumn:
    """Reads one column. `mark` is its decimal mark, if that is known yet."""

    def __init__(
        self, name: str, sample: list[str], mark: str | None, delimiter: str | None
    ) -> None:
        self.name, self.mark, self._delimiter = name, mark, delimiter
        parts = [_parts(cell) for cell in sample if is_number(cell)]
        # Cells are converted to the commonest unit: 900 mV and 1.1 V must not become 900 and 1.1.
        unit = mode(unit for _, unit in parts) if parts else ""
        heading = _UNIT_IN_HEADING.search(unicodedata.normalize("NFKC", name))
        self._units: dict[Hashable, str] = {None: unit or (heading[1] if heading else "")}
        self._has_units_in_cells = bool(unit)
        # A bare number is in the column's unit, unless that is a multiple, as in 950 and 1.2 K.
        self._bare_factor = conversion("", unit) or 1.0
        self._has_whole_numbers = any(digits.lstrip("-+").isdigit() for digits, _ in parts)

    def read(self, cell: str, series: Hashable = None) -> float | None:
        """None if the cell is no number. Raises `Unreadable` if it could be either of two.

        Each `series` of a long table may have a unit of its own.
        """
        plain = cell.replace(",", ".") if self.mark == "," else cell
        # Most cells are plainly numbers, which `float` reads many times as fast.
        if "_" not in cell and (self.mark == "." or "." not in cell) and self._bare_factor == 1:
            try:
                return number if isfinite(number := float(plain)) else None
            except ValueError:
                pass
        digits, unit = _parts(cell)
        by_mark = _values_by_mark(digits)
        if not by_mark or (factor := self._factor(unit, series)) is None:
            return None
        if len(by_mark) == 1:
            self.mark = self.mark or next(iter(by_mark))
        if len(set(by_mark.values())) < 2:
            number = next(iter(by_mark.values()))
        else:
            self.mark = self.mark or self._likely_mark(digits, by_mark)
            number = by_mark[self.mark]
        if factor != 1:
            number = float(f"{number * factor:.15g}")  # or 1.1 s would be 1100.0000000000002 ms
        return number if isfinite(number) else None

    def _factor(self, unit: str, series: Hashable) -> float | None:
        wanted = self._units[None]
        if series is not None and self._has_units_in_cells:
            wanted = self._units.setdefault(series, wanted if conversion(unit, wanted) else unit)
        if unit:
            return conversion(unit, wanted)
        return (self._has_units_in_cells and conversion("", wanted)) or 1.0

    def _likely_mark(self, digits: str, by_mark: dict[str, float]) -> str:
        """For 1.234 or 1,234, when no cell so far has told which."""
        written = "." if "." in digits else ","
        if self._delimiter == ";":
            if not self._has_whole_numbers:
                return written
        elif written == "." or (self._delimiter == "," and self._has_whole_numbers):
            return "."
        raise Unreadable(
            f"{digits!r} in {self.name} may be {min(by_mark.values()):g} or "
            f"{max(by_mark.values()):g}; say which with --decimal point or --decimal comma"
        )


def number_columns(
    samples: dict[int, tuple[str, list[str]]], options: FileOptions
) -> dict[int, NumberColumn]:
    """A reader for each name and its cells. One that shows no decimal mark takes the others'."""
    marks = {}
    for place, (_, cells) in samples.items():
        found = (_values_by_mark(_parts(cell)[0]) for cell in cells)
        if shown := [mark for by_mark in found if len(by_mark) == 1 for mark in by_mark]:
            marks[place] = mode(shown)
    shared = mode(marks.values()) if len(set(marks.values())) == 1 else None
    return {
        p: NumberColumn(name, cells, options.decimal or marks.get(p, shared), options.delimiter)
        for p, (name, cells) in samples.items()
    }


def _parts(cell: str) -> tuple[str, str]:
    """The digits with a leading sign, and the unit or currency."""
    if _PLAIN.fullmatch(cell):
        return cell, ""
    text = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("–", "-").lstrip("'")
    if text.startswith("(") and text.endswith(")"):
        text = f"-{text[1:-1]}"
    sign = "-" if text.startswith("-") else ""
    found = _WITH_UNIT.fullmatch(text.removeprefix(sign)) if len(text) < 100 else None
    if found is None:
        return "", ""
    currency, digits, unit = found.groups()
    if digits.endswith("-") and not sign:
        sign, digits = "-", digits[:-1]
    if _SPACED.fullmatch(digits):
        digits = re.sub("[ '’]", "", digits)
    return sign + digits, unit + currency


def _values_by_mark(digits: str) -> dict[str, float]:
    """The number under each decimal mark by which it is one."""
    by_mark = {}
    for mark, other in _OTHER_MARK.items():
        ungrouped = digits.replace(other, "") if _GROUPED[other].fullmatch(digits) else digits
        text = ungrouped.replace(mark, ".")
        if other not in ungrouped and _PLAIN.fullmatch(text) and isfinite(float(text)):
            by_mark[mark] = float(text)
    return by_mark
