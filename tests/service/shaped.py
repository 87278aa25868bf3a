"""A key for each shape of message, and the checkpoint that the first release made of them.

Never make `shapes` again: it is of use only because that release wrote it.
"""

import json
import random

START_S = 1_700_000_000
SAVED_AFTER, STEP_AT = 300, 400  # ticks
SETTINGS = {"features": 8}


def listed(names, x, **more):
    return [{"name": name, "value": x * (1 + 99 * (name == "rpm")), **more} for name in names]


def prometheus(name, x, at):
    return {"labels": {"__name__": name, "job": "j"}, "timestamp": at, "value": str(x)}


def otlp(x):
    metric = {"name": "load", "gauge": {"dataPoints": [{"asDouble": x}]}}
    return {"resourceMetrics": [{"scopeMetrics": [{"metrics": [metric]}]}]}


def one_series(x, at):
    """By key, the message and the channel in which the first release watched `x`."""
    collectd = {"host": "h", "plugin": "load", "type": "gauge", "dsnames": ["value"], "time": at}
    data_set = {"DataSetWriterId": "2", "Timestamp": at, "Payload": {"Oil": {"Value": x}}}
    device = {"device_id": "d", "application_ids": {"application_id": "a"}}
    return {
        "prometheus": (prometheus("load", x, at), "value"),
        "home": ({"entity_id": "sensor.f", "state": str(x), "last_updated": "never"}, "state"),
        "collectd": ([collectd | {"values": [x]}], "values.0"),
        "opc": ({"MessageType": "ua-data", "Messages": [data_set]}, "Messages.0.Payload.Oil.Value"),
        "0a01": (
            {"deviceInfo": {"tenantId": "t", "devEui": "0a01"}, "object": {"air": {"t": x}}},
            "object.air.t",
        ),
        "chirpstack 3": ({"applicationID": "a", "devEUI": "b", "object": {"t": x}}, "object.t"),
        "things": (
            {"end_device_ids": device, "uplink_message": {"decoded_payload": {"t": x}}},
            "uplink_message.decoded_payload.t",
        ),
        "otlp": (otlp(x), "resourceMetrics.0.scopeMetrics.0.metrics.0.gauge.dataPoints.0.asDouble"),
        "senml": ([{"n": "t", "v": x}], "v"),
        "metric": ({"ts": at, "metric": "t", "value": x}, "value"),
        "list": ({"ts": at, "m": listed(["t", "rpm"], x)}, "m.0.value"),
        "dated list": ({"m": listed(["t", "rpm"], x, ts=at)}, "m.0.value"),
        "bare list": (listed(["t", "rpm"], x), "values.0.value"),
    }


def mixtures(x, at, tick):
    names = ["t", "rpm"] if tick % 2 else ["rpm", "t"]
    first = listed(names, x)[0]
    return {
        "mixed list": {"ts": at, "m": listed(names, x)},
        "mixed metrics": {"ts": at, "metric": first["name"], "value": first["value"]},
        "mixed prometheus": prometheus(first["name"], first["value"], at),
    }


def records(ticks):
    """Every series rises by 20σ at `STEP_AT`."""
    chance, found = random.Random(0), []
    for tick in range(ticks):
        x, at = round(20 + chance.gauss() + 20 * (tick >= STEP_AT), 2), START_S + 10 * tick
        messages = {key: message for key, (message, _) in one_series(x, at).items()}
        for key, message in (messages | mixtures(x, at, tick)).items():
            found.append((len(found), at * 1_000, key.encode(), json.dumps(message).encode()))
    return found
