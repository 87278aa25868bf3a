"""What a Sparkplug edge node has declared in its births, and what its messages then mean."""

from typing import TypedDict

from okaff_service.ingest.formats.sparkplug import SEQ_COUNT, Metric, Payload

LONGEST_REORDER_MS = 60_000
"""A broker may deliver a node's messages out of order by this much, as they are on other topics."""


class Device(TypedDict):
    """A device, or the node itself. Replace its mappings and never change them."""

    names: dict[str, str]  # by alias
    types: dict[str, int]  # by name
    born_ms: float | None
    is_dead: bool


class Node(TypedDict):
    bd_seq: int | None  # of its session
    seq: int | None  # of its latest message
    renewed_ms: float | None  # when its unchanged metrics were last kept alive
    devices: dict[str, Device]  # the node's own metrics are under the empty name


def new_device(born_ms: float | None = None) -> Device:
    return Device(names={}, types={}, born_ms=born_ms, is_dead=False)


def copy_of(node: Node) -> Node:
    return node | {"devices": dict(node["devices"])}


def device_size(device: Device) -> int:
    return 1 + len(device["names"]) + len(device["types"])


def node_size(node: Node) -> int:
    return 1 + sum(map(device_size, node["devices"].values()))


def is_bare_node_birth(payload: Payload, node: Node, metrics: list[Metric]) -> bool:
    """With no topic, a node's birth is known by its `bdSeq`, or by counting from 0 out of turn."""
    if payload.kind or payload.seq is None:
        return False
    starts_over = payload.seq == 0 and node["seq"] not in (0, SEQ_COUNT - 1)
    is_named = bool(metrics) and all(metric.name for metric in metrics)
    return payload.bd_seq is not None or (starts_over and is_named)


def is_of_earlier_session(payload: Payload, node: Node, device: Device, now_ms: float) -> bool:
    """Whether a birth has overtaken the message, whose aliases may then have meant others."""
    if None in (payload.seq, node["seq"]) or device["born_ms"] is None:
        return False
    is_next = ((payload.seq or 0) - (node["seq"] or 0)) % SEQ_COUNT == 1
    return not is_next and 0 < device["born_ms"] - now_ms <= LONGEST_REORDER_MS


def is_news(metric: Metric, device: Device) -> bool:
    if metric.alias:
        name = device["names"].get(metric.alias)
        return name not in (metric.name, f"{metric.name}#{metric.alias}")
    return bool(metric.datatype) and device["types"].get(metric.name) != metric.datatype


def with_definitions(device: Device, defined: list[Metric]) -> Device:
    """With no topic, only the alias tells apart two devices' metrics of one name."""
    names, types = dict(device["names"]), dict(device["types"])
    for metric in defined:
        names.pop(metric.alias, None)
    taken = set(names.values())
    for metric in defined:
        name = metric.name
        if metric.alias and metric.alias not in names:
            name = names[metric.alias] = f"{name}#{metric.alias}" if name in taken else name
            taken.add(name)
        types[name] = metric.datatype
    return device | {"names": names, "types": types}


def definition_of(metric: Metric, devices: dict[str, Device], device: str) -> tuple[str, int]:
    """Its name and type. Aliases are the whole node's, but some reuse them for each device."""
    for known in filter(None, map(devices.get, (device, ""))):
        if metric.name and not metric.alias:
            return metric.name, metric.datatype or known["types"].get(metric.name, 0)
        if (name := known["names"].get(metric.alias)) is not None:
            name += metric.member
            return name, metric.datatype or known["types"].get(name, 0)
    return metric.provisional_name(), metric.datatype
