"""Which readings are history: they are learned from, and page nobody."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import repeat
from math import inf
from operator import is_
from typing import Self

import numpy as np

from okaff_core.arrays import Flags, Floats, Ints
from okaff_service.pipeline.rows import Rows
from okaff_service.records import NO_TIMESTAMP, LearnOnly, Record
from okaff_service.setting_types import Filter


@dataclass(frozen=True)
class Backfill:
    """Both arrays have a row for each record of a batch."""

    learn_only: Flags
    # Age is measured to the Kafka timestamp, since a replay could not repeat the wall clock.
    oldest_ms: Floats

    @classmethod
    def of(cls, records: Sequence[Record], timestamps_ms: Ints, max_age_s: float | None) -> Self:
        learn_only = np.fromiter(map(is_, map(type, records), repeat(LearnOnly)), np.bool_)
        oldest_ms = timestamps_ms - (max_age_s or inf) * 1e3
        return cls(learn_only, np.where(timestamps_ms == NO_TIMESTAMP, -inf, oldest_ms))

    def among(self, records: Ints, times_ms: Floats) -> Flags:
        flags: Flags = self.learn_only[records] | (times_ms < self.oldest_ms[records])
        return flags

    def why(self, rows: Rows, row: int) -> Filter | None:
        record = rows.records[row]
        if self.learn_only[record]:
            return "learn_only"
        return "max_alarm_age_s" if rows.times_ms[row] < self.oldest_ms[record] else None
