"""Values and times whose meaning depends on what their stream has sent before.

The decoder keeps no state, so it marks them with these types for the pipeline's `Resolver`. Each is
a float that holds the best guess, which serves callers that have no stream to consult.
"""

from typing import Any, Self

from okaff_service.ingest.readings import PADDING

BOOLEANS = ("false", "true")
_LONGEST_STATE = 100
"""A state's name is cut to so many characters, since checkpoints and alarms hold it."""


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
