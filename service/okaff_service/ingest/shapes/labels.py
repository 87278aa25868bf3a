"""The labels that tell one series from another, as text for its id."""

import json
from collections.abc import Iterable, Iterator
from typing import Any

from okaff_service.ingest.readings import Names
from okaff_service.ingest.shapes.series import LONGEST_SERIES, checksum, too_long
from okaff_service.ingest.shapes.shape import Scopes, Shape, first, get

_LONGEST_LABEL = 40
"""A list, an object or a scope's name of more characters is shortened, to fit into an id."""

SCOPE_LABELS = "scopeLabels"


def labels_of(
    shape: Shape, scopes: Scopes, seen: dict[int, dict[str, str] | None]
) -> dict[str, str]:
    """`seen` holds those of the objects that many items share, or None if they are too long."""
    labels: dict[str, str] = {}
    for name in shape.labels:
        found = first(scopes, (name,))
        if id(found) not in seen:
            left_out = (shape.not_labels, shape.not_lists) if name == shape.labels[0] else ((), ())
            own = dict(_texts(found, *left_out))
            fits = sum(len(label) + len(text) for label, text in own.items()) <= LONGEST_SERIES
            seen[id(found)] = own if fits else None
        if (shared := seen[id(found)]) is None:
            raise too_long()
        labels |= shared
    return labels


def with_scope_labels(document: dict[str, Any]) -> dict[str, Any]:
    """Add labels for OTLP's instrumentation scope, which is part of a series' identity."""
    return document | {"resourceMetrics": list(map(_resource, document["resourceMetrics"]))}


def _resource(resource: Any) -> Any:
    if type(groups := get(resource, "scopeMetrics")) is not list:
        return resource
    labelled = [
        g | {SCOPE_LABELS: _scope_labels(g.get("scope"))} if type(g) is dict else g for g in groups
    ]
    return resource | {"scopeMetrics": labelled}


def _scope_labels(scope: Any) -> list[dict[str, Any]]:
    """Its version and schema are left out, or each upgrade would begin new streams."""
    name, attributes = get(scope, "name"), get(scope, "attributes")
    labels = [{"key": "otel.scope", "value": _short(name)}] if type(name) is str else []
    for attribute in attributes if type(attributes) is list else ():
        if type(key := get(attribute, "key")) is str:
            labels.append(attribute | {"key": f"otel.scope.{key}"})
    return labels


def _short(name: str) -> str:
    """The Collector's are import paths of over 100 characters, and an id has little room."""
    if len(name) <= _LONGEST_LABEL:
        return name
    return name[-_LONGEST_LABEL:].rpartition("/")[2] + checksum(name)


def _texts(labels: Any, not_labels: Names, not_lists: Names) -> Iterator[tuple[str, str]]:
    for label, value in _entries(labels):
        if type(label) is not str or label.startswith(not_labels) or value in (None, ""):
            continue
        if type(value) not in (dict, list):
            yield label, str(value)
        elif not label.startswith(not_lists) and (plain := _plain(value)):
            text = json.dumps(plain, sort_keys=True, separators=(" ", ":"))
            yield label, text if len(text) <= _LONGEST_LABEL else checksum(text)


def _entries(labels: Any) -> Iterable[tuple[Any, Any]]:
    """Of an object, or of a list such as `[{"key": "a", "value": {"intValue": 1}}]`."""
    if type(labels) is not list:
        return labels.items() if type(labels) is dict else ()
    return ((get(entry, "key"), _untyped(get(entry, "value"))) for entry in labels)


def _untyped(value: Any) -> Any:
    return next(iter(value.values()), None) if type(value) is dict else value


def _plain(value: Any) -> Any:
    """The same however it is sent: a number may come as text, and a map in any order."""
    if type(value) not in (dict, list):
        return str(value)
    members = value if type(value) is list else value.get("values")
    if type(members) is not list:
        return {str(key): _plain(inner) for key, inner in value.items()}
    if any(get(member, "key") is not None for member in members):
        return {str(key): _plain(inner) for key, inner in _entries(members)}
    return [_plain(_untyped(member)) for member in members]
