"""Keys whose present names are hard to tell, and the checkpoint that bede6b2 made of them.

Never make `plain-fleet` again: it is of use only because that release wrote it.
"""

import json
import random

START_S = 1_700_000_000
SAVED_AFTER, STEP_AT = 600, 640  # ticks
SETTINGS = {"features": 8, "streams": [{"match": "split", "split_channels": True}]}


def messages(tick, x, y):
    items = [{"name": "z", "value": x, "q": 0}, {"name": "a", "value": y, "q": 0}]
    device = {"device_id": "d", "application_ids": {"application_id": "app"}}
    uplink = {"decoded_payload": {"x": x} if tick % 2 else {"y": y}}
    return {
        "plain": {"x": x, "y": y},
        "metric": {"metric": "x", "value": x, "y": y},
        "debezium": {"op": "c", "after": {"metric": "x", "value": x}},
        "list": {"m": items},
        "split": {"m": items},
        "in turns": {"end_device_ids": device, "uplink_message": uplink},
        "shared": {"y": y} if tick % 2 else {"metric": "x", "value": x},
    }


def records(ticks):
    """`x` rises by 20σ at `STEP_AT`. In the first message after the save, every number is 0."""
    chance, found = random.Random(0), []
    for tick in range(ticks):
        x, y = chance.gauss() + 20 * (tick >= STEP_AT), 100 * chance.gauss()
        x, y = (0, 0) if tick == SAVED_AFTER else (round(x, 2), round(y, 2))
        for key, message in messages(tick, x, y).items():
            sent_ms = (START_S + 10 * tick) * 1_000
            found.append((len(found), sent_ms, key.encode(), json.dumps(message).encode()))
    return found
