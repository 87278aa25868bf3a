"""The hash of a config that is stored with each committed offset.

A worker that finds another hash there, and no checkpoint, must count a gap. So a new release must
give unchanged settings their old hash: a setting that came later counts only once it is set.
"""

import json
from hashlib import sha256
from typing import Any

from okaff_service.pipeline.settings import StreamSettings

Data = dict[str, Any]

# What the first release to have each part hashed of it, set or not. Never add to these.
_DETECTOR = "rule arl limit burn_in features seed step_size threshold_rate restart"
_FIRST_SETTINGS = {
    "config": "detector decoding watching uses_registry",
    "detector": _DETECTOR,
    "decoding": "message_format id_field time_field date_order include exclude split_channels "
    "max_message_bytes max_channels",
    "watching": "kinds min_change max_partition_channels evict_after_s streams",
    "streams": f"{_DETECTOR} match include exclude split_channels kinds min_change",
    "maintenance": "match start end",
}


def fingerprint(config: Data, defaults: Data) -> str:
    """Both are as `PipelineConfig.to_dict` gives them."""
    hashed = _counted("config", config, defaults)
    for part in ("detector", "decoding", "watching"):
        hashed[part] = _counted(part, config[part], defaults[part])
    unset = StreamSettings(match="").model_dump(mode="json")
    tables = config["watching"]["streams"]
    hashed["watching"]["streams"] = [_counted("streams", table, unset) for table in tables]
    if windows := config["watching"]["maintenance"]:
        hashed["watching"]["maintenance"] = [_counted("maintenance", own, {}) for own in windows]
    if not config["watching"]["publish_silence"]:  # it then changes only what is shown
        for table in (hashed["watching"], *hashed["watching"]["streams"]):
            table.pop("silent_after_s", None)
    return sha256(json.dumps(hashed, sort_keys=True).encode()).hexdigest()[:16]


def _counted(part: str, given: Data, defaults: Data) -> Data:
    first = _FIRST_SETTINGS[part].split()
    return {n: value for n, value in given.items() if n in first or value != defaults.get(n)}
