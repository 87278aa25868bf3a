"""Describe the topics to other programs: JSON Schemas and AsyncAPI, made from the event models."""

import json
import sys
from importlib.metadata import version
from pathlib import Path
from typing import Any

from pydantic.json_schema import GenerateJsonSchema, models_json_schema

from okaff_service.events import (
    EVENT_TYPES,
    AlarmEvent,
    Event,
    RejectEvent,
    SilenceEvent,
    fixed_headers,
)
from okaff_service.runtime.kafka.settings import ClusterSettings

Document = dict[str, Any]

_SCHEMAS = "#/components/schemas/"
_READ_COMMITTED = "Read it with isolation.level=read_committed."


def files() -> dict[str, str]:
    """The text of each file of `contracts/`."""
    documents = {
        "asyncapi.json": _asyncapi(),
        "alarm.schema.json": _json_schema(AlarmEvent),
        "silence.schema.json": _json_schema(SilenceEvent),
        "reject.schema.json": _json_schema(RejectEvent),
    }
    return {
        name: json.dumps(document, indent=2, ensure_ascii=False) + "\n"
        for name, document in documents.items()
    }


def _json_schema(model: type[Event]) -> Document:
    schema = model.model_json_schema(mode="serialization")
    return {"$schema": GenerateJsonSchema.schema_dialect, **schema}


def _asyncapi() -> Document:
    defaults = ClusterSettings()
    _, schemas = models_json_schema(
        [(model, "serialization") for model in EVENT_TYPES],
        ref_template=_SCHEMAS + "{model}",
    )
    reading = {
        "summary": "One or more readings, in any format of docs/input.md. No schema is imposed.",
        "bindings": _key("The stream's id, unless a field of the value names it."),
        "examples": [{"payload": {"ts": 1_700_000_000, "temp": 21.5, "rpm": 1_450}}],
    }
    return {
        "asyncapi": "3.0.0",
        "info": {
            "title": "okaff",
            "version": version("okaff-service"),
            "description": "Reads sensors' readings, and says when their behaviour has changed.",
        },
        "servers": {"kafka": {"host": defaults.bootstrap_servers, "protocol": "kafka"}},
        "channels": {
            "readings": {
                "address": defaults.input_topic,
                "description": "Set by input_topic. Keep each stream on one partition.",
                "messages": {"reading": reading},
            },
            "alarms": {
                "address": defaults.topic_for(AlarmEvent.route),
                "description": f"Set by alarm_topic. {_READ_COMMITTED}",
                "messages": {
                    "alarm": _message(AlarmEvent, "The stream's id."),
                    "silence": _message(SilenceEvent, "The stream's id."),
                },
            },
            "rejects": {
                "address": defaults.topic_for(RejectEvent.route),
                "description": f"Set by reject_topic. {_READ_COMMITTED}",
                "messages": {"reject": _message(RejectEvent, "The event's id.")},
            },
        },
        "operations": {
            "receiveReadings": {"action": "receive", "channel": {"$ref": "#/channels/readings"}},
            "sendAlarms": {"action": "send", "channel": {"$ref": "#/channels/alarms"}},
            "sendRejects": {"action": "send", "channel": {"$ref": "#/channels/rejects"}},
        },
        "components": {"schemas": schemas["$defs"]},
    }


def _message(model: type[Event], key: str) -> Document:
    headers = {
        **{name: {"type": "string", "const": text} for name, text in fixed_headers(model).items()},
        "ce_id": {"type": "string", "description": "The event's id."},
        "ce_source": {"type": "string", "pattern": "^/okaff/", "description": "The input topic."},
    }
    return {
        "summary": model.__doc__,
        "contentType": "application/json",
        "headers": {"type": "object", "properties": headers, "required": list(headers)},
        "payload": {"$ref": _SCHEMAS + model.__name__},
        "bindings": _key(key),
    }


def _key(description: str) -> Document:
    return {"kafka": {"key": {"type": "string", "description": description}}}


if __name__ == "__main__":
    for file_name, contents in files().items():
        Path(sys.argv[1], file_name).write_text(contents, encoding="utf-8")
