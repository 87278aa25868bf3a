"""Influx's points, as line protocol and as Telegraf's JSON.

A line is `measurement[,tag=value...] field=value[,field=value...] [time]`.
"""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from okaff_service.ingest.readings import Cause, Rejected, as_text
from okaff_service.ingest.times import parse_time_ms

# Every repeat is possessive, so that no input makes a match slow.
_NAME = r"(?:[^\\,= \n]++|\\[,= \\]?+)++"
_MEASUREMENT = r"(?:[^\\, \n]++|\\[, \\]?+)++"
_NUMBER = r"[-+]?+(?:\d++[iu]|(?:\d++\.?+\d*+|\.\d++)(?:[eE][-+]?+\d++)?+)"
_TEXT = r'"(?:[^"\\]++|\\.)*+"'
_OTHER = r"[tT]rue|TRUE|[fF]alse|FALSE|[tTfF]|(?i:nan|[-+]?+inf)"
_VALUE = rf"(?:{_NUMBER}|{_TEXT}|{_OTHER})"
_FLAGS = re.DOTALL | re.ASCII

_LINE = re.compile(
    rf"({_MEASUREMENT})((?:,{_NAME}={_NAME})*+) ++({_NAME}={_VALUE}(?:,{_NAME}={_VALUE})*+)"
    r"(?: ++(-?\d{1,19}))?[ \t\r]*+(?:\n|\Z)",
    _FLAGS,
)
_TAG = re.compile(rf",({_NAME})=({_NAME})")
_FIELD = re.compile(rf"({_NAME})=(?:({_NUMBER})|({_TEXT})|({_OTHER})),?", _FLAGS)
_NEXT_LINE = re.compile(r"(?:[ \t\r\n]++|#[^\n]*+)*+(?!\Z)")  # past blanks and comments
_ESCAPE = re.compile(r'\\([,= "\\])')
_OPENING = re.compile(rb'(?:\xef\xbb\xbf)?+\s*+(?:#|[^{\["\s][^ \n]*+ [^=\n]*+=)')
_SEPARATORS = re.compile(r"[,=]")
_TELEGRAF_FIELDS = frozenset(("name", "tags", "fields", "timestamp"))


class Point(NamedTuple):
    measurement: str
    tags: dict[str, str]
    fields: dict[str, Any]
    time_ms: float | None


def series_id(measurement: str, tags: dict[str, str]) -> str:
    """Such as `pump,id=p1,site=north`: the same in either format and any order of tags."""
    pairs = (f"{_escaped(name)}={_escaped(tag)}" for name, tag in sorted(tags.items()))
    return ",".join((_escaped(measurement), *pairs))


def telegraf_points(document: Any) -> list[Point] | None:
    """Read one metric, or a batch under `metrics`. None if the document is not Telegraf's."""
    if type(document) is not dict:
        return None
    metrics = document["metrics"] if document.keys() == {"metrics"} else [document]
    if type(metrics) is not list or not all(map(_is_metric, metrics)):
        return None
    return [
        Point(
            metric["name"],
            {name: str(tag) for name, tag in (metric.get("tags") or {}).items()},
            metric["fields"],
            parse_time_ms(metric.get("timestamp")),
        )
        for metric in metrics
    ]


def _is_metric(metric: Any) -> bool:
    return (
        type(metric) is dict
        and _TELEGRAF_FIELDS.issuperset(metric)
        and type(metric.get("name")) is str
        and type(metric.get("fields")) is dict
        and type(metric.get("tags") or {}) is dict
    )


def looks_like_line_protocol(value: bytes) -> bool:
    return _OPENING.match(value) is not None


def line_points(value: bytes) -> Iterator[Point | Rejected]:
    """For a line that cannot be read, it gives why."""
    text = as_text(value)
    place = 0
    while start := _NEXT_LINE.match(text, place):
        if (line := _LINE.match(text, start.end())) is None:
            number = text.count("\n", 0, start.end()) + 1
            yield Rejected(
                Cause.MALFORMED,
                f"line {number} of the message is not Influx line protocol, "
                "such as 'pump,id=p1 temp=21.5 1700000000000000000'",
            )
            place = text.find("\n", start.end()) + 1 or len(text)
            continue
        measurement, tags, fields, time = line.groups()
        yield Point(
            _unescaped(measurement),
            {_unescaped(name): _unescaped(tag) for name, tag in _TAG.findall(tags)},
            {_unescaped(name): _value(*forms) for name, *forms in _FIELD.findall(fields)},
            parse_time_ms(int(time)) if time else None,
        )
        place = line.end()


def _value(number: str, quoted: str, other: str) -> Any:
    if other:
        return {"t": True, "f": False}.get(other[0].lower())
    if not number:
        return _unescaped(quoted[1:-1]) or None
    # A whole number stays whole, since it may name a stream or count nanoseconds.
    whole = number[-1] in "iu" and len(number) < 24
    return int(number[:-1]) if whole else float(number.rstrip("iu"))


def _unescaped(text: str) -> str:
    return _ESCAPE.sub(r"\1", text) if "\\" in text else text


def _escaped(text: str) -> str:
    return _SEPARATORS.sub(r"\\\g<0>", text)
