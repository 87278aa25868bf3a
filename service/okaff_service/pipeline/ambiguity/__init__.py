"""Settle, from a stream's past, what the decoder could not tell from one message."""

from okaff_service.pipeline.ambiguity.resolver import Past, Settler
from okaff_service.pipeline.ambiguity.states import StateNames

__all__ = ["Past", "Settler", "StateNames"]
