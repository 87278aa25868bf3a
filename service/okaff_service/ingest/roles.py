"""Judge by its name whether a field is the time, a channel, or neither."""

import re
from collections.abc import Container, Iterable
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import NamedTuple

from okaff_service.ingest.readings import MAX_NAME_LENGTH, Cause, Rejected
from okaff_service.ingest.settings import ChannelChoice, DecodingSettings

# Spelt as `plain_name` leaves them. Times are in order of preference.
TIME_NAMES = (
    *("ts", "timestamp", "time", "datetime", "eventtime", "timestampms", "tsms", "timems"),
    *("timestampus", "timestampns", "tsus", "tsns", "unixtime", "epoch", "measuredat"),
    *("recordedat", "createdat", "updatedat", "receivedat", "date", "sourcetsms"),
    *("lastseen", "minutets"),
)
ID_NAMES = ("id", "sensorid", "deviceid", "streamid", "machineid")
_LIKE_AN_ID = (
    *ID_NAMES,
    *("sensor", "device", "machine", "stream", "tag", "host", "name", "key", "metric", "variable"),
    *("sensorname", "devicename", "station", "stationid", "meterid", "assetid", "serialnumber"),
)
_BOOKKEEPING_NAMES = (
    *("messageid", "msgid", "uuid", "seq", "seqno", "seqnum", "sequence", "sequencenumber"),
    *("fcnt", "fcntup", "fport", "framecounter", "recordnumber", "recno"),
)
_NOT_CHANNELS = {
    **dict.fromkeys(TIME_NAMES, "another time"),
    **dict.fromkeys(ID_NAMES, "an id"),
    **dict.fromkeys(_BOOKKEEPING_NAMES, "bookkeeping"),
}
# The last word of a name such as `installed_version`. An update is no fault.
_VERSION_WORDS = frozenset(("version", "ver", "firmware", "revision"))
# Shelly's energy of the last three minutes, and the revisions of its settings.
_REPEATED = re.compile(r"(.*\.)?(by_minute\.\d|(cfg|kvs|schedule|webhook)_rev)")
_WORDS = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
# What Debezium's ExtractNewRecordState can add to a row.
_LOG_POSITION = re.compile(
    r"__(source_.+|transaction_.+|lsn|txId|xmin|scn|commit_scn|pos|row|server_id|thread|ord"
    r"|event_serial_no|version|table|db|schema|name)"
)
# MongoDB's extended JSON wraps a value in its type, as in {"_id": {"$numberLong": "7"}}.
_MONGO_TYPE = re.compile(r"\.\$(number(Long|Int|Double|Decimal)|oid)$")

_MOST_STATES = 8
"""A text field with more distinct values than this is not suggested as a state."""


class Roles(NamedTuple):
    time: str | None
    channels: tuple[str, ...]  # sorted
    states: frozenset[str]  # those of them that may hold a boolean or a name


def find_roles(
    names: tuple[str, ...],
    settings: DecodingSettings,
    choice: ChannelChoice,
    items: Container[str] = (),
) -> Roles:
    """The names in `items` are not paths, so a tag such as `Press.Cycle.Time` is a channel."""
    taken = {*settings.id_fields(), settings.time_field}
    free = [name for name in names if name not in taken]
    states: frozenset[str] = frozenset()
    if settings.states:
        of_states = replace(choice, include=settings.states)
        states = frozenset(name for name in free if is_channel(name, of_states, items))
    channels = tuple(
        sorted(name for name in free if name in states or is_channel(name, choice, items))
    )
    if any(len(name) > MAX_NAME_LENGTH for name in channels):
        raise Rejected(Cause.NAME_TOO_LONG, f"a field's name has over {MAX_NAME_LENGTH} characters")
    if settings.time_field:
        time = settings.time_field if settings.time_field in names else None
    else:
        time = usual_time_name(set(names).difference(channels))
    return Roles(time, channels, states)


def usual_time_name(names: Iterable[str]) -> str | None:
    """The least nested name that is known to mean a time."""
    ranked = [
        (name.count("."), TIME_NAMES.index(leaf), name)
        for name in names
        if (leaf := _plain_leaf(name)) in TIME_NAMES
    ]
    return min(ranked)[2] if ranked else None


def is_channel(name: str, choice: ChannelChoice, items: Container[str] = ()) -> bool:
    if choice.exclude and matches(name, choice.exclude):
        return False
    if name in choice.include:
        return True
    may_be = name in items or not why_no_channel(name)
    return may_be and (not choice.include or matches(name, choice.include))


def why_no_channel(name: str) -> str | None:
    """What the name shows the field to be instead."""
    if _LOG_POSITION.fullmatch(name) or _REPEATED.fullmatch(name):
        return "bookkeeping"
    if not _VERSION_WORDS.isdisjoint(words_of(name.rpartition(".")[2][-MAX_NAME_LENGTH:])[-1:]):
        return "a version"
    return _NOT_CHANNELS.get(_plain_leaf(name))


def is_like_an_id(name: str) -> bool:
    return _plain_leaf(name) in _LIKE_AN_ID


def may_be_state(name: str, texts: list[str]) -> bool:
    """Whether a field holds a few names, each many times, and these are not those of sensors."""
    return len(set(texts)) <= min(_MOST_STATES, len(texts) / 4) and not is_like_an_id(name)


def matches(name: str, patterns: Iterable[str]) -> bool:
    """A pattern picks a field by its exact name, by its parent's name or by wildcards."""
    return any(
        name == pattern or name.startswith(f"{pattern}.") or fnmatchcase(name, pattern)
        for pattern in patterns
    )


def words_of(name: str) -> list[str]:
    """In lower case, whether capitals or marks set them apart."""
    return [word.lower() for word in _WORDS.findall(name)]


def plain_name(name: str) -> str:
    return "".join(filter(str.isalnum, name.lower()))


def _plain_leaf(name: str) -> str:
    if "$" in name:
        name = _MONGO_TYPE.sub("", name)
    return plain_name(name.rpartition(".")[2])
