"""Find the stream, the time and the channels among a parsed message's fields."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from math import isfinite
from types import NoneType
from typing import Any, TypeVar

from okaff_service.ingest.ambiguous import State
from okaff_service.ingest.dates import is_time_of_day, local_zone_name, needs_order
from okaff_service.ingest.keys import KeyReader
from okaff_service.ingest.readings import (
    MAX_DEPTH,
    MAX_NAME_LENGTH,
    MAX_OTHER_FIELDS,
    Cause,
    Names,
    Reading,
    Rejected,
    checked_id,
    id_from,
    name_from,
    number_from,
    too_deep,
)
from okaff_service.ingest.roles import Roles, find_roles, usual_time_name
from okaff_service.ingest.settings import ChannelChoice, DecodingSettings
from okaff_service.setting_types import Patterns

_CONTAINERS = frozenset((dict, list))

_MOST_CACHED_BYTES = 16_000_000
"""The cache of roles is cleared once the names in it take about this much memory."""

_BYTES_A_NAME = 100
"""A cached name takes about this much memory beside its characters."""

Part = TypeVar("Part")


@dataclass
class MessageTrace:
    """How one message was read, which `okaff inspect` shows."""

    forms: list[str] = field(default_factory=list)  # its formats and shapes, except plain JSON
    is_of_items: bool = False  # then the fields that were read are not the message's own
    fields: list[tuple[str, dict[str, Any], Roles]] = field(default_factory=list)  # by stream
    # The numbers that listed items have beside their values, as (stream, item, field, number).
    unwatched: list[tuple[str, str, str, float]] = field(default_factory=list)


class FieldReader:
    """Reads a mapping of fields as a reading. Nested fields are named by their dotted path."""

    def __init__(
        self,
        settings: DecodingSettings,
        choices: Sequence[tuple[str, ChannelChoice]],
        keys: KeyReader,
    ) -> None:
        self.settings, self.keys = settings, keys
        self.id_fields, self.times = settings.id_fields(), settings.time_reader()
        self.patterns = Patterns([pattern for pattern, _ in choices]) if choices else None
        self.choices = [settings.channel_choice(), *(choice for _, choice in choices)]
        self.trace: MessageTrace | None = None
        self._roles: dict[tuple[Names, int, frozenset[str]], Roles] = {}
        self._cached_bytes = 0

    def read(
        self,
        fields: dict[str, Any],
        key: bytes | None,
        default_time_ms: float,
        default_stream: str = "",
        named: str = "",
        items: frozenset[str] = frozenset(),
    ) -> list[Reading]:
        """One reading, or one a channel if the stream's channels are split.

        `named` is a stream id that outranks `id_field`. `items` are the names of listed items,
        in which a dot does not mark a path.
        """
        if not _CONTAINERS.isdisjoint(map(type, fields.values())):
            fields = self._flatten(fields.items(), "", 1, {})
        stream = named or self.id_among(fields) or default_stream
        if not (stream or key):
            stream = _loose_id(fields, self.id_fields)
        stream = checked_id(stream or self.keys.stream(key))
        choice = self.choice_number(stream)
        roles = self.roles(tuple(fields), choice, items)
        if self.trace:
            self.trace.fields.append((stream, fields, roles))

        names, values = _channels(fields, roles)
        if len(values) > self.settings.max_channels:
            raise self._too_many(f"{len(values)} channels")
        time_ms = self._time_ms(roles.time, fields[roles.time]) if roles.time else None
        time_ms = float(default_time_ms) if time_ms is None else time_ms
        # An item that is watched alone has its name in its id already.
        if not self.choices[choice].split_channels or (named and _ends_in(named, names)):
            return [(stream, time_ms, names, values)]
        checked_id(f"{stream}/{max(names, key=len)}")
        return [(f"{stream}/{n}", time_ms, (n,), [v]) for n, v in zip(names, values, strict=True)]

    def choice_number(self, stream: str) -> int:
        """The place in `choices` of the one that holds for the stream."""
        return self.patterns.first(stream) if self.patterns else 0

    def splits(self, stream: str) -> bool:
        return self.choices[self.choice_number(stream)].split_channels

    def roles(self, names: Names, choice: int, items: frozenset[str] = frozenset()) -> Roles:
        if (roles := self._roles.get((names, choice, items))) is None:
            self._check_count(len(names))
            roles = find_roles(names, self.settings, self.choices[choice], items)
            self._cached_bytes += sum(map(len, names)) + _BYTES_A_NAME * len(names)
            if self._cached_bytes > _MOST_CACHED_BYTES:
                self._roles, self._cached_bytes = {}, 0
            self._roles[names, choice, items] = roles
        return roles

    def id_among(self, fields: dict[str, Any]) -> str:
        """The id that `id_field` gives, or an empty text."""
        return id_from(map(fields.get, self.id_fields)) if self.id_fields else ""

    def time_among(self, fields: dict[str, Any]) -> Any:
        """The value that would date these fields, if any."""
        flat = self._flatten(fields.items(), "", 1, {})
        return flat.get(self.settings.time_field or usual_time_name(flat) or "")

    def trace_form(self, form: str, is_of_items: bool = False) -> None:
        if self.trace:
            self.trace.forms.append(form)
            self.trace.is_of_items |= is_of_items

    def is_batch(self, items: list[Any]) -> bool:
        """Whether a list holds several readings, rather than the parts of one."""
        if not items or not all(type(item) is dict for item in items):
            return False
        if len(items) == 1 or self.id_among(items[0]):
            return True
        time_name = self.settings.time_field or usual_time_name(items[0])
        return any(item.get(time_name) != items[0].get(time_name) for item in items)

    def _time_ms(self, name: str, value: Any) -> float | None:
        time_ms = self.times.read(value, name)
        # A guessed time field may hold something else; one that the user chose may not.
        if time_ms is not None or not self.settings.time_field or value in (None, ""):
            return time_ms
        why = "is not a time"
        if type(value) is str and not is_time_of_day(value):
            if needs_order(value):
                why = "needs date_order to be set"
            elif zone := local_zone_name(value):
                why = f"needs a timezone in which that date has {zone}"
        raise Rejected(Cause.BAD_TIME, f"{name} holds {value!r:.60}, which {why}")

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
        if fields > (most := self.settings.max_channels + MAX_OTHER_FIELDS):
            raise self._too_many(f"over {most} fields")

    def _too_many(self, what: str) -> Rejected:
        detail = f"the message has {what}; max_channels is {self.settings.max_channels}"
        return Rejected(Cause.TOO_MANY_CHANNELS, detail)


def readings_of_each(parts: Iterable[Part], read: Callable[[Part], list[Reading]]) -> list[Reading]:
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


def _channels(fields: dict[str, Any], roles: Roles) -> tuple[Names, list[float]]:
    """The channels that hold a number or a state. If none does, the message's only boolean."""
    _, names, states = roles
    found = {}
    for name in names:
        value = fields[name]
        if type(value) is not float or not isfinite(value):
            value = number_from(value)
        if name in states:
            value = State.of(fields[name]) if value is None else State.of_number(value)
        if value is not None:
            found[name] = value
    if found:
        # Readings share the cached names where they can, which saves memory.
        return names if len(found) == len(names) else tuple(found), list(found.values())
    # A boolean beside a missing number is a status flag, so it must be the only candidate.
    others = [name for name in names if type(fields[name]) in (bool, float, NoneType)]
    if len(others) == 1 and (state := State.of(fields[others[0]])) is not None:
        state.is_lone = True
        return (others[0],), [state]
    hint = "; name a boolean or a named state in states to watch it"
    has_state = any(type(fields[name]) in (bool, str) for name in names)
    raise Rejected(Cause.NO_CHANNELS, f"no watched field holds a finite number{hint * has_state}")


def _loose_id(flat: dict[str, Any], id_fields: Names) -> str:
    """The id of a message with no key, whose id fields may be empty or hold objects of labels."""
    parts = []
    for name in id_fields:
        inner = sorted(path for path in flat if path.startswith(f"{name}."))
        if not inner and name not in flat:
            return ""
        labels = (f"{path[len(name) + 1 :]}={flat[path]}" for path in inner)
        parts.append(",".join(labels) or name_from(flat.get(name)))
    return "/".join(parts) if any(parts) else ""


def _ends_in(stream: str, names: Names) -> bool:
    return len(names) == 1 and f"/{stream}".endswith(f"/{names[0]}")
