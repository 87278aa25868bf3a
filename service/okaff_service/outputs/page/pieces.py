"""The detector's latest pieces of work, as it was given them.

In a backlog one piece may hold more of a stream's readings than the detector or a track keeps,
and an alarm's lead-up may be anywhere among them.
"""

from collections import defaultdict, deque
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from okaff_core.arrays import Floats

_MOST_BYTES = 8 << 20
# With the index of its rows, which is made when an alarm needs it.
_BYTES_AN_ID = 200
_BYTES_A_PIECE = 1_000
# A piece with fewer of a stream's readings leaves enough of the earlier ones in the detector.
_FEW_READINGS = 16


@dataclass
class _Piece:
    source: object
    streams: list[str]
    times_ms: Floats
    values: Floats

    @property
    def size_bytes(self) -> int:
        return _BYTES_A_PIECE + self.values.nbytes + _BYTES_AN_ID * len(self.streams)

    @cached_property
    def rows(self) -> dict[str, list[int]]:
        rows = defaultdict(list)
        for row, stream in enumerate(self.streams):
            rows[stream].append(row)
        return dict(rows)


class Pieces:
    """A `source` stands for a partition, for as long as none of its pieces is missed."""

    def __init__(self) -> None:
        self._pieces: deque[_Piece] = deque()
        self._size_bytes = 0

    def add(self, source: object, streams: list[str], times_ms: Floats, values: Floats) -> None:
        self._pieces.append(_Piece(source, streams, times_ms, values))
        self._size_bytes += self._pieces[-1].size_bytes
        while self._size_bytes > _MOST_BYTES and len(self._pieces) > 1:
            self._size_bytes -= self._pieces.popleft().size_bytes

    def readings(self, source: object, stream: str, channels: int, enough: int) -> Floats:
        """The latest of a stream in the newest piece, (n, 1 + channels); none if it had few there.

        They are all of that piece's, and `enough` before those where they are to be had.
        """
        found: list[Floats] = []
        for piece in reversed(self._pieces):
            rows = piece.rows.get(stream, []) if piece.source is source else []
            if not found and len(rows) <= _FEW_READINGS:
                break
            if rows:
                if (found and enough <= 0) or piece.values.shape[1] != channels:
                    break
                enough -= len(rows) if found else 0
                found.append(np.column_stack([piece.times_ms[rows], piece.values[rows]]))
        return np.concatenate([np.empty((0, 1 + channels)), *reversed(found)])
