"""Telegraf's JSON: one metric, or a batch under `metrics`."""

from typing import Any

from okaff_service.ingest.formats.points import Point
from okaff_service.ingest.times import parse_time_ms

_PARTS = frozenset(("name", "tags", "fields", "timestamp"))


def points(document: Any) -> list[Point] | None:
    """None if the document is not Telegraf's."""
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
        and _PARTS.issuperset(metric)
        and type(metric.get("name")) is str
        and type(metric.get("fields")) is dict
        and type(metric.get("tags") or {}) is dict
    )
