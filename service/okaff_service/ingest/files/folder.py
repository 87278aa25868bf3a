"""Read a folder of Parquet files, as Spark, Hive and pyarrow write one, as a single table."""

import os
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from urllib.parse import unquote

from okaff_service.ingest.files.options import Remarks, Unreadable
from okaff_service.ingest.files.parquet import ParquetTable
from okaff_service.ingest.files.tables.rows import Row

_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
_DELTA_LOG = "_delta_log"
_ENDINGS = (".parquet", ".parq", ".pq", "")  # Hive gives its files no ending.
_DIGITS = re.compile(r"([0-9]+)")


@dataclass(frozen=True)
class _Part:
    path: Path
    partition: dict[str, str]
    start: float | None


def parquet_files(folder: Path) -> list[Path]:
    """In the order of their paths, in which month=2 is before month=10."""

    def refuse(error: OSError) -> None:
        raise Unreadable(f"{error.filename}: {error.strerror}")

    def is_data(name: str) -> bool:
        return not name.startswith(("_", "."))  # as writers mark their logs and unfinished work

    def in_order(path: Path) -> list[str | int]:
        return [int(p) if n % 2 else p for n, p in enumerate(_DIGITS.split(path.as_posix()))]

    paths = []
    for parent, folders, names in os.walk(folder, onerror=refuse):
        folders[:] = filter(is_data, folders)
        paths += [Path(parent, name) for name in filter(is_data, names)]
    return sorted((p for p in paths if p.suffix.lower() in _ENDINGS and p.is_file()), key=in_order)


class ParquetFolder:
    """A file that cannot be read is named and left out. Raises `Unreadable` if none can be.

    `names` are the columns of all the files, and then those of `partitions`. That has the values
    of each column that the paths name, as `site` is in `site=north/part-0.parquet`.
    """

    def __init__(self, folder: Path, time_field: str | None, remarks: Remarks) -> None:
        self._folder, self._say = folder, remarks.say
        self._parts: list[_Part] = []
        stored: dict[str, None] = {}
        problems, unread = [], set()
        for path in parquet_files(folder):
            try:
                with path.open("rb") as file:
                    table = ParquetTable(file)
                    start = table.earliest(time_field)
            except (Unreadable, OSError) as error:
                problems.append(self._problem(path, error))
                continue
            self._parts.append(_Part(path, _partition(path.relative_to(folder)), start))
            stored |= dict.fromkeys(table.names)
            unread.update(table.unread)
        if not self._parts:
            raise Unreadable(problems[0] if problems else "it is a folder with no Parquet files")
        for problem in problems:
            self._say(f"Left out: {problem}")
        if (folder / _DELTA_LOG).is_dir():
            self._say(
                "Delta Lake's log is not read, so rows that were replaced may be among these."
            )
        # Many writers name their files at random, so the times in them are the better guide.
        if all(part.start is not None for part in self._parts):
            self._parts.sort(key=lambda part: part.start or 0)
        in_paths = dict.fromkeys(name for part in self._parts for name in part.partition)
        self.partitions = {n: {part.partition.get(n, "") for part in self._parts} for n in in_paths}
        self.names, self.unread = list(stored | in_paths), sorted(unread)

    def rows(self, on_read: Callable[[int], object] | None) -> Iterator[Row]:
        """They are numbered from 1, through all the files."""
        numbers = count(1)
        for part in self._parts:
            try:
                with part.path.open("rb") as file:
                    table = ParquetTable(file)
                    places = {name: place for place, name in enumerate(table.names)}
                    columns = [(places.get(n), part.partition.get(n, "")) for n in self.names]
                    for _, cells in table.rows():
                        yield next(numbers), [own if p is None else cells[p] for p, own in columns]
                if on_read:
                    on_read(part.path.stat().st_size)
            except (Unreadable, OSError) as error:
                self._say(f"Left out: the rest of {self._problem(part.path, error)}")

    def _problem(self, path: Path, error: Exception) -> str:
        return f"{path.relative_to(self._folder)}: {getattr(error, 'strerror', None) or error}"


def _partition(path: Path) -> dict[str, str]:
    pairs = (unquote(os.fsencode(folder)).partition("=") for folder in path.parent.parts)
    return {name: "" if value == _NO_VALUE else value for name, equals, value in pairs if equals}
