"""Memory for a checkpoint's copy of the state, made ready ahead of the copy.

The system hands out new memory a page at a time, on its first use. On a virtual machine that can
take far longer than the copy itself, and detection would stand still for all of it at once.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

_READY_A_TURN_BYTES = 4 << 20
_ALIGNMENT_BYTES = 64


class CopySpace:
    def __init__(self) -> None:
        self._memory = np.empty(0, np.uint8)
        self._ready_bytes = self._used_bytes = 0

    def prepare(self, size_bytes: int) -> bool:
        """Ready a little more. True once all is. Earlier copies must no longer be in use."""
        size_bytes = max(size_bytes, self._used_bytes)
        if size_bytes > len(self._memory):
            # The room to grow costs nothing until it is made ready.
            self._memory, self._ready_bytes = np.empty(size_bytes * 5 // 4, np.uint8), 0
        if self._ready_bytes < size_bytes:
            end = min(self._ready_bytes + _READY_A_TURN_BYTES, size_bytes)
            self._memory[self._ready_bytes : end] = 0
            self._ready_bytes = end
        self._used_bytes = 0
        return self._ready_bytes >= size_bytes

    def copy(self, array: NDArray[Any]) -> NDArray[Any]:
        """What does not fit gets new memory, and the next `prepare` makes room for it."""
        start = self._used_bytes
        self._used_bytes += -(-array.nbytes // _ALIGNMENT_BYTES) * _ALIGNMENT_BYTES
        if self._used_bytes > len(self._memory):
            return array.copy()
        copy = self._memory[start : start + array.nbytes].view(array.dtype).reshape(array.shape)
        copy[...] = array
        return copy
