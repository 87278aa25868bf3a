"""What one message cannot settle, since it depends on the stream's past.

Each acts as the plain value that is the best guess without that past.
"""

from typing import Any, Self

from okaff_service.ingest.readings import MAX_NAME_LENGTH, PADDING, Reading

Names = tuple[str, ...]
Naming = tuple[str, Names]  # a stream, and the channel of each of a reading's values

BOOLEANS = ("false", "true")
_LONGEST_STATE = 100


class Twofold(tuple[str, float, Names, list[float]]):
    """A reading that is called one thing by the names in its message, and another as plain JSON."""

    named: Naming
    plain: Naming
    # Of a message of one metric, which has the plain names until its key shows a second.
    metric: str | None = None

    @classmethod
    def of_named(cls, reading: Reading, plain: Naming) -> Self:
        twofold = cls(reading)
        twofold.named, twofold.plain = (reading[0], reading[2]), plain
        return twofold

    @classmethod
    def of_plain(cls, reading: Reading, named: Naming, metric: str) -> Self:
        twofold = cls(reading)
        twofold.named, twofold.plain, twofold.metric = named, (reading[0], reading[2]), metric
        return twofold


def with_metric(reading: Reading, field: str, metric: str) -> Reading:
    """The reading of a message which says that its `field` holds `metric`."""
    stream, _, names, _ = reading
    if (own := metric_channels(names, field, metric)) is None:
        return reading
    return Twofold.of_plain(reading, (metric_stream(stream, names, metric, own), own), metric)


def metric_stream(stream: str, names: Names, metric: str, own: Names) -> str:
    # With `split_channels`, the id ends in the channel's name.
    if len(names) == 1 and (device := stream.removesuffix(f"/{names[0]}")) != stream:
        return f"{device}/{own[0]}"[:MAX_NAME_LENGTH]
    return f"{stream}/{metric}"[:MAX_NAME_LENGTH]


def metric_channels(names: Names, field: str, metric: str) -> Names | None:
    """With the metric's name in place of the field's. None if that field is no channel."""
    if metric and names == (field,):
        return (metric[:MAX_NAME_LENGTH],)
    if not metric or not any(places := [name.partition(".")[0] == field for name in names]):
        return None
    own = tuple(
        (metric + name[len(field) :])[:MAX_NAME_LENGTH] if is_its else name
        for name, is_its in zip(names, places, strict=True)
    )
    return own if len(set(own)) == len(own) else names


class State(float):
    """A boolean, as 0 or 1; or a named state, which is 0 until its stream gives it a number."""

    name: str
    is_number = False  # it counts as a state only in a channel that began with one
    is_lone = False  # no setting asked for it, so it joins no stream that has numbers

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
