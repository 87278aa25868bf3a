"""ChirpStack 3's Protobuf JSON, which sends the decoded object as text and the EUI in base64."""

from base64 import b64decode
from contextlib import suppress
from typing import Any

from okaff_service.ingest.formats.json_text import parse_json

_EUI_IN_BASE64 = 12
"""An EUI's eight bytes take so many characters in base64, and 16 in hexadecimal."""


def resolve(event: dict[str, Any]) -> dict[str, Any]:
    """As its older JSON has them."""
    event = dict(event)
    if type(text := event.get("objectJSON")) is str and text:
        event["object"] = parse_json(text.encode())
    if len(event["devEUI"]) == _EUI_IN_BASE64:
        with suppress(ValueError):
            event["devEUI"] = b64decode(event["devEUI"], validate=True).hex()
    return event
