"""Tell a file whose rows have times from one whose rows are only numbered."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, islice

from okaff_service.ingest import Decoder, DecodingSettings, Rejected
from okaff_service.ingest.times import NO_OWN_TIME_MS
from okaff_service.records import Record

_MOST_ROWS = 200
_MOST_BYTES = 2**22


def look_for_times(
    records: Iterator[Record], settings: DecodingSettings
) -> tuple[bool, Iterator[Record]]:
    """Whether any of the first rows has a time of its own; and all the records, from the start."""
    decoder, opening, size_bytes, timed = Decoder(settings), [], 0, False
    for record in islice(records, _MOST_ROWS):
        opening.append(record)
        _, _, key, value = record
        with suppress(Rejected):
            readings = decoder.decode(key, value, NO_OWN_TIME_MS)
            timed = any(time_ms != NO_OWN_TIME_MS for _, time_ms, _, _ in readings)
        size_bytes += len(value or b"")
        if timed or size_bytes >= _MOST_BYTES:
            break
    return timed, chain(opening, records)
