"""Tell from a file's first rows whether they have times, and which way those run.

A file whose newest row is first is read from its end, or a rise would be reported as a fall.
"""

import marshal
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import chain, count, islice
from tempfile import TemporaryFile
from typing import Any, TypeVar

from okaff_service.ingest import Decoder, DecodingSettings
from okaff_service.ingest.files.options import Message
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
_ROWS_A_PIECE = 50
"""Rows wait on disk in pieces of this many, and one piece at a time is in memory."""

Item = TypeVar("Item", bound=tuple[Any, ...])


def oldest_first(
    messages: Iterator[Message], settings: DecodingSettings, say: Callable[[str], None]
) -> Iterator[Record]:
    """The offset is the line number, and the timestamp counts one second a row from 1970."""
    opening, steps = _first_steps(messages, settings)
    messages = chain(opening, messages)
    # A single step backward may be a clock that was put right.
    backward = steps["backward"]
    if backward >= max(_LEAST_BACKWARD * (backward + steps["forward"]), 2):
        say("The newest row is first, so the rows are read from the last.")
        messages = spooled(messages, step=-1)
    return (
        (line, at_ms, key, value) for at_ms, (line, key, value) in zip(count(0, 1_000), messages)
    )


def look_for_times(
    records: Iterator[Record], settings: DecodingSettings
) -> tuple[bool, Iterator[Record]]:
    """Whether any of the first rows has a time of its own; and all the records, from the start."""
    opening, steps = _first_steps(records, settings)
    return bool(steps), chain(opening, records)


def _first_steps(
    rows: Iterator[Item], settings: DecodingSettings
) -> tuple[list[Item], Counter[str]]:
    """The rows that it has taken, and how many of their times go forward, backward or neither."""
    decoder, opening, size_bytes = Decoder(settings), [], 0
    steps: Counter[str] = Counter()
    latest_ms: dict[str, float] = {}
    for row in rows:
        opening.append(row)
        readings, _ = decoder.examine(row[-2], row[-1])
        # A message's own readings stay in their order, so it counts once for each stream.
        for stream, time_ms in {r[0]: r[1] for r in readings if r[1] != NO_OWN_TIME_MS}.items():
            step_ms = time_ms - latest_ms.get(stream, time_ms)
            steps["forward" if step_ms > 0 else "backward" if step_ms else "neither"] += 1
            latest_ms[stream] = time_ms
        size_bytes += len(row[-1] or b"")
        is_untimed = not steps and len(opening) >= _ROWS_TO_FIND_A_TIME
        is_judged = steps["forward"] + steps["backward"] >= _STEPS_TO_JUDGE
        if is_judged or is_untimed or size_bytes >= _MOST_BYTES:
            break
    return opening, steps


def spooled(rows: Iterator[Item], step: int = 1) -> Iterator[Item]:
    """Take all the rows at once, and give them back from disk. A `step` of -1 reverses them."""

    def replay() -> Iterator[list[Item]]:
        with TemporaryFile() as spool:
            starts = []
            while piece := list(islice(rows, _ROWS_A_PIECE)):
                starts.append(spool.tell())
                marshal.dump(piece, spool)
            for start in starts[::step]:
                spool.seek(start)
                yield marshal.load(spool)[::step]

    pieces = replay()
    return chain(next(pieces, []), chain.from_iterable(pieces))
