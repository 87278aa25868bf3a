"""Keys whose messages d6554d2 misread, and the checkpoint that it made of them.

Never make `bridged-fleet` again: it is of use only because that release wrote it.
"""

import json
import random

START_S = 1_700_000_000
SAVED_AFTER, STEP_AT = 400, 560  # ticks
SETTINGS = {"features": 8, "publish_silence": True}


def sparkplug(tick, at, metrics):
    own = [metric | {"timestamp": at * 1_000, "dataType": "Float"} for metric in metrics]
    return {"timestamp": at * 1_000, "seq": tick % 256, "metrics": own}


def otlp(at, total):
    points = [{"asDouble": total, "timeUnixNano": f"{at}000000000"}]
    data = {"aggregationTemporality": 2, "isMonotonic": True, "dataPoints": points}
    return {"resourceMetrics": [{"scopeMetrics": [{"metrics": [{"name": "water", "sum": data}]}]}]}


def messages(tick, x, y):
    at, turn = START_S + 10 * tick, (-1) ** tick
    emqx = {"qos": 0, "publish_received_at": at * 1_000, "timestamp": at * 1_000}
    value = {"timestamp": {"timeInSeconds": at, "offsetInNanos": 0}, "value": {"doubleValue": x}}
    aliased = [{"alias": 1, "value": x}, {"alias": 2, "value": y}][::turn]
    named = [{"name": "x", "value": x}]
    energy = {"by_minute": [y, y, y], "minute_ts": at}
    found = {
        "text": emqx | {"topic": "t/text", "payload": json.dumps({"x": x})},
        "object": emqx | {"topic": "t/object", "payload": {"x": x}},
        "sitewise": {
            "type": "PropertyValueUpdate",
            "payload": {"assetId": "a", "propertyId": "x", "values": [value]},
        },
        "aliased": sparkplug(tick, at, aliased),
        "named": sparkplug(tick, at, named),
        "spBv1.0/g/DDATA/n/d": sparkplug(tick, at, named),
        "spBv1.0/g/NDATA/m": sparkplug(tick, at, aliased),
        "zigbee": {"x": x, "last_seen": at * 1_000, "update": {"latest_version": 7}},
        "shelly": {"params": {"ts": at, "x": x, "aenergy": energy}},
        "labelled": {"m": [{"phase": "a", "value": x}, {"phase": "b", "value": y}]},
        "unlabelled": {"m": [{"value": x}, {"value": y}]},
        "partly": {"x": x, "m": [{"value": y}, {"value": y}]},
        "otlp": otlp(at, 2.5 * tick + 2.5 * max(tick - STEP_AT - 200, 0)),
    }
    if tick < SAVED_AFTER and not tick % 20:
        found["spBv1.0/g/DBIRTH/n/d"] = sparkplug(tick, at, named)
    return found


def records(ticks):
    """`x` rises by 20σ at `STEP_AT`. In the first message after the save, it equals the qos."""
    chance, found = random.Random(0), []
    for tick in range(ticks):
        x, y = round(chance.gauss() + 20 * (tick >= STEP_AT), 2), round(chance.gauss(500), 2)
        for key, message in messages(tick, 0 if tick == SAVED_AFTER else x, y).items():
            sent_ms = (START_S + 10 * tick) * 1_000
            found.append((len(found), sent_ms, key.encode(), json.dumps(message).encode()))
    return found
