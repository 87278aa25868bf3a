"""The windows of a `[[maintenance]]` table that repeats, by a recurrence rule of RFC 5545.

A rule is expanded only around the times that are asked about, so neither its age nor a wild
timestamp decides the cost.
"""

import re
from datetime import UTC, datetime, timedelta, tzinfo
from functools import lru_cache
from itertools import takewhile
from math import inf, prod

import numpy as np
from dateutil.relativedelta import relativedelta
from dateutil.rrule import rrule, rrulestr

from okaff_core.arrays import Floats

MOST_A_DAY = 100
"""A rule may begin so many windows in a day, which allows one every quarter of an hour."""

_FIRST_YEAR, _END_YEAR = 1970, 2200
"""Windows repeat from the first year until the second begins. Any other time is wild."""

_LONGEST = timedelta(days=366)
"""A window that repeats lasts so long at most, since each lookup reaches back by its length."""

_CHUNK_MS = 64 * 86_400_000
"""The windows of so long a span are worked out together, and kept."""

_MARGIN = timedelta(days=14)
"""A chunk also has the windows that are this near, to know the pauses at its edges."""

_GRACE_SHARE = 0.25
"""Silence is excused for at most this share of a pause, or frequent windows would hide it all."""

# By frequency, one period and its mean length in days.
_PERIODS = {
    "HOURLY": (relativedelta(hours=1), 1 / 24),
    "DAILY": (relativedelta(days=1), 1),
    "WEEKLY": (relativedelta(weeks=1), 7),
    "MONTHLY": (relativedelta(months=1), 30.436875),
    "YEARLY": (relativedelta(years=1), 365.2425),
}

# The lowest and the highest number of each part. The library takes any, and may then never return.
_RANGES = {
    "INTERVAL": (1, 1_000),
    "COUNT": (1, 10_000),
    "BYSECOND": (0, 59),
    "BYMINUTE": (0, 59),
    "BYHOUR": (0, 23),
    "BYDAY": (-53, 53),
    "BYMONTHDAY": (-31, 31),
    "BYYEARDAY": (-366, 366),
    "BYWEEKNO": (-53, 53),
    "BYMONTH": (1, 12),
    "BYSETPOS": (-366, 366),
}


class Recurrence:
    """Raises ValueError for a rule that is wrong, never occurs, or is too dense."""

    def __init__(self, rule: str, start: datetime, end: datetime, zone: tzinfo) -> None:
        """`start` and `end` are those of the first window. Without an offset, they are local."""
        if not _FIRST_YEAR <= start.year <= end.year < _END_YEAR or end - start > _LONGEST:
            raise ValueError(
                f"a window that repeats must lie between {_FIRST_YEAR} and {_END_YEAR}, and last "
                "a year at most"
            )
        self._zone, parts = zone, _parts_of(rule)
        self._start, self._length = self._local(start), self._local(end) - self._local(start)
        if self._length <= timedelta(0):  # It lies in the hour that autumn repeats.
            self._length = end - start
        self._period, self._period_days = _PERIODS[parts["FREQ"]]
        self._interval = int(parts.get("INTERVAL", 1))
        until, count = parts.pop("UNTIL", None), parts.pop("COUNT", None)
        self._text = ";".join(map("=".join, parts.items()))
        # The library looks for an occurrence until the year 9999. The calendar repeats after 400
        # years, so the same search can begin near that end.
        years = (9999 - _END_YEAR) // 400 * 400
        first = next(iter(self._from(self._start + relativedelta(years=years))), None)
        if first is None or first.year - years >= _END_YEAR:
            raise ValueError("it never occurs")
        self._last = datetime(_END_YEAR, 1, 1)
        if until and count:
            raise ValueError("give UNTIL or COUNT, and not both")
        if until:
            self._last = min(self._last, self._until(until))
        elif count:
            starts = self._from(self._start).replace(count=int(count))
            self._last = max(takewhile(self._last.__gt__, starts))
        if self._last < self._start:
            raise ValueError("UNTIL is before the start")
        self._chunk = lru_cache(maxsize=64)(self._expand)

    def latest(self, times_ms: Floats) -> tuple[Floats, Floats]:
        """Of the last window to begin by each time: its end, and the longest grace after it."""
        ends_ms, graces_ms = np.full(len(times_ms), -inf), np.zeros(len(times_ms))
        first_ms, last_ms = self._ms(self._start), self._ms(self._last + self._length + _MARGIN)
        chunks = np.where((first_ms <= times_ms) & (times_ms < last_ms), times_ms, np.nan)
        chunks //= _CHUNK_MS
        for number in np.unique(chunks[~np.isnan(chunks)]).tolist():
            rows, windows = chunks == number, self._chunk(int(number))
            places = windows[0].searchsorted(times_ms[rows], "right") - 1
            ends_ms[rows], graces_ms[rows] = windows[1:, places]
        return ends_ms, graces_ms

    def _expand(self, number: int) -> Floats:
        """The starts, ends and graces around a chunk, as (3, windows). Those that touch are one."""
        since = self._local(datetime.fromtimestamp(number * _CHUNK_MS / 1e3, UTC))
        until = min(since + timedelta(milliseconds=_CHUNK_MS) + _MARGIN, self._last)
        since -= _MARGIN + self._length
        starts = self._from(self._anchor(since)).between(since, until, inc=True)
        windows = [[-inf, -inf]]
        for start_ms, end_ms in sorted(map(self._window, {self._start, *starts})):
            if start_ms > windows[-1][1]:
                windows.append([start_ms, end_ms])
            windows[-1][1] = max(windows[-1][1], end_ms)
        starts_ms, ends_ms = np.array(windows).T
        pauses_ms = np.append(starts_ms[1:], inf) - ends_ms
        graces_ms = np.minimum(_GRACE_SHARE * pauses_ms, _MARGIN.total_seconds() * 1e3)
        return np.array([starts_ms, ends_ms, graces_ms])

    def _anchor(self, since: datetime) -> datetime:
        """A start from which the rule gives the same windows from `since` on, with little work."""
        steps = int((since - self._start).days / self._period_days / self._interval) - 2
        for step in range(steps, 0, -1):
            anchor: datetime = self._start + self._period * (step * self._interval)
            # A short month would change the day that the rule takes from its start.
            if self._period_days <= 7 or anchor.day == self._start.day:
                return anchor
        return self._start

    def _from(self, start: datetime) -> rrule:
        rule = rrulestr(self._text, dtstart=start)
        assert isinstance(rule, rrule)
        return rule

    def _window(self, start: datetime) -> tuple[float, float]:
        """Both ends go by the local clock. If that skips the start, both come an hour later."""
        start = self._local(datetime.fromtimestamp(self._ms(start) / 1e3, UTC))
        return self._ms(start), self._ms(start + self._length)

    def _until(self, text: str) -> datetime:
        """A date includes its whole day."""
        try:
            until = datetime.fromisoformat(text if "T" in text else f"{text}T235959")
        except ValueError:
            raise ValueError("write UNTIL as 20270131 or 20270131T060000Z") from None
        return self._local(until) if 1 < until.year < _END_YEAR else until.replace(tzinfo=None)

    def _local(self, time: datetime) -> datetime:
        return time.astimezone(self._zone).replace(tzinfo=None, fold=0) if time.tzinfo else time

    def _ms(self, local: datetime) -> float:
        return local.replace(tzinfo=self._zone).timestamp() * 1e3


@lru_cache(maxsize=256)
def recurrence(rule: str, start: datetime, end: datetime, zone: tzinfo) -> Recurrence:
    """All partitions share one, with what it has worked out."""
    return Recurrence(rule, start, end, zone)


def _parts_of(rule: str) -> dict[str, str]:
    parts: dict[str, str] = {}
    for part in rule.upper().strip().removeprefix("RRULE:").removesuffix(";").split(";"):
        name, _, value = part.partition("=")
        is_known = name in ("FREQ", "UNTIL", "WKST", *_RANGES) and name not in parts
        if not is_known or not re.fullmatch(r"[-+,:0-9A-Z]+", value):
            raise ValueError(f"{part!r} does not belong in a rule such as FREQ=WEEKLY;BYDAY=SU")
        parts[name] = value
    if (frequency := parts.get("FREQ")) not in _PERIODS:
        raise ValueError(
            f"FREQ must be one of {', '.join(_PERIODS)}; for several windows an hour, write "
            "FREQ=HOURLY;BYMINUTE=0,30"
        )
    ranges = _RANGES | ({"BYDAY": (-5, 5)} if frequency == "MONTHLY" or "BYMONTH" in parts else {})
    for name, (lowest, highest) in ranges.items():
        if not all(lowest <= int(n) <= highest for n in re.findall(r"-?\d+", parts.get(name, ""))):
            raise ValueError(f"{name} takes numbers from {lowest} to {highest}")
    for name in parts.keys() & {"INTERVAL", "COUNT"}:
        if not parts[name].isdigit():
            raise ValueError(f"{name} takes one whole number")
    if "BYSETPOS" in parts and frequency == "HOURLY":
        raise ValueError("with FREQ=HOURLY, use BYMINUTE and not BYSETPOS")
    times = prod(parts.get(name, "").count(",") + 1 for name in ("BYHOUR", "BYMINUTE", "BYSECOND"))
    if frequency == "HOURLY" and "BYHOUR" not in parts:
        times *= -(-24 // int(parts.get("INTERVAL", 1)))
    if times > MOST_A_DAY:
        raise ValueError(f"it has {times:,} windows a day, and the most is {MOST_A_DAY}")
    return parts
