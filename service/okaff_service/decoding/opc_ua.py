"""OPC UA PubSub's JSON, whose publisher may leave out the header of each data set."""

from typing import Any

_HEADER = frozenset(("Payload", "DataSetWriterId", "DataSetWriterName", "MessageType"))


def lacks_headers(message: dict[str, Any]) -> bool:
    """Then only its place tells one writer's data set from another's, as in plain JSON."""
    found = message.get("Messages")
    data_sets = found if type(found) is list else [found]
    return any(type(one) is dict and one and _HEADER.isdisjoint(one) for one in data_sets)
