"""Fit the process's memory management to a worker, whose batches are large and short-lived."""

import ctypes
import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from okaff_service.runtime.delivery.ports import BATCH_RECORDS, Clock

TRIM_EVERY_S = 5.0
"""The seconds between returns of freed memory. Each costs time, as does using that memory again."""


@contextmanager
def seldom_collecting() -> Iterator[None]:
    """Keep the garbage collector from searching each batch, which reference counting frees.

    By default it would soon search the whole heap as well, and stall for tens of milliseconds.
    """
    usual = gc.get_threshold()
    gc.freeze()
    gc.set_threshold(3 * BATCH_RECORDS)  # a record is two objects: a Kafka message and a tuple
    try:
        yield
    finally:
        gc.set_threshold(*usual)
        gc.unfreeze()


class Trimmer:
    """Gives freed memory back to the system. glibc would keep what a backlog has used."""

    def __init__(self, clock: Clock) -> None:
        library = ctypes.CDLL(None) if sys.platform == "linux" else None
        self._trim = getattr(library, "malloc_trim", None)
        self._clock = clock
        self._trimmed_at = clock()

    def trim_if_due(self) -> None:
        """Call it between batches, when most is free."""
        if self._trim is not None and self._clock() - self._trimmed_at >= TRIM_EVERY_S:
            self._trim(ctypes.c_size_t(0))
            self._trimmed_at = self._clock()
