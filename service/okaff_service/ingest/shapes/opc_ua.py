"""OPC UA PubSub's JSON, in which headers may be left out and a value may lie in wrappers."""

from collections.abc import Iterator
from typing import Any

from okaff_service.ingest.readings import number_from

_HEADER = frozenset(("Payload", "DataSetWriterId", "DataSetWriterName", "MessageType"))
_KEEP_ALIVE = (_HEADER - {"Payload"}).union(
    ("PublisherId", "WriterGroupName", "SequenceNumber", "Timestamp", "Status"),
    ("MetaDataVersion", "MinorVersion"),
)
_NOTES = frozenset(("Status", "StatusCode", "Timestamp", "SourceTimestamp", "ServerTimestamp"))
# The fields of a DataValue, a Variant, an ExtensionObject and a Decimal, in 1.04 and 1.05.
_WRAPPING = _NOTES.union(
    ("SourcePicoseconds", "ServerPicoseconds", "SourcePicoSeconds", "ServerPicoSeconds"),
    ("Value", "Body", "Type", "UaType", "Dimensions", "TypeId", "UaTypeId", "Encoding", "Scale"),
)
_STATUS_FIELDS = frozenset(("Code", "Symbol"))

_STATUS_TYPE = 19
"""The number of OPC UA's built-in type StatusCode."""


def lacks_headers(message: dict[str, Any]) -> bool:
    """Then only its place tells one writer's data set from another's, as in plain JSON."""
    found = message.get("Messages")
    data_sets = found if type(found) is list else [found]
    return any(type(one) is dict and one and _HEADER.isdisjoint(one) for one in data_sets)


def is_no_keep_alive(data_set: dict[str, Any]) -> bool:
    """In 1.04, only the lack of a payload marks one."""
    return not _KEEP_ALIVE.issuperset(data_set)


def keep_alives(message: dict[str, Any]) -> Iterator[tuple[Any, ...]]:
    """A writer whose values do not change sends these in place of data sets."""
    found = message.get("Messages")
    if found is None:
        places: list[tuple[Any, ...]] = [(message,)]
    else:
        places = [(one, message) for one in (found if type(found) is list else [found])]
    return (scopes for scopes in places if _is_keep_alive(scopes[0]))


def _is_keep_alive(data_set: Any) -> bool:
    if type(data_set) is not dict or data_set.get("Payload"):
        return False
    if "MessageType" in data_set:
        return data_set["MessageType"] in ("ua-keepalive", "ua-deltaframe")
    return "DataSetWriterId" in data_set and _KEEP_ALIVE.issuperset(data_set.keys() - {"Payload"})


def unwrap(value: Any) -> dict[str, Any]:
    """A field's value beside its status and times, without the wrappers around it."""
    notes: dict[str, Any] = {}
    path, kind = "", None
    while type(value) is dict and _is_wrapper(value, path):
        wrapper, holder = value, "Value" if "Value" in value else "Body"
        notes = {name: wrapper[name] for name in _NOTES.intersection(wrapper)} | notes
        value, path = wrapper.get(holder), f"{path}{holder}."
        kind = wrapper.get("UaType", wrapper.get("Type"))
        if type(wrapper.get("Scale")) is int and type(value) is str:
            value = number_from(f"{value}e{-wrapper['Scale']}")
    # A field that has no room for a status sends a bad one in place of its value.
    if kind == _STATUS_TYPE or (type(value) is dict and _STATUS_FIELDS.issuperset(value)):
        notes["Status"] = notes.get("Status") or value
    # The members of a Variant's structure are the channels `FIELD.Body.MEMBER`.
    if type(value) is dict and path.endswith("Body.Body."):
        value = {"Body": value}
    return notes | {"Value": value}


def _is_wrapper(node: dict[str, Any], path: str) -> bool:
    """Else it is a structure. Publishers add fields of their own to the outer wrappers."""
    if _WRAPPING.issuperset(node):
        return True
    if path not in ("", "Value."):
        return False
    if "Value" in node or "Body" in node:
        return True
    others = (inner for name, inner in node.items() if name not in _WRAPPING)
    return not (path or _NOTES.isdisjoint(node)) and all(type(one) is str for one in others)
