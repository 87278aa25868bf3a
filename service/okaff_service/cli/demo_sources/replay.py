"""Feed a file's rows as fast as the worker takes them."""

from itertools import chain

from okaff_service.cli.demo_sources import KeyAndValue
from okaff_service.errors import UsageError
from okaff_service.ingest import DecodingSettings
from okaff_service.ingest.files import FileReader
from okaff_service.ingest.files.row_times import look_for_times

_BYTES_AT_ONCE = 50_000
"""Rows are sent this many bytes at a time, since the embedded broker drops old records."""


class FileReplay:
    def __init__(self, file: FileReader, settings: DecodingSettings | None = None) -> None:
        self.timed, records = look_for_times(file.records(), settings or DecodingSettings())
        # Read now, so that a bad file is reported before anything starts.
        first = next(records, None)
        if first is None:
            raise UsageError(f"{file.name} has no rows")
        self._records = chain([first], records)
        self.finished = False

    def take(self, now_s: float) -> list[KeyAndValue]:
        messages: list[KeyAndValue] = []
        size_bytes = 0
        for _, _, key, value in self._records:
            messages.append((key, value))
            size_bytes += len(value or b"")
            if size_bytes >= _BYTES_AT_ONCE:
                return messages
        self.finished = True
        return messages
