"""Turn one message into readings, or into a reject with a cause. No I/O and no memory."""

from okaff_service.ingest.decoder import Decoder
from okaff_service.ingest.readings import (
    Cause,
    DecoderUnavailable,
    Reading,
    Rejected,
    Schema,
    SchemaSource,
)
from okaff_service.ingest.settings import ChannelChoice, DecodingSettings, RegistrySettings

__all__ = [
    "Cause",
    "ChannelChoice",
    "Decoder",
    "DecoderUnavailable",
    "DecodingSettings",
    "Reading",
    "RegistrySettings",
    "Rejected",
    "Schema",
    "SchemaSource",
]
