"""The data model that Influx line protocol and Telegraf's JSON share, and that JSON's reader."""

import re
from typing import Any, NamedTuple

from okaff_service.ingest.times import parse_time_ms

_SEPARATORS = re.compile(r"[,=]")
_TELEGRAF_FIELDS = frozenset(("name", "tags", "fields", "timestamp"))


class Point(NamedTuple):
    measurement: str
    tags: dict[str, str]
    fields: dict[str, Any]
    time_ms: float | None

    def stream(self) -> str:
        """Such as `pump,id=p1,site=north`: the same in either format and any order of tags."""
        tags = (f"{_escaped(name)}={_escaped(tag)}" for name, tag in sorted(self.tags.items()))
        return ",".join((_escaped(self.measurement), *tags))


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


def _escaped(text: str) -> str:
    return _SEPARATORS.sub(r"\\\g<0>", text)
