"""The shapes that are recognised with no setting."""

from base64 import b64decode
from contextlib import suppress
from dataclasses import replace
from typing import Any

from okaff_service.ingest.formats.json_text import parse_json
from okaff_service.ingest.readings import number_from
from okaff_service.ingest.shapes import labels, opc_ua, senml
from okaff_service.ingest.shapes.shape import Scopes, Shape, first, get, paths

_EUI_IN_BASE64 = 12
"""An EUI's eight bytes take so many characters in base64, and 16 in hexadecimal."""

METRIC_NAMES = (
    *("metric", "metric_name", "metricName", "tag_name", "tagName", "measurement"),
    *("Metric", "MetricName", "TagName", "Measurement"),
)
_OTHER_NAMES = ("tag", "variable", "parameter", "Tag", "Variable", "Parameter")
ITEM_NAMES = ("name", "Name", *METRIC_NAMES, *_OTHER_NAMES, "key", "Key", "tagPath")
NAMED_LIST = Shape(
    "named items",
    name=ITEM_NAMES,
    value=("value", "Value", "val", "v"),
    time=("ts", "timestamp", "Timestamp", "TimeStamp", "timeStamp", "time", "Time", "t"),
    quality=("quality", "Quality", "q"),
    needs_key=True,
    alone="if dated",
    rest=True,
)
# A message of one metric is read as an item only where settings ask for that. Otherwise it is read
# as plain JSON, and `one_metric.py` names it. A field named `key` may be the message's own id.
ONE_METRIC = replace(
    NAMED_LIST,
    name=(*METRIC_NAMES, "name", "Name", *_OTHER_NAMES),
    time=(),
    alone="always",
)
# Objects that have no name and value, but are each a reading. A `t` or `q` may then be a channel.
RECORDS = Shape(
    "listed readings",
    time=tuple(name for name in NAMED_LIST.time if name != "t"),
    needs_key=True,
    rest=True,
)
SENML = Shape(
    "SenML", name=("n",), value=("v",), time=("t",), alone="always", resolve=senml.resolve
)

_OPC_UA_DATA_SET = Shape(
    "OPC UA PubSub",
    marks={"Payload": dict, "DataSetWriterId": object},
    items=paths("Payload.*"),
    unwrap=opc_ua.unwrap,
    keep_alives=opc_ua.keep_alives,
    value=("Value",),
    time=("Timestamp", "SourceTimestamp", "ServerTimestamp"),
    quality=(
        "Status.Code",
        "StatusCode.Code",
        "Status.Symbol",
        "StatusCode.Symbol",
        "Status",
        "StatusCode",
    ),
    source=(("PublisherId",), ("DataSetWriterId", "DataSetWriterName")),
)
KEPWARE = Shape(
    "Kepware",
    marks={"values.0.id": str, "values.0.q": object},
    items=paths("values"),
    name=("id",),
    value=("v", "value"),
    time=("t", "timestamp"),
    quality=("q",),
    alone="always",
)
# Its `dstypes` are not believed, since they call a value a counter even if it is sent as a rate.
_COLLECTD = Shape(
    "collectd",
    marks={"dsnames": list, "values": list, "plugin": str},
    name=("dsnames",),
    value=("values",),
    time=("time",),
    source=(("host",), ("plugin",), ("plugin_instance",), ("type",), ("type_instance",)),
)
_COLLECTD_NOTICE = Shape(
    "collectd", marks={"startsAt": str, "labels.service": "collectd"}, items=()
)


def _declared_by_prometheus(scopes: Scopes) -> dict[str, bool]:
    """A sample has no type, but OpenMetrics keeps these endings for counters."""
    is_counter = get(scopes[0], "labels.__name__").endswith(("_total", "_bucket"))
    return {"value": True} if is_counter else {}


def _declared_by_otlp(scopes: Scopes) -> dict[str, bool]:
    _, data, metric, *_ = scopes
    if data is not metric.get("sum"):
        # The Collector makes a gauge of a Prometheus metric that has no type, and notes that.
        notes = metric.get("metadata")
        kinds = (get(note, "value.stringValue") for note in (notes if type(notes) is list else ()))
        return {} if "unknown" in kinds else {"value": False}
    temporality = data.get("aggregationTemporality")
    if temporality in (2, "AGGREGATION_TEMPORALITY_CUMULATIVE"):
        return {"value": data.get("isMonotonic") is True}
    return {"value": False} if temporality in (1, "AGGREGATION_TEMPORALITY_DELTA") else {}


def _declared_by_home_assistant(scopes: Scopes) -> dict[str, bool]:
    is_counter = get(scopes[0], "attributes.state_class") == "total_increasing"
    return {"state": True} if is_counter else {}


_PROMETHEUS_ADAPTER = Shape(
    "the Prometheus adapter",
    marks={"labels.__name__": str, "value": object},
    name=("name", "labels.__name__"),
    value=("value",),
    time=("timestamp",),
    labels=("labels",),
    not_labels=("__name__",),
    declares=_declared_by_prometheus,
)
_OTLP_METRICS = "resourceMetrics.scopeMetrics.metrics"
_OTLP = Shape(
    "OTLP",
    marks={"resourceMetrics": list},
    items=paths(f"{_OTLP_METRICS}.gauge.dataPoints", f"{_OTLP_METRICS}.sum.dataPoints"),
    name=("name",),
    value=("asDouble", "asInt"),
    time=("timeUnixNano",),
    quality=("flags",),
    bad_bits=1,  # no recorded value
    labels=("resource.attributes", labels.SCOPE_LABELS, "attributes"),
    # Of a resource, these are long, or change with an upgrade, and tell no two series apart.
    not_labels=(
        *("telemetry.", "os.", "host.cpu.", "service.version"),
        *("process.command", "process.runtime.", "process.executable.path"),
    ),
    not_lists=("host.ip", "host.mac", "container.", "aws.log."),
    resolve=labels.with_scope_labels,
    declares=_declared_by_otlp,
)
_THINGS_STACK = Shape(
    "The Things Stack",
    marks={"end_device_ids.device_id": str},
    items=paths("uplink_message.decoded_payload"),
    promise="uplink_message.frm_payload",
    time=("received_at",),
    source=(("end_device_ids.application_ids.application_id",), ("end_device_ids.device_id",)),
)
_CHIRPSTACK = Shape(
    "ChirpStack 4",
    marks={"deviceInfo.devEui": str, "deviceInfo.tenantId": str},
    items=paths("object"),
    promise="data",
    time=("time",),
    source=(("deviceInfo.devEui",),),
)


def _as_older_chirpstack(event: dict[str, Any]) -> dict[str, Any]:
    """ChirpStack 3's Protobuf JSON sends the decoded object as text, and the EUI in base64."""
    event = dict(event)
    if type(text := event.get("objectJSON")) is str and text:
        event["object"] = parse_json(text.encode())
    if len(event["devEUI"]) == _EUI_IN_BASE64:
        with suppress(ValueError):
            event["devEUI"] = b64decode(event["devEUI"], validate=True).hex()
    return event


_CHIRPSTACK_3 = Shape(
    "ChirpStack 3",
    marks={"devEUI": str, "applicationID": str},
    items=paths("object"),
    promise="data",
    time=("publishedAt",),
    source=(("devEUI",),),
    resolve=_as_older_chirpstack,
)
_HOME_ASSISTANT = Shape(
    "Home Assistant",
    marks={"entity_id": str, "state": object, "last_updated": object},
    time=("last_updated",),
    quality=("state",),
    bad_bits=0,
    bad_words=("unavailable", "unknown"),
    source=(("entity_id",),),
    declares=_declared_by_home_assistant,
)


def _with_one_time(value: Any) -> dict[str, Any]:
    """SiteWise has a time in two fields."""
    seconds, nanos = (
        number_from(first((value,), (f"timestamp.{part}",)))
        for part in ("timeInSeconds", "offsetInNanos")
    )
    return dict(value, timestamp=seconds and seconds + (nanos or 0) / 1e9)


_SITEWISE = Shape(
    "SiteWise",
    marks={"payload.values": list, "type": "PropertyValueUpdate"},
    items=paths("payload.values"),
    unwrap=_with_one_time,
    name=("propertyId", "propertyAlias"),
    value=tuple(f"value.{kind}Value" for kind in ("double", "integer", "boolean", "string")),
    time=("timestamp",),
    quality=("quality",),
    source=(("assetId",),),
    alone="always",
)


def _of_integration(uplink: Shape) -> Shape:
    """Such an event has an object too, which is not the device's reading."""
    return Shape(uplink.title, marks={**uplink.marks, "integrationName": str}, items=())


def _state_changed(data: str, **marks: type) -> Shape:
    return replace(
        _HOME_ASSISTANT,
        marks={**marks, f"{data}.entity_id": str, "event_type": "state_changed"},
        items=paths(f"{data}.new_state"),
    )


# Those that a field at the top of a message gives away.
KNOWN = (
    _OPC_UA_DATA_SET,
    replace(_OPC_UA_DATA_SET, marks={"Payload": dict, "MessageType": "ua-"}),
    replace(_OPC_UA_DATA_SET, marks={"Payload": dict, "DataSetWriterName": str}),
    replace(_OPC_UA_DATA_SET, marks={"DataSetWriterId": object}, unless=opc_ua.is_no_keep_alive),
    replace(
        _OPC_UA_DATA_SET,
        marks={"MessageType": "ua-"},
        items=paths("Messages.Payload.*"),
        unless=opc_ua.lacks_headers,
    ),
    _COLLECTD,
    _COLLECTD_NOTICE,
    _PROMETHEUS_ADAPTER,
    _OTLP,
    _THINGS_STACK,
    _of_integration(_CHIRPSTACK),
    _CHIRPSTACK,
    _of_integration(_CHIRPSTACK_3),
    _CHIRPSTACK_3,
    _HOME_ASSISTANT,
    _state_changed("data", time_fired=object),
    _state_changed("event_data"),  # as its MQTT event stream has them
)


# Those that the release of checkpoint format 3 read as plain JSON.
KNOWN_SINCE_FORMAT_4 = (
    _SITEWISE,
    replace(
        _SITEWISE,
        marks={"entries": list, "entries.0.propertyValues": list},
        items=paths("entries.propertyValues"),
    ),
    replace(_SITEWISE, marks={"propertyValues": list}, items=paths("propertyValues")),
    Shape(
        "EdgeX",
        marks={"readings": list, "readings.0.resourceName": str, "deviceName": str},
        items=paths("readings"),
        name=("resourceName",),
        value=("value",),
        time=("origin",),
        source=(("deviceName",),),
        alone="always",
    ),
    Shape(
        "OPC Publisher",
        marks={"NodeId": str, "Value": dict},
        name=("NodeId",),
        value=("Value.Value",),
        time=("Value.SourceTimestamp", "Timestamp"),
        quality=("Value.StatusCode.Code", "Value.StatusCode.Symbol", "Value.StatusCode", "Status"),
        source=((), ("ApplicationUri", "EndpointUrl")),
        alone="always",
    ),
    *(
        Shape("EMQX", marks={"clientid": str, "event": f"{of}."}, items=())
        for of in ("client", "session")
    ),
    Shape("Shelly", marks={"method": "NotifyEvent", "params.events": list}, items=()),
)


def may_be_item_path(channel: str) -> bool:
    """Whether plain JSON could have given this name to a value that a shape calls otherwise."""
    return "." in channel or channel in (*NAMED_LIST.value, "state")
