"""Load a library that only some files need."""

from importlib import import_module
from types import ModuleType

from okaff_service.ingest.files.options import Unreadable


def library(name: str, needed_for: str) -> ModuleType:
    try:
        return import_module(name)
    except ImportError:
        raise Unreadable(
            f"{needed_for} needs the files extra: pip install 'okaff-service[files]'"
        ) from None
