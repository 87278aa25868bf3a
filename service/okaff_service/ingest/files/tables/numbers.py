"""Numbers as spreadsheets and people write them."""

import re
import unicodedata
from collections import Counter
from math import isfinite
from statistics import mode

from okaff_service.ingest.files.options import FileOptions, Unreadable

# What stands in a cell that has no value.
_NOTHING = re.compile(r"|[-–—?.]+|n/?a|nan|nat|null|none|nil|missing|\\n|[-+]?inf(inity)?|#.*")
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)
_SPACED = re.compile(r"[-+]?\d{1,3}([ '’]\d{3})+([.,]\d+)?")
_GROUPED = {
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{2,3})*,\d{3}(\.\d*)?"),
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
_WITH_UNIT = re.compile(
    r"([$€£¥]?) ?([-+]?[\d.,'’ ]*\d(?:[eE][-+]?\d+)?-?) ?"
    r"((?:[^\W\d]|[%°$€£¥])[^\d\s]{0,7}(?:\d[^\d\s]{0,4})?|)"
)
_OTHER_MARK = {".": ",", ",": "."}


def is_nothing(cell: str) -> bool:
    return _NOTHING.fullmatch(cell.lower()) is not None


def is_number(cell: str) -> bool:
    """Whether the cell is a number under either decimal mark, with or without a unit."""
    return bool(_values_by_mark(_parts(cell)[0]))


def count_numbers(cells: list[str]) -> int:
    """Cells with a unit count only if it is the commonest, or codes such as 3F would pass."""
    units = Counter(_parts(cell)[1] for cell in cells if is_number(cell))
    return units.pop("", 0) + max(units.values(), default=0)


class NumberColumn:
    """Reads one column. `mark` is its decimal mark, if that is known yet."""

    def __init__(
        self, name: str, sample: list[str], mark: str | None, delimiter: str | None
    ) -> None:
        self.name, self.mark, self._delimiter = name, mark, delimiter
        parts = [_parts(cell) for cell in sample if is_number(cell)]
        # One unit only: 900 mV and 1.1 V must not become 900 and 1.1.
        self._unit = mode(unit for _, unit in parts) if parts else ""
        self._has_whole_numbers = any(digits.lstrip("-+").isdigit() for digits, _ in parts)

    def read(self, cell: str) -> float | None:
        """None if the cell is no number. Raises `Unreadable` if it could be either of two."""
        plain = cell.replace(",", ".") if self.mark == "," else cell
        # Most cells are plainly numbers, which `float` reads many times as fast.
        if "_" not in cell and (self.mark == "." or "." not in cell):
            try:
                return number if isfinite(number := float(plain)) else None
            except ValueError:
                pass
        digits, unit = _parts(cell)
        by_mark = _values_by_mark(digits) if unit in ("", self._unit) else {}
        if len(by_mark) == 1:
            self.mark = self.mark or next(iter(by_mark))
        if len(set(by_mark.values())) < 2:
            return next(iter(by_mark.values()), None)
        self.mark = self.mark or self._likely_mark(digits, by_mark)
        return by_mark[self.mark]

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
    return sign + digits, currency + unit


def _values_by_mark(digits: str) -> dict[str, float]:
    """The number under each decimal mark by which it is one."""
    by_mark = {}
    for mark, other in _OTHER_MARK.items():
        ungrouped = digits.replace(other, "") if _GROUPED[other].fullmatch(digits) else digits
        text = ungrouped.replace(mark, ".")
        if other not in ungrouped and _PLAIN.fullmatch(text) and isfinite(float(text)):
            by_mark[mark] = float(text)
    return by_mark
