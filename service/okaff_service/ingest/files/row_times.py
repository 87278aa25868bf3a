"""Tell from a file's first rows whether they have times, and which way those run.

A file whose newest row is first is read from its end, or a rise would be reported as a fall.
"""

import marshal
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import chain, islice
from tempfile import TemporaryFile

from okaff_service.ingest import Decoder, DecodingSettings, Rejected
from okaff_service.ingest.files.tables.table import Message
from okaff_service.ingest.times import NO_OWN_TIME_MS
from okaff_service.records import Record

_STEPS_TO_JUDGE = 20
"""The order is judged by this many steps, each from one of a stream's times to its next."""
_LEAST_BACKWARD = 0.9
"""At least this share of the steps must go backward, since any file may have a few late rows."""
_MOST_BYTES = 2**22
"""The first rows are held in memory up to this size. A table of many streams needs thousands."""
_ROWS_TO_FIND_A_TIME = 200
"""If this many rows have no time of their own, the rest are taken to have none."""
_ROWS_A_PIECE = 200
"""Rows to be reversed wait on disk in pieces of this many, and one piece at a time is in memory."""


def oldest_first(
    messages: Iterator[Message], settings: DecodingSettings, say: Callable[[str], None]
) -> Iterator[Message]:
    opening, steps = _first_steps(messages, settings)
    # A single step backward may be a clock that was put right.
    if steps["backward"] < max(_LEAST_BACKWARD * steps.total(), 2):
        return chain(opening, messages)
    say("The newest row is first, so the rows are read from the last.")
    return _reversed(chain(opening, messages))


def _first_steps(
    messages: Iterator[Message], settings: DecodingSettings
) -> tuple[list[Message], Counter[str]]:
    """The rows that it has taken, and how many of their steps go each way."""
    decoder, opening, size_bytes = Decoder(settings), [], 0
    steps: Counter[str] = Counter()
    latest_ms: dict[str, float] = {}
    for message in messages:
        opening.append(message)
        _, key, value = message
        with suppress(Rejected):
            # A message's own readings stay in their order, so it counts once for each stream.
            times_ms = {r[0]: r[1] for r in decoder.decode(key, value, NO_OWN_TIME_MS)}
            for stream, time_ms in times_ms.items():
                if time_ms == NO_OWN_TIME_MS:
                    continue
                if time_ms != (before_ms := latest_ms.get(stream, time_ms)):
                    steps["backward" if time_ms < before_ms else "forward"] += 1
                latest_ms[stream] = time_ms
        size_bytes += len(value)
        is_untimed = not latest_ms and len(opening) >= _ROWS_TO_FIND_A_TIME
        if steps.total() >= _STEPS_TO_JUDGE or is_untimed or size_bytes >= _MOST_BYTES:
            break
    return opening, steps


def _reversed(messages: Iterator[Message]) -> Iterator[Message]:
    with TemporaryFile() as spool:
        starts = []
        while piece := list(islice(messages, _ROWS_A_PIECE)):
            starts.append(spool.tell())
            marshal.dump(piece, spool)
        for start in reversed(starts):
            spool.seek(start)
            yield from reversed(marshal.load(spool))


def look_for_times(
    records: Iterator[Record], settings: DecodingSettings
) -> tuple[bool, Iterator[Record]]:
    """Whether any of the first rows has a time of its own; and all the records, from the start."""
    decoder, opening, size_bytes, timed = Decoder(settings), [], 0, False
    for record in islice(records, _ROWS_TO_FIND_A_TIME):
        opening.append(record)
        _, _, key, value = record
        with suppress(Rejected):
            readings = decoder.decode(key, value, NO_OWN_TIME_MS)
            timed = any(time_ms != NO_OWN_TIME_MS for _, time_ms, _, _ in readings)
        size_bytes += len(value or b"")
        if timed or size_bytes >= _MOST_BYTES:
            break
    return timed, chain(opening, records)
