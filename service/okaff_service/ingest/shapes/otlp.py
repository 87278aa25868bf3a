"""OTLP's instrumentation scope, which is part of a series' identity, as labels."""

from typing import Any

from okaff_service.ingest.shapes.labels import LONGEST_LABEL, checksum
from okaff_service.ingest.shapes.shape import get

SCOPE_LABELS = "scopeLabels"


def resolve(document: dict[str, Any]) -> dict[str, Any]:
    return document | {"resourceMetrics": list(map(_resource, document["resourceMetrics"]))}


def _resource(resource: Any) -> Any:
    if type(groups := get(resource, "scopeMetrics")) is not list:
        return resource
    labelled = [
        g | {SCOPE_LABELS: _labels(g.get("scope"))} if type(g) is dict else g for g in groups
    ]
    return resource | {"scopeMetrics": labelled}


def _labels(scope: Any) -> list[dict[str, Any]]:
    """Its version and schema are left out, or each upgrade would begin new streams."""
    name, attributes = get(scope, "name"), get(scope, "attributes")
    labels = [{"key": "otel.scope", "value": _short(name)}] if type(name) is str else []
    for attribute in attributes if type(attributes) is list else ():
        if type(key := get(attribute, "key")) is str:
            labels.append(attribute | {"key": f"otel.scope.{key}"})
    return labels


def _short(name: str) -> str:
    """The Collector's are import paths of over 100 characters, and an id has little room."""
    if len(name) <= LONGEST_LABEL:
        return name
    return name[-LONGEST_LABEL:].rpartition("/")[2] + checksum(name)
