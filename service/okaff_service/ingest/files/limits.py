"""The limits that keep a small file from taking time, memory or disk out of all proportion."""

from okaff_service.ingest.files.options import Unreadable

LONGEST_LINE = 2**24
"""In characters. It bounds the memory that a file with no line breaks can take."""
MOST_EXPANSION = 500
"""Data may unpack to this many times its size. A wide table of zeros in xz reaches about 300."""
EXPANSION_FREE_BYTES = 2**23
"""Data that unpacks to no more than this is read, however small it was."""
MOST_COPIED_BYTES = 2**30
"""No more is copied to disk from a pipe or a compressed file, whose size is not known ahead."""


def check_expansion(what: str, packed_bytes: int, unpacked_bytes: int, advice: str) -> None:
    if unpacked_bytes > max(EXPANSION_FREE_BYTES, MOST_EXPANSION * packed_bytes):
        raise Unreadable(f"{what} unpacks to over {MOST_EXPANSION} times its size; {advice}")
