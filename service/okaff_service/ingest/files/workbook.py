"""Open an .xlsx workbook, and choose the sheet that holds its table."""

import re
import warnings
from collections.abc import Callable, Iterator
from datetime import datetime
from importlib import import_module
from itertools import chain, islice
from typing import IO, Any, Literal
from zipfile import BadZipFile, ZipFile, ZipInfo

from okaff_service.ingest.files.limits import check_expansion
from okaff_service.ingest.files.options import Unreadable, import_extra
from okaff_service.ingest.files.sheet import Format, SharedParts, SheetParser
from okaff_service.ingest.files.tables.numbers import is_number
from okaff_service.ingest.files.tables.rows import Row

_ROWS_JUDGED = 200
"""Sheets are compared by this many rows, which are held in memory."""
_LONGEST_COVER_ROWS = 20
"""A sheet with fewer rows of numbers may be a cover, so it cannot stand in for a damaged one."""
_LARGEST_WHOLE_PART_BYTES = 2**24
"""The styles and the list of sheets are parsed whole, which takes many times their size."""
_LARGEST_STRINGS_BYTES = 2**27
"""The texts that the sheets share are held in memory, so their XML may be no larger than this."""
_STYLES_PART = "xl/styles.xml"
# openpyxl takes this to be set where it is absent, so its word cannot be used.
_CALCULATES_ON_LOAD = re.compile(rb'fullCalcOnLoad="(1|true)"')


class Workbook:
    """Raises `Unreadable`, here or while a sheet is read."""

    def __init__(self, file: IO[bytes]) -> None:
        import_extra("openpyxl", "a spreadsheet")
        excel = import_module("openpyxl.reader.excel")
        try:
            # `load_workbook` would also read through every sheet that does not state its size.
            with warnings.catch_warnings(action="ignore"):  # of parts that are not read
                package = excel.ExcelReader(file, keep_links=False)
                package.archive = self._archive = _Archive(file)
                package.read_manifest()
                if strings := package.package.find(excel.SHARED_STRINGS):
                    self._archive.check_size(strings.PartName[1:], _LARGEST_STRINGS_BYTES)
                package.read_strings()
                package.read_workbook()
                found = list(package.parser.find_sheets())
            index = self._archive.read(package.parser.workbook_part_name)
            formats = _time_formats(self._archive)
        except Unreadable:
            raise
        except Exception as error:  # openpyxl has no error of its own for a bad file
            why = "it is damaged or cut off" if isinstance(error, BadZipFile) else error
            raise Unreadable(f"it is a zip archive, but no .xlsx spreadsheet: {why}") from None
        self.day_zero: datetime = package.wb.epoch
        is_pending = _CALCULATES_ON_LOAD.search(index) is not None
        self._shared = SharedParts(package.shared_strings, formats, self.day_zero, is_pending)
        self._parts = {s.name: part.target for s, part in found if "chartsheet" not in part.Type}
        self._shown = [s.name for s, _ in found if s.name in self._parts and s.state == "visible"]

    def rows(self, wanted: str | None, say: Callable[[str], None]) -> Iterator[Row]:
        """Rows have the sheet's own numbers, and formulas the values that were saved with them."""
        if wanted is None:
            return self._fullest(say)
        for title in self._parts:
            if title.casefold() == wanted.casefold():
                return self._rows_of(title)
        raise Unreadable(f"it has no sheet {wanted}; its sheets are {', '.join(self._parts)}")

    def _fullest(self, say: Callable[[str], None]) -> Iterator[Row]:
        """The first sheet with about as many rows of numbers as any, which skips a cover sheet."""
        # Only a sheet that is fuller than all before it can be chosen, so only those are kept.
        rivals: list[tuple[int, str, Iterator[Row]]] = []
        most, errors = -1, []
        for title in self._shown or self._parts:
            try:
                first = list(islice(rest := self._rows_of(title), _ROWS_JUDGED))
            except Unreadable as error:
                errors.append(error)
                continue
            if (count := sum(any(map(is_number, row)) for _, row in first)) > most:
                most = count
                rivals = [rival for rival in rivals if 2 * rival[0] >= most]
                rivals.append((count, title, chain(first, rest)))
            if 2 * rivals[0][0] >= _ROWS_JUDGED:
                break
        if errors and most < _LONGEST_COVER_ROWS:
            raise errors[0]
        if not rivals:
            raise Unreadable("it has no sheet of cells")
        for problem in errors:
            say(f"Left out: {problem}")
        _, chosen, rows = rivals[0]
        if others := [title for title in self._parts if title != chosen]:
            say(f"Sheet: {chosen}. --sheet names another: {', '.join(others[:20])}")
        return rows

    def _rows_of(self, title: str) -> Iterator[Row]:
        try:
            with self._archive.open(self._parts[title]) as xml:
                yield from SheetParser(self._shared).rows(xml)
        except Unreadable as error:
            raise Unreadable(f"its sheet {title} is past a limit: {error}") from None
        except Exception as error:  # from the archive, its decompressor, the XML or a cell
            raise Unreadable(f"its sheet {title} is damaged: {error}") from None


class _Archive(ZipFile):
    """Checks a part's stated size before it is read. `ZipFile` gives no more than that."""

    def check_size(self, name: str | ZipInfo, most_bytes: int) -> None:
        if (part := self._part(name)).file_size > most_bytes:
            raise Unreadable(f"{part.filename} has over {most_bytes >> 20} MiB; save it as CSV")

    def open(
        self, name: str | ZipInfo, mode: Literal["r", "w"] = "r", pwd: bytes | None = None, **_: Any
    ) -> IO[bytes]:
        part = self._part(name)
        # A part cannot be packed into more bytes than the archive has, whatever it states.
        packed_bytes = min(part.compress_size, self.start_dir)
        check_expansion(part.filename, packed_bytes, part.file_size, "save it as CSV")
        return super().open(part, mode, pwd)

    def read(self, name: str | ZipInfo, pwd: bytes | None = None) -> bytes:
        self.check_size(name, _LARGEST_WHOLE_PART_BYTES)
        with self.open(name) as part:
            return part.read(_LARGEST_WHOLE_PART_BYTES)

    def _part(self, name: str | ZipInfo) -> ZipInfo:
        return self.getinfo(name) if isinstance(name, str) else name


def _time_formats(archive: ZipFile) -> dict[str, Format]:
    """The styles that show a number as a time, by their number."""
    if _STYLES_PART not in archive.namelist():
        return {}
    numbers = import_module("openpyxl.styles.numbers")
    xml = import_module("openpyxl.xml.functions")
    styles = xml.fromstring(archive.read(_STYLES_PART))
    codes = {str(number): code for number, code in numbers.BUILTIN_FORMATS.items()}
    codes |= {own.get("numFmtId"): own.get("formatCode") for own in styles.iterfind("{*}numFmts/*")}
    kinds = {}
    for number, code in codes.items():
        if numbers.is_timedelta_format(code):
            kinds[number] = Format.DURATION
        elif numbers.is_date_format(code):
            kinds[number] = Format.DATE if "y" in code.lower() else Format.CLOCK
    used = (style.get("numFmtId") for style in styles.iterfind("{*}cellXfs/*"))
    return {str(place): kinds[number] for place, number in enumerate(used) if number in kinds}
