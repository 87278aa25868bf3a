"""Find the columns that tell a long table's series apart, so that no two share a stream."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from math import inf

from okaff_service.ingest import DecodingSettings
from okaff_service.ingest.dates import is_date
from okaff_service.ingest.files.options import Unreadable
from okaff_service.ingest.files.tables.columns import Columns, holds_numbers
from okaff_service.ingest.files.tables.header import tidy_name
from okaff_service.ingest.files.tables.numbers import is_nothing
from okaff_service.ingest.readings import number_from
from okaff_service.ingest.roles import is_like_an_id, matches, plain_name
from okaff_service.ingest.times import parse_time_ms

Dated = tuple[float | None, list[str]]  # a row's time in ms, and its cells

# These leave no doubt, while a column such as name, host or id may change within one series.
_NAME_OF_SERIES = re.compile(
    r"(entity|statistic|series|sensor|metric)(id|name)?|tags"
    r"|(var|variable|tag|point|item|channel|signal)(id|name)"
)
_CALENDAR_NAME = re.compile(r"(.*_)?(year|yr|quarter|month|week|day|date|dt|ds|hour|hr|minute)")
_LEAST_CLASHING = 0.2
"""A table is of several series if this share of its rows would be late or copies in one stream."""
_MOST_LEFT_CLASHING = 0.1
"""Columns tell the series apart if they leave no more than this share of those rows clashing."""
_MOST_LEFT_BY_AN_ID = 0.5
"""A column that is named like an id needs less proof, and may leave this share."""
_LEAST_SWITCHING = 0.2
"""Series take turns if an id changes in this share of the rows, as a batch's name does not."""
_LEAST_ROWS_A_SERIES = 3
"""Any column whose cells all differ would part the rows, so a series has this many on average."""
_LEAST_RESTART = 0.5
"""Time begins again if it goes back by this share of its span so far, as no late row does."""
_CELLS_A_SERIES = 20
"""Whether a series has numbers in a column is judged by this many of its cells."""


def label_columns(columns: Columns, settings: DecodingSettings) -> list[int]:
    """The columns that could name a row's series."""
    ids = (p for p in columns.numbers if _is_named_as_series(columns.names[p]))
    places = sorted({*columns.texts, *(p for p in ids if columns.names[p] not in settings.include)})
    return [place for place in places if not matches(columns.names[place], settings.exclude)]


def series_id(cells: list[str], places: Iterable[int]) -> str:
    return "/".join(filter(None, (tidy_name(cells[place]) for place in places)))


class SeriesColumns:
    """Judges by a table's first `rows`, which have times if any row has.

    `keys` are the fewest `labels` that it takes to part the series, which show themselves by times
    that clash, or by an id that changes from row to row. A folder's `partitions` are believed.
    `aliases` only name the same series again.
    `doubtful` is a column that changes and is named like an id, but is not shown to be one.
    """

    def __init__(
        self,
        columns: Columns,
        labels: list[int],
        rows: Sequence[Dated],
        partitions: Mapping[str, Collection[str]],
    ) -> None:
        self._names, self._rows = columns.names, rows
        values = {place: {cells[place] for _, cells in rows} for place in labels}
        self._steady = {p: min(own) for p, own in values.items() if len(own) == 1}
        self._first_ms: float | None = None
        self._last_ms = 0.0
        self._distinct = {place: len(own) for place, own in values.items()}
        ids = [p for p in labels if _is_named_as_series(self._names[p])]
        varied = [
            place
            for place, own in values.items()
            if 1 < len(own) <= len(rows) / _LEAST_ROWS_A_SERIES
            and (place in ids or _are_names(own))
        ]
        declared = [p for p in labels if _divides_series(self._names[p], partitions)]
        named = [place for place in varied if place in ids]
        keys = {*declared, *(p for p in named if p in columns.texts and self._is_sure(p, columns))}
        keys = self._parting(keys, named, 1, _MOST_LEFT_BY_AN_ID)
        keys = self._parting(keys, varied, _LEAST_CLASHING * len(rows), _MOST_LEFT_CLASHING)
        # A column that only repeats another, as a sensor's name does its number, adds nothing.
        for place in sorted(keys.difference(declared), reverse=True):
            if self._count_series(keys - {place}) == self._count_series(keys):
                keys.remove(place)
        self.keys, series = sorted(keys), self._count_series(keys)
        self.aliases = [
            p for p in named if p not in keys and self._count_series({*keys, p}) == series
        ]
        self._steady = {p: label for p, label in self._steady.items() if p not in keys}
        changing = (self._names[p] for p in ids if 1 < self._distinct[p] < len(rows))
        self.doubtful = None if keys else next(changing, None)

    def check(self, line: int, time: object, cells: list[str]) -> None:
        """Takes every row, and raises `Unreadable` at a series that begins past those judged.

        By then the first has been read under another name, so the table cannot be parted any more.
        """
        if not self._steady or (time_ms := parse_time_ms(time)) is None:
            return
        if self._first_ms is None:
            self._first_ms = self._last_ms = time_ms
        for place in [p for p, label in self._steady.items() if cells[p] != label]:
            del self._steady[place]
            name, span_ms = self._names[place], self._last_ms - self._first_ms
            back = (self._last_ms - time_ms) / span_ms if span_ms else 0
            is_sure = _NAME_OF_SERIES.fullmatch(plain_name(name)) and cells[place]
            if is_sure or back > (0 if is_like_an_id(name) else _LEAST_RESTART):
                keys = ",".join(self._names[p] for p in sorted([place, *self.keys]))
                raise Unreadable(
                    f"line {line}: {name} changes to {cells[place][:60]!r}, "
                    f"so the rows are of several series; give --key {keys}"
                )
        self._last_ms = time_ms

    def _is_sure(self, place: int, columns: Columns) -> bool:
        """An id that changes only now and then, while time runs on, may be a batch's."""
        if not columns.time or _NAME_OF_SERIES.fullmatch(plain_name(self._names[place])):
            return True
        labels = (cells[place] for _, cells in self._rows)
        return sum(a != b for a, b in pairwise(labels)) >= _LEAST_SWITCHING * len(self._rows)

    def _parting(self, keys: set[int], more: list[int], least: float, left: float) -> set[int]:
        """Add what it takes of `more`, if `least` rows clash and they leave only a share `left`."""
        enough = keys.union(more)
        if enough == keys or (clashes := _clashes(self._rows, keys)) < least:
            return keys
        if (fewest := _clashes(self._rows, enough)) > left * clashes:
            return keys
        allowed = fewest + _MOST_LEFT_CLASHING * (clashes - fewest)
        # Those with the fewest values are tried first, since they are likelier a unit or a status.
        for place in sorted(enough - keys, key=lambda p: (self._distinct[p], -p)):
            if _clashes(self._rows, enough - {place}) <= allowed:
                enough.remove(place)
        return (
            enough if self._count_series(enough) * _LEAST_ROWS_A_SERIES <= len(self._rows) else keys
        )

    def _count_series(self, places: Iterable[int]) -> int:
        return len(_times_by_series(self._rows, places))


def by_series(columns: Columns, keys: list[int], rows: Iterable[list[str]]) -> Columns:
    """The columns again, once `keys` name the series. A column of numbers for any is a channel."""
    places = [*keys, *columns.ids]
    texts = [place for place in columns.texts if place not in keys]
    samples: dict[tuple[int, str], list[str]] = defaultdict(list)
    for cells in rows if places and texts else ():
        series = "/".join([cells[place] for place in places])
        for place in texts:
            if len(own := samples[place, series]) < _CELLS_A_SERIES and not is_nothing(
                cells[place]
            ):
                own.append(cells[place])
    # A label such as a room's number is the same in all of a series' rows.
    found = {p for (p, _), own in samples.items() if len(set(own)) > 2 and holds_numbers(own)}
    numbers = sorted(found.union(columns.numbers).difference(keys))
    return replace(columns, numbers=numbers, texts=[p for p in texts if p not in found])


def _is_named_as_series(name: str) -> bool:
    return is_like_an_id(name) or _NAME_OF_SERIES.fullmatch(plain_name(name)) is not None


def _are_names(values: set[str]) -> bool:
    return not is_date(max(values)) and 2 * sum(number_from(v) is None for v in values) > len(
        values
    )


def _divides_series(name: str, partitions: Mapping[str, Collection[str]]) -> bool:
    """Whether a folder is divided by this column, and not just in time."""
    values = partitions.get(name, ())
    is_calendar = _CALENDAR_NAME.fullmatch(name.lower()) or all(map(is_date, filter(None, values)))
    return len(values) > 1 and not is_calendar


def _times_by_series(rows: Sequence[Dated], places: Iterable[int]) -> list[list[float | None]]:
    times, ordered = defaultdict(list), list(places)
    for time_ms, cells in rows:
        times[tuple(map(cells.__getitem__, ordered))].append(time_ms)
    return list(times.values())


def _clashes(rows: Sequence[Dated], places: Iterable[int]) -> int:
    """How many rows do not move their series' time on, whichever way the table runs."""
    series = [[t for t in times if t is not None] for times in _times_by_series(rows, places)]
    counts = []
    for direction in 1, -1:
        count = 0
        for times in series:
            furthest = -inf
            for time_ms in times:
                if direction * time_ms > furthest:
                    furthest = direction * time_ms
                else:
                    count += 1
        counts.append(count)
    return min(counts)
