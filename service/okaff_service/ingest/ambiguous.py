"""Values and times whose meaning depends on what their stream has sent before.

The decoder keeps no state, so it marks them with these types for the pipeline's `Resolver`. Each is
a float that holds the best guess, which serves callers that have no stream to consult.
"""

from typing import Any, Self

from okaff_service.ingest.readings import PADDING

BOOLEANS = ("false", "true")
_LONGEST_STATE = 100
"""A state's name is cut to so many characters, since checkpoints and alarms hold it."""

_TOLERANCE = 0.25
"""The share of the repeated hour by which a reading may be late, or its sender's clock be off."""


class State(float):
    """A boolean, as 0 or 1; or a named state, which is 0 until its stream gives it a number."""

    name: str
    is_number = False  # If so, it counts as a state only in a channel that began with a state.
    is_lone = False  # If so, no setting asked for it, and it joins no stream that has numbers.

    @classmethod
    def of_number(cls, number: float) -> Self:
        state = cls(number)
        state.name, state.is_number = f"{number:.15g}", True
        return state

    @classmethod
    def of(cls, value: Any) -> Self | None:
        if type(value) is bool:
            name = BOOLEANS[value]
        elif type(value) is not str or not (name := value.strip(PADDING)[:_LONGEST_STATE]):
            return None
        state = cls(name == "true")
        state.name = name
        return state


class Declared(float):
    """A number of which its format says whether it is a counter."""

    is_counter: bool

    @classmethod
    def of(cls, number: float, is_counter: bool) -> Self:
        value = cls(number)
        value.is_counter = is_counter
        return value


class Repeated(float):
    """The first instant of a local time that comes twice, as clocks go back."""

    later_ms: float

    @classmethod
    def of(cls, first_ms: float, later_ms: float) -> Self:
        time = cls(first_ms)
        time.later_ms = later_ms
        return time


class DayOrCount(float):
    """Such as 20231114: a day, unless it is from a clock that counts its seconds of uptime."""

    count_ms: float

    @classmethod
    def of(cls, day_ms: float, count_ms: float) -> Self:
        time = cls(day_ms)
        time.count_ms = count_ms
        return time


def of_repeated(
    time: Repeated, previous_ms: float | None, sent_ms: int | None, interval_ms: float | None = None
) -> float:
    """Which instant a local time means in the hour that repeats when the clocks go back.

    It is the one nearer to when the stream's next reading is due, which is `interval_ms` after
    `previous_ms`. The Kafka timestamp, `sent_ms`, decides where the stream's past cannot.
    """
    first_ms, later_ms = float(time), time.later_ms
    shift_ms = later_ms - first_ms
    tolerance_ms = _TOLERANCE * shift_ms

    def was_sent_at(instant_ms: float) -> bool:
        return sent_ms is not None and abs(sent_ms - instant_ms) <= tolerance_ms

    # A reading cannot be sent before it is taken. The reverse proves less, since a backlog from
    # the first hour may be sent in the second.
    if was_sent_at(first_ms):
        return first_ms
    # With no known interval, a copy of this time says nothing, and nor does last year's change.
    if interval_ms is None and previous_ms is not None:
        interval_ms = tolerance_ms if 0 < abs(previous_ms - first_ms) < 2 * shift_ms else None
    if previous_ms is None or interval_ms is None:
        return later_ms if was_sent_at(later_ms) else first_ms
    due_ms = previous_ms + interval_ms
    return min(first_ms, later_ms, key=lambda instant_ms: abs(instant_ms - due_ms))


def of_day_or_count(time: DayOrCount, is_new: bool, previous_ms: float | None) -> float:
    """Whether a number such as 20231114 is a date, or a count of seconds.

    `previous_ms` is what the stream's last such number meant. If an older stream has had none, its
    earlier numbers could not be dates, so this one is a count too.
    """
    if previous_ms is None:
        return float(time) if is_new else time.count_ms
    return min(float(time), time.count_ms, key=lambda instant_ms: abs(instant_ms - previous_ms))
