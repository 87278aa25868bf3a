"""Find the stream, the time and the channels among a parsed message's fields."""

from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from math import isfinite
from types import NoneType
from typing import Any, Protocol, TypeVar

from okaff_service.ingest.ambiguous import State
from okaff_service.ingest.dates import (
    day_or_count,
    first_ms,
    is_time_of_day,
    local_zone_name,
    meanings,
    needs_order,
    time_parser,
)
from okaff_service.ingest.formats.points import Point
from okaff_service.ingest.keys import KeyReader, loose_id, name_from
from okaff_service.ingest.readings import (
    MAX_DEPTH,
    MAX_NAME_LENGTH,
    MAX_OTHER_FIELDS,
    Cause,
    Reading,
    Rejected,
    too_deep,
)
from okaff_service.ingest.roles import Roles, find_roles, usual_time_name
from okaff_service.ingest.settings import ChannelChoice, DecodingSettings
from okaff_service.ingest.times import COMPACT_DAYS
from okaff_service.setting_types import Patterns

_CONTAINERS = frozenset((dict, list))

_FEW_FIELDS = 32
"""Messages with more fields than this have a smaller cache of roles, as each entry is large."""

_MOST_CACHED_CHARACTERS = 16_000_000
"""The caches of roles are cleared once their fields' names add up to so many characters."""

_LEAST_DAY_MS, _MOST_DAY_MS = (count * 1e3 for count in COMPACT_DAYS)

Entry = TypeVar("Entry")


class FieldObserver(Protocol):
    """Is told how a message is read, unless it is decoded as part of a block."""

    def on_form(self, form: str, is_of_items: bool = False) -> None:
        """Called for each format, envelope or shape that is found, except plain JSON."""

    def on_fields(self, stream: str, fields: dict[str, Any], roles: Roles) -> None:
        """Called for each mapping of fields that is read. They are named by their paths."""

    def on_unwatched(self, stream: str, item: str, numbers: dict[str, float]) -> None:
        """Called with the numbers that a listed item has beside its value."""


class FieldReader:
    """Reads a mapping of fields as a reading. Nested fields are named by their dotted path."""

    def __init__(
        self,
        settings: DecodingSettings,
        choices: Sequence[tuple[str, ChannelChoice]],
        keys: KeyReader,
    ) -> None:
        self._settings = settings
        self._id_fields = settings.id_fields()
        self._time_field = settings.time_field or None
        self._zone = settings.zone()
        self._parse_time_ms = time_parser(self._zone)
        self._max_channels = settings.max_channels
        self._max_fields = settings.max_channels + MAX_OTHER_FIELDS
        self._stream_from_key = keys.stream
        self.patterns = Patterns([pattern for pattern, _ in choices]) if choices else None
        self.choices = [settings.channel_choice(), *(choice for _, choice in choices)]
        # Roles are cached for each set of field names. Fewer wide sets are kept, as they are large.
        self._narrow_roles = lru_cache(maxsize=4_096)(self._find_roles)
        self._wide_roles = lru_cache(maxsize=32)(self._find_roles)
        self._cached_characters = 0
        self.observer: FieldObserver | None = None

    def read(
        self,
        fields: dict[str, Any],
        key: bytes | None,
        default_time_ms: float,
        default_stream: str | None = None,
        named: str | None = None,
        items: frozenset[str] = frozenset(),
    ) -> list[Reading]:
        """One reading, or one a channel if the stream's channels are split.

        `named` is a stream id that outranks `id_field`. `items` are the names of listed items,
        in which a dot does not mark a path.
        """
        if not _CONTAINERS.isdisjoint(map(type, fields.values())):
            fields = self._flatten(fields.items(), "", 1, {})
        stream = named
        if stream is None and self._id_fields:
            stream = self._named_stream(fields)
            if not (stream or default_stream or key):
                stream = loose_id(fields, self._id_fields)
        stream = stream or default_stream or self._stream_from_key(key)
        if len(stream) > MAX_NAME_LENGTH:
            raise id_too_long(stream)
        number = 0 if self.patterns is None else self.patterns.first(stream)
        time_name, names, states = roles = self.roles(tuple(fields), number, items)
        if self.observer is not None:
            self.observer.on_fields(stream, fields, roles)

        values = []
        for name in names:
            value = fields[name]
            if type(value) is not float or not isfinite(value):
                value = number_from(value)
                if value is None:
                    continue
            values.append(value)
        if states or not values:
            names, values = _with_states(fields, names, states)
        elif len(values) < len(names):
            names = tuple(name for name in names if number_from(fields[name]) is not None)
        if len(values) > self._max_channels:
            raise Rejected(
                Cause.TOO_MANY_CHANNELS,
                f"the message has {len(values)} channels; max_channels is {self._max_channels}",
            )

        if time_name is None:
            time_ms = float(default_time_ms)
        elif (own_ms := self._parse_time_ms(fields[time_name])) is None:
            time_ms = self._unusual_time_ms(fields[time_name], default_time_ms)
        elif _LEAST_DAY_MS <= own_ms <= _MOST_DAY_MS:
            time_ms = day_or_count(time_name, fields[time_name], own_ms, self._zone)
        else:
            time_ms = own_ms
        # An item that is watched alone has its name in its id already.
        if self.choices[number].split_channels and not (named and _ends_in(named, names)):
            return _split(stream, time_ms, names, values)
        return [(stream, time_ms, names, values)]

    def roles(
        self, names: tuple[str, ...], choice_number: int, items: frozenset[str] = frozenset()
    ) -> Roles:
        roles = self._narrow_roles if len(names) <= _FEW_FIELDS else self._wide_roles
        return roles(names, choice_number, items)

    def time_among(self, fields: dict[str, Any]) -> Any:
        """The value that would date these fields, if any."""
        flat = self._flatten(fields.items(), "", 1, {})
        return flat.get(self._time_field or usual_time_name(flat) or "")

    def report_form(self, form: str, is_of_items: bool = False) -> None:
        if self.observer is not None:
            self.observer.on_form(form, is_of_items)

    def splits(self, stream: str) -> bool:
        return self.choices[self.patterns.first(stream) if self.patterns else 0].split_channels

    def read_points(self, points: Iterable[Point], timestamp_ms: int) -> list[Reading]:
        return readings_of_each(points, lambda point: self._read_point(point, timestamp_ms))

    def is_batch(self, items: list[Any]) -> bool:
        """Whether a list holds several readings, rather than the parts of one."""
        if not items or not all(type(item) is dict for item in items):
            return False
        if self._id_fields and self._named_stream(items[0]):
            return True
        time_name = self._time_field or usual_time_name(items[0])
        times = [item.get(time_name) for item in items]
        return len(items) == 1 or any(time != times[0] for time in times)

    def _read_point(self, point: Point, timestamp_ms: int) -> list[Reading]:
        named = self._named_stream(point.tags | point.fields) if self._id_fields else None
        own_ms = timestamp_ms if point.time_ms is None else point.time_ms
        readings = self.read(point.fields, None, own_ms, named or point.stream())
        if point.time_ms is None or self._time_field is not None:
            return readings
        # The point's own time outranks a field that merely has the name of one.
        return [(stream, own_ms, names, values) for stream, _, names, values in readings]

    def _unusual_time_ms(self, value: Any, default_ms: float) -> float:
        has_day = type(value) is str and not is_time_of_day(value)
        if has_day and (moments := meanings(value, self._settings.date_order, self._zone)):
            return first_ms(moments)
        # A guessed time field may hold something else; one that the user chose may not.
        if self._time_field is None or value in (None, ""):
            return float(default_ms)
        lacks_order = has_day and needs_order(value)
        why = "needs date_order to be set" if lacks_order else "is not a time"
        if has_day and (name := local_zone_name(value)) and not lacks_order:
            why = f"needs a timezone in which that date has {name}"
        raise Rejected(Cause.BAD_TIME, f"{self._time_field} holds {value!r:.60}, which {why}")

    def _named_stream(self, fields: dict[str, Any]) -> str | None:
        parts = [name_from(fields.get(name)) for name in self._id_fields]
        return None if None in parts else "/".join(filter(None, parts))

    def _find_roles(
        self, names: tuple[str, ...], choice_number: int, items: frozenset[str]
    ) -> Roles:
        self._check_count(len(names))
        # The name of a field that is no channel may be as long as its message.
        self._cached_characters += sum(map(len, names))
        if self._cached_characters > _MOST_CACHED_CHARACTERS:
            self._narrow_roles.cache_clear()
            self._wide_roles.cache_clear()
            self._cached_characters = 0
        return find_roles(names, self._settings, self.choices[choice_number], items)

    def _flatten(
        self, items: Iterable[tuple[object, Any]], prefix: str, depth: int, flat: dict[str, Any]
    ) -> dict[str, Any]:
        if depth > MAX_DEPTH:
            raise too_deep()
        if len(prefix) > MAX_NAME_LENGTH:
            raise Rejected(
                Cause.NAME_TOO_LONG, f"a field's path has over {MAX_NAME_LENGTH} characters"
            )
        for name, value in items:
            if type(value) in _CONTAINERS:
                self._check_count(len(flat) + len(value))
                inner = value.items() if type(value) is dict else enumerate(value)
                self._flatten(inner, f"{prefix}{name}.", depth + 1, flat)
            else:
                flat[f"{prefix}{name}"] = value
        return flat

    def _check_count(self, fields: int) -> None:
        if fields > self._max_fields:
            raise Rejected(
                Cause.TOO_MANY_CHANNELS,
                f"the message has over {self._max_fields} fields; "
                f"max_channels is {self._max_channels}",
            )


def readings_of_each(
    parts: Iterable[Entry], read: Callable[[Entry], list[Reading]]
) -> list[Reading]:
    """A part that holds no number, such as a status line, does not spoil a batch."""
    readings: list[Reading] = []
    empty = None
    for part in parts:
        try:
            readings += read(part)
        except Rejected as rejected:
            if rejected.cause != Cause.NO_CHANNELS:
                raise
            empty = rejected
    if empty and not readings:
        raise empty
    return readings


def _with_states(
    fields: dict[str, Any], names: tuple[str, ...], states: frozenset[str]
) -> tuple[tuple[str, ...], list[float]]:
    """The channels that hold a number or a state. If none does, the message's only boolean."""
    found = {}
    for name in names:
        value = number_from(fields[name])
        if name in states:
            value = State.of(fields[name]) if value is None else State.of_number(value)
        if value is not None:
            found[name] = value
    if found:
        return tuple(found), list(found.values())
    # A boolean beside a missing number is a status flag, so it must be the only candidate.
    others = [name for name in names if type(fields[name]) in (bool, float, NoneType)]
    if len(others) == 1 and (state := State.of(fields[others[0]])) is not None:
        state.is_lone = True
        return (others[0],), [state]
    hint = "; name a boolean or a named state in states to watch it"
    has_state = any(type(fields[name]) in (bool, str) for name in names)
    raise Rejected(Cause.NO_CHANNELS, f"no watched field holds a finite number{hint * has_state}")


def _split(
    stream: str, time_ms: float, names: tuple[str, ...], values: list[float]
) -> list[Reading]:
    if len(longest := f"{stream}/{max(names, key=len)}") > MAX_NAME_LENGTH:
        raise id_too_long(longest)
    return [
        (f"{stream}/{name}", time_ms, (name,), [value])
        for name, value in zip(names, values, strict=True)
    ]


def _ends_in(stream: str, names: tuple[str, ...]) -> bool:
    return len(names) == 1 and f"/{stream}".endswith(f"/{names[0]}")


def id_too_long(stream: str) -> Rejected:
    return Rejected(
        Cause.NAME_TOO_LONG,
        f"the stream id has {len(stream)} characters; the limit is {MAX_NAME_LENGTH}",
    )


def number_from(value: Any) -> float | None:
    kind = type(value)
    if value is None or kind is bool or kind is bytes or (kind is str and "_" in value):
        return None  # Python alone reads true and b"1" as 1, and "1_0" as 10.
    try:
        number = float(value)
    except (ValueError, OverflowError, TypeError):
        return None
    return number if isfinite(number) else None
