"""Survey a topic while it is read, at next to no cost."""

from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import compress
from operator import itemgetter

from okaff_service.ingest import DecoderUnavailable
from okaff_service.inspection.signs import FEWEST_READINGS, Sign, signs_in
from okaff_service.inspection.survey import Survey
from okaff_service.pipeline import PipelineConfig
from okaff_service.records import Record, memory_bytes

_OPENING_RECORDS = 120
"""A survey begins by taking so many records, whatever their keys."""

_KEYS_FOLLOWED = 4
"""A large fleet gives each key only a few of those, so this many keys are followed further."""

_RECORDS_A_KEY = 2 * FEWEST_READINGS
"""So many more records are taken of each followed key, enough for a sign to show."""

_RECORDS_A_SURVEY = 200_000
"""A survey ends once so many records have gone by, even if a followed key has not come again."""

_BYTES_A_SURVEY = 1 << 19
"""A survey takes records of so many bytes at most, since it keeps their fields in memory."""

_RARER_BY = 4
"""Each survey begins after about this many times as many records as the one before."""


class Lookout:
    """Surveys the first records, and later ones ever more rarely. A subject is reported once."""

    def __init__(self, config: PipelineConfig) -> None:
        self.config = config
        self._told: set[str] = set()
        self._records = self._next_at = 0
        self._survey: Survey | None = None
        self._wanted: Counter[bytes | None] = Counter()  # how many more records, by key
        self._passed = self._taken = self._size_bytes = 0  # since the survey began

    def see(self, records: Sequence[Record]) -> list[Sign]:
        if self._records >= self._next_at:
            self._survey, self._wanted = Survey(self.config), Counter()
            self._passed = self._taken = self._size_bytes = 0
            self._next_at = _RARER_BY * (self._records + _RECORDS_A_SURVEY)
        self._records += len(records)
        if (survey := self._survey) is None:
            return []
        before = self._taken
        try:
            for record in self._chosen(records):
                self._size_bytes += memory_bytes(record)
                if self._size_bytes <= _BYTES_A_SURVEY:
                    self._taken += 1
                    survey.add(record)
        except DecoderUnavailable:
            return []
        is_whole = self._passed >= _OPENING_RECORDS and not self._wanted
        if is_whole or self._passed >= _RECORDS_A_SURVEY or self._size_bytes > _BYTES_A_SURVEY:
            self._survey = None
        elif self._taken // FEWEST_READINGS == before // FEWEST_READINGS:
            return []  # It has not grown enough to be judged again.
        signs = [sign for sign in signs_in(survey) if sign.subject not in self._told]
        self._told.update(sign.subject for sign in signs)
        return signs

    def _chosen(self, records: Sequence[Record]) -> Iterator[Record]:
        opening = max(_OPENING_RECORDS - self._passed, 0)
        self._passed += len(records)
        for record in records[:opening]:
            if len(self._wanted) < _KEYS_FOLLOWED:
                self._wanted[record[2]] = _RECORDS_A_KEY
            yield record
        rest = records[opening:]
        for record in compress(rest, map(self._wanted.__contains__, map(itemgetter(2), rest))):
            self._wanted -= Counter([record[2]])
            yield record
