"""Signs that a survey's messages are mixed or misread, each with the setting that would mend it."""

import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import islice, pairwise
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from okaff_service.ingest.dates import is_date, local_zone_name, needs_order
from okaff_service.ingest.formats.connect import DEBEZIUM_INSERT
from okaff_service.ingest.readings import number_from
from okaff_service.ingest.roles import is_like_an_id
from okaff_service.ingest.shapes.envelopes import holds_message
from okaff_service.ingest.shapes.known import NAMED_LIST
from okaff_service.inspection.survey import Seen, Survey

FEWEST_READINGS = 24
"""A stream needs so many readings before it can be judged to mix several series."""

_FEWEST_INSERTS = 100
"""So many inserts with no repeated key show that a Debezium topic is keyed by row."""

_FEWEST_TIMES_SEEN = 10
"""A repeated item or a changing number is reported once it has been seen so often."""

_STREAMS_JUDGED = 20
"""Only so many streams are judged, the longest first, which bounds the work."""

_FIELDS_JUDGED = 50
"""Only so many of a stream's fields are judged, for the same reason."""

_LEAST_TURNS = 1 / 3
"""A field that names sensors changes in at least this share of readings. Two sensors in random
order change it in half, while a mode or a state lasts."""

_LEAST_EXPLAINED = 0.9
"""A field names sensors if its values explain this share of some channel's variance."""

_LEAST_BACKWARD = 0.2
"""Times that run backward in over this share of readings suggest several sensors."""

_IN_A_LIST = re.compile(r"(.+)\.(\d+)\.([^.]+)")


class Sign(NamedTuple):
    subject: str
    text: str
    settings: dict[str, Any]  # empty if no sample can tell the right value


def signs_in(survey: Survey) -> list[Sign]:
    """At most one on each subject."""
    found = {
        sign.subject: sign
        for find in (_row_keys, _doubled, _unwatched, _wrapped, _unnamed, _scattered)
        for sign in find(survey)
    }
    longest_first = sorted(survey.streams.items(), key=lambda item: -len(item[1]))
    read = ((stream, [one for one in seen if one.is_read]) for stream, seen in longest_first)
    for stream, seen in islice(filter(itemgetter(1), read), _STREAMS_JUDGED):
        for sign in (*_unread_time(stream, seen), *_mixture(stream, seen, survey)):
            found.setdefault(sign.subject, sign)
    return list(found.values())


def _row_keys(survey: Survey) -> Iterator[Sign]:
    """Two inserts never share a primary key, so those are all streams of one reading."""
    seen = survey.all_seen()
    inserts = [s for s in seen if s.form.endswith(DEBEZIUM_INSERT) or s.fields.get("__op") == "c"]
    if len(inserts) < _FEWEST_INSERTS or len(survey.streams) < len(seen):
        return
    column = next((n for n in inserts[0].fields if is_like_an_id(n) and n.lower() != "id"), None)
    own = f"its column {column!r}" if column else "the column that names the sensor"
    text = (
        f"{len(inserts)} rows from Debezium each have a key of their own, so no stream will get a "
        f"second reading: in the connector, set message.key.columns to the table and {own}"
    )
    yield Sign("row keys", text, {})


def _scattered(survey: Survey) -> Iterator[Sign]:
    for stream, (one, other) in islice(survey.scattered.items(), 1):
        how = "have differing keys" if one[0] != other[0] else "are on several partitions"
        text = (
            f"the records of stream {stream!r} {how}, and each partition would watch its part "
            "alone: set repartition to true"
        )
        yield Sign("keys", text, {"repartition": True})


def _wrapped(survey: Survey) -> Iterator[Sign]:
    for own in islice(survey.streams.values(), _STREAMS_JUDGED):
        for name in () if own[0].is_of_items else own[0].roles.channels[:_FIELDS_JUDGED]:
            texts = [seen.fields.get(name) for seen in own[:FEWEST_READINGS]]
            # One that never changes, such as a device's configuration, holds no readings.
            if all(map(holds_message, texts)) and (len(set(texts)) > 1 or not own[0].is_read):
                text = (
                    f"the field {name!r:.60} holds a message of its own, whose numbers are not "
                    f"watched: set payload_field to {name!r:.60}"
                )
                yield Sign("wrapped", text, {"payload_field": name})
                return


def _unnamed(survey: Survey) -> Iterator[Sign]:
    """The likeliest comes last, as that one counts."""
    for remedy in reversed(survey.remedies.values()):
        yield remedy_sign(remedy)


def remedy_sign(remedy: dict[str, str]) -> Sign:
    advice = ", ".join(f"{setting} to {value!r}" for setting, value in remedy.items())
    text = f"the objects in the list {remedy['items']!r} are not watched: set {advice}"
    return Sign("unnamed", text, remedy)


def _doubled(survey: Survey) -> Iterator[Sign]:
    for (stream, name), count in survey.doubled.most_common(1):
        if count >= _FEWEST_TIMES_SEEN:
            text = (
                f"stream {stream!r} seems to mix several series, as {count} messages each have "
                f"{name!r} more than once for one time: set id_field to what tells them apart"
            )
            yield Sign("mixed", text, {})


def _unwatched(survey: Survey) -> Iterator[Sign]:
    chosen = survey.settings.item_quality
    qualities = (chosen,) if chosen else NAMED_LIST.quality
    for name, changes in reversed(survey.unwatched.most_common()):
        if changes and name in qualities:
            text = (
                f"the items' field {name!r} changes between codes that are all taken for good: "
                "name the good ones in good_quality, such as 192 for OPC DA"
            )
            yield Sign("quality", text, {})
        elif changes >= _FEWEST_TIMES_SEEN:
            text = (
                f"the number {name!r:.60} of the listed items changes, but only an item's value is "
                "watched: name it in item_value, or in item_time if it is a time; or, if the list "
                "keeps its order, set message_format to 'json' to watch all its numbers"
            )
            yield Sign("unwatched", text, {})


def _unread_time(stream: str, seen: list[Seen]) -> Iterator[Sign]:
    name, value = seen[0].roles.time, seen[0].fields.get(seen[0].roles.time or "")
    if type(value) is not str or not value or any(one.time_ms is not None for one in seen):
        return
    if needs_order(value):
        advice = "set date_order to dmy or mdy"
    elif zone := local_zone_name(value):
        advice = f"set timezone to a zone that has {zone}"
    else:
        advice = "name a field with a date and a time in time_field"
    text = (
        f"the time {value!r:.60} in the field {name!r} of stream {stream!r} cannot be read, so "
        f"readings are dated as they arrive: {advice}"
    )
    yield Sign("time", text, {})


def _mixture(stream: str, seen: list[Seen], survey: Survey) -> Iterator[Sign]:
    if len(seen) < FEWEST_READINGS:
        return
    first = seen[0]
    own = {*first.roles.states, first.roles.time}
    names = [name for name in first.fields if name not in own and _may_name(first, name)]
    for name in sorted(names, key=lambda name: not is_like_an_id(name))[:_FIELDS_JUDGED]:
        labels = [one.fields.get(name) for one in seen]
        if _take_turns(labels) and (is_like_an_id(name) or _explain_a_channel(labels, seen)):
            yield _mixed_by(name, stream, list(dict.fromkeys(labels)), first, survey)
            return
    for name in list(first.envelope)[:_FIELDS_JUDGED]:
        labels = [one.envelope.get(name) for one in seen]
        if _take_turns(labels) and _explain_a_channel(labels, seen):
            yield _mixed_by(name, stream, list(dict.fromkeys(labels)), first, survey)
            return
    times_ms = [one.time_ms for one in seen if type(one.time_ms) is float]
    backward = sum(later < before for before, later in pairwise(times_ms))
    if backward > _LEAST_BACKWARD * len(seen):
        text = (
            f"the times of stream {stream!r} run backward in {backward} of {len(seen)} readings, "
            "and late ones are left out: if several sensors share it, set id_field"
        )
        yield Sign("order", text, {})


def _may_name(seen: Seen, name: str) -> bool:
    value = seen.fields[name]
    if type(value) is str and number_from(value) is None:
        return not is_date(value)
    return type(value) in (str, int) and is_like_an_id(name)


def _take_turns(labels: list[Any]) -> bool:
    turns = sum(before != later for before, later in pairwise(labels))
    return turns >= _LEAST_TURNS * len(labels) and 2 * len(set(map(repr, labels))) <= len(labels)


def _explain_a_channel(labels: list[Any], seen: list[Seen]) -> bool:
    for channel in seen[0].roles.channels[:_FIELDS_JUDGED]:
        groups = defaultdict(list)
        for label, one in zip(labels, seen, strict=True):
            if (value := number_from(one.fields.get(channel))) is not None:
                groups[repr(label)].append(value)
        if len(groups) < 2 or sum(map(len, groups.values())) < 4 * len(groups):
            continue
        values = np.concatenate(list(groups.values()))
        scale = np.abs(values).max() or 1.0
        within = sum(len(own) * np.var(np.divide(own, scale)) for own in groups.values())
        # With no noise at all, the channel is only the label's code.
        if 0 < within < (1 - _LEAST_EXPLAINED) * len(values) * np.var(values / scale):
            return True
    return False


def _mixed_by(name: str, stream: str, labels: list[Any], seen: Seen, survey: Survey) -> Sign:
    settings: dict[str, str | list[str]]
    if name not in seen.fields:  # It is the envelope's.
        settings = {"id_field": f"topic,{name}" if "topic" in seen.envelope else name}
    elif place := _IN_A_LIST.fullmatch(name):
        settings = {} if seen.is_of_items else _for_list(place[1], place[2], place[3], seen)
    elif "value" in seen.roles.channels and not is_like_an_id(name):
        settings = {"item_name": name}  # the key stays in the id
    else:
        settings = {"id_field": ",".join((*survey.settings.id_fields(), name))}
    advice = ", ".join(f"{setting} to {value!r}" for setting, value in settings.items())
    advice = advice or "items to that list's path in the message, and item_name to that field"
    text = (
        f"stream {stream!r} seems to mix several series, as its field {name!r} takes turns at "
        f"{labels[0]!r:.60} and {labels[1]!r:.60}: set {advice}"
    )
    return Sign("mixed", text, settings)


def _for_list(path: str, number: str, field: str, seen: Seen) -> dict[str, str | list[str]]:
    prefix = f"{path}.{number}."
    own = [
        name.removeprefix(prefix)
        for name in seen.roles.channels
        if name.startswith(prefix) and number_from(seen.fields[name]) is not None
    ]
    values = [name for name in NAMED_LIST.value if name in own] or [n for n in own if n != field]
    if len(values) > 1 and values[0] not in NAMED_LIST.value:
        return {"items": path, "id_field": field}
    return {"items": path, "item_name": field, "item_value": next(iter(values), "value")}
