"""Find the stream, the time and the channels among a parsed message's fields."""

import re
from collections.abc import Callable, Container, Iterable, Sequence
from dataclasses import dataclass, field
from math import isfinite
from types import NoneType
from typing import Any, Literal, TypeVar

from okaff_service.ingest.ambiguous import State
from okaff_service.ingest.dates import is_time_of_day, local_zone_name, needs_order
from okaff_service.ingest.keys import KeyReader
from okaff_service.ingest.list_labels import are_objects, label_field, label_of, tells_apart
from okaff_service.ingest.readings import (
    MAX_BAD_PARTS,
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
from okaff_service.ingest.shapes.envelopes import holds_message
from okaff_service.setting_types import Patterns

_CONTAINERS = frozenset((dict, list))

_MOST_CACHED_BYTES = 16_000_000
"""The cache of roles is cleared once the names in it take about this much memory."""

_BYTES_A_NAME = 100
"""A cached name takes about this much memory beside its characters."""

_LABELS_TRIED = 10
"""So many text fields of a list's objects are tried as their labels, which bounds the work."""

_POSITION = re.compile(r"\.(?=\d+(?:\.|$))")

Part = TypeVar("Part")

# How much is recognised. The first two are how earlier releases read, which only serves to find
# what their streams are now called. Both read a list of objects by position.
Edition = Literal["plain", "named items", "current"]

# The fields that only a position names, each with its list's path and objects.
_Placed = dict[str, tuple[str, list[Any]]]


@dataclass
class MessageTrace:
    """How one message was read, which `okaff inspect` shows."""

    forms: list[str] = field(default_factory=list)  # its formats and shapes, except plain JSON
    is_of_items: bool = False  # then the fields that were read are not the message's own
    fields: list[tuple[str, dict[str, Any], Roles]] = field(default_factory=list)  # by stream
    # The numbers that listed items have beside their values, as (stream, item, field, number).
    unwatched: list[tuple[str, str, str, float]] = field(default_factory=list)
    envelope: dict[str, Any] = field(default_factory=dict)  # the fields that are text
    # Settings that might read what was rejected, the likeliest first.
    remedies: list[dict[str, str]] = field(default_factory=list)


class FieldReader:
    """Reads a mapping of fields as a reading. Nested fields are named by their dotted path."""

    def __init__(
        self,
        settings: DecodingSettings,
        choices: Sequence[tuple[str, ChannelChoice]],
        keys: KeyReader,
        edition: Edition = "current",
    ) -> None:
        self.settings, self.keys, self.edition = settings, keys, edition
        self.guesses = edition == "current" and settings.message_format != "json"
        self.id_fields, self.times = settings.id_fields(), settings.time_reader()
        self.patterns = Patterns([pattern for pattern, _ in choices]) if choices else None
        self.choices = [settings.channel_choice(), *(choice for _, choice in choices)]
        self.trace: MessageTrace | None = None
        self._roles: dict[tuple[Names, int, frozenset[str]], Roles] = {}
        self._cached_bytes = 0
        # Why parts of the message at hand were not read. Whoever begins a message clears it.
        self.flaws: list[Rejected] = []
        chosen = [name for choice in self.choices for name in (*choice.include, *choice.exclude)]
        chosen += [*settings.states, *self.id_fields, settings.time_field or ""]
        self._by_position = {n[: dot.start()] for n in chosen for dot in _POSITION.finditer(n)}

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
        placed: _Placed = {}
        if not _CONTAINERS.isdisjoint(map(type, fields.values())):
            fields = self._flatten(fields.items(), "", 1, {}, placed)
        stream = named or self.id_among(fields) or default_stream
        if not (stream or key):
            stream = _loose_id(fields, self.id_fields)
        stream = checked_id(stream or self.keys.stream(key))
        choice = self.choice_number(stream)
        roles = self.roles(tuple(fields), choice, items)
        if self.trace:
            self.trace.fields.append((stream, fields, roles))

        if placed and (lost := _numbers_among(placed, fields, roles)):
            self.flaws.append(self._needs_names(*placed[lost[0]]))
            roles = roles._replace(channels=tuple(n for n in roles.channels if n not in placed))
            if not _numbers_among(fields, fields, roles):
                return [(stream, float(default_time_ms), (), [])]  # Its sensor is alive, at least.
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

    def read_item(self, source: str, name: str, value: Any, time_ms: float) -> list[Reading]:
        """The reading of the stream `SOURCE/NAME`, or none if the value is not watched."""
        try:
            dotted = frozenset([name] if "." in name else ())
            return self.read({name: value}, None, time_ms, named=f"{source}/{name}", items=dotted)
        except Rejected as rejected:
            if rejected.cause == Cause.NO_CHANNELS:
                return []
            raise

    def each(self, parts: Iterable[Part], read: Callable[[Part], list[Reading]]) -> list[Reading]:
        """A part that cannot be read costs no other, and one that holds no number is no flaw."""
        readings: list[Reading] = []
        empty = None
        for part in parts:
            if len(self.flaws) >= MAX_BAD_PARTS:
                break
            try:
                readings += read(part)
            except Rejected as rejected:
                # Its traceback would hold this frame, and with it the message, in a cycle.
                copy = Rejected(rejected.cause, rejected.detail)
                if rejected.cause == Cause.NO_CHANNELS:
                    empty = copy
                else:
                    self.flaws.append(copy)
        if empty and not readings and not self.flaws:
            raise Rejected(empty.cause, empty.detail)
        return readings

    def goes_by_position(self, path: str) -> bool:
        """Whether the objects of the list at that path do, because a setting says so."""
        return not self.guesses or path in self._by_position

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
        flat = self._flatten(fields.items(), "", 1, {}, {})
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
        self,
        items: Iterable[tuple[object, Any]],
        prefix: str,
        depth: int,
        flat: dict[str, Any],
        placed: _Placed,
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
                if type(value) is dict:
                    self._flatten(value.items(), f"{prefix}{name}.", depth + 1, flat, placed)
                else:
                    self._flatten_list(value, f"{prefix}{name}", depth + 1, flat, placed)
            else:
                flat[f"{prefix}{name}"] = value
        return flat

    def _flatten_list(
        self, items: list[Any], path: str, depth: int, flat: dict[str, Any], placed: _Placed
    ) -> None:
        """Objects go by their labels. Numbers go by position, and so does a lone object."""
        named: Iterable[tuple[object, Any]] = enumerate(items)
        if items and type(items[0]) is dict and not self.goes_by_position(path):
            if are_objects(items) and (label := label_field(items)):
                named = ((label_of(item, label), item | {label: None}) for item in items)
            elif len(items) > 1:
                own = self._flatten(named, f"{path}.", depth, {}, placed)
                placed.update({name: (path, items) for name in own if name not in placed})
                flat.update(own)
                return
        self._flatten(named, f"{path}.", depth, flat, placed)

    def _needs_names(self, path: str, items: list[Any]) -> Rejected:
        item = items[0]
        numbers = [name for name, value in item.items() if number_from(value) is not None]
        texts = [n for n, text in item.items() if type(text) is str and number_from(text) is None]
        texts = [n for n in texts[:_LABELS_TRIED] if are_objects(items) and tells_apart(items, n)]
        if self.trace and numbers and not self.trace.is_of_items:
            for name in texts:
                by_name = {"item_name": name, "item_value": numbers[0]}
                own = by_name if len(numbers) == 1 else {"id_field": name}
                self.trace.remedies.append({"items": path} | own)
        example = f", such as {texts[0]!r:.60}" if texts else ""
        return Rejected(
            Cause.MALFORMED,
            f"nothing known tells the objects in the list {path!r:.100} apart: set items to it, "
            f"and item_name or id_field to the field that does{example}; or, if their order never "
            f"changes, set message_format to 'json'; or put the list in exclude",
        )

    def _check_count(self, fields: int) -> None:
        if fields > (most := self.settings.max_channels + MAX_OTHER_FIELDS):
            raise self._too_many(f"over {most} fields")

    def _too_many(self, what: str) -> Rejected:
        detail = f"the message has {what}; max_channels is {self.settings.max_channels}"
        return Rejected(Cause.TOO_MANY_CHANNELS, detail)


def _numbers_among(names: Container[str], fields: dict[str, Any], roles: Roles) -> list[str]:
    return [n for n in roles.channels if n in names and number_from(fields[n]) is not None]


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
    if holder := next((name for name in names if holds_message(fields[name])), None):
        detail = f"the field {holder!r:.60} holds a message of its own: name it in payload_field"
        raise Rejected(Cause.NO_CHANNELS, detail)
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
