"""Write a file's readings as plain JSON messages, which a worker can read with no settings."""

from typing import Any

from pydantic_core import to_json

from okaff_service.ingest import Reading
from okaff_service.ingest.ambiguous import BOOLEANS, Repeated, State, of_repeated
from okaff_service.ingest.times import to_datetime


class Restater:
    """Messages are keyed by stream, and hold only the chosen channels."""

    def __init__(self, time_field: str | None) -> None:
        # A worker that shares our settings looks for `time_field`, and any other for ts.
        self._time_names = "ts", time_field or "ts"
        self._repeated_ms: dict[str, float] = {}

    def message(self, reading: Reading) -> tuple[bytes, bytes]:
        stream, time_ms, names, values = reading
        if type(time_ms) is Repeated:
            previous_ms = self._repeated_ms.get(stream)
            time_ms = self._repeated_ms[stream] = of_repeated(time_ms, previous_ms, None)
        fields: dict[str, Any] = dict.fromkeys(self._time_names, to_datetime(time_ms))
        return stream.encode(), to_json(fields | dict(zip(names, map(_plain, values), strict=True)))


def _plain(value: float) -> float | bool | str:
    if type(value) is not State or value.is_number:
        return float(value)
    return bool(value) if value.name in BOOLEANS else value.name
