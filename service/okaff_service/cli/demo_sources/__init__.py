"""Sources of readings for `okaff demo` and `okaff simulate`: a simulated plant, or a file."""

from typing import Protocol

KeyAndValue = tuple[bytes | None, bytes | None]


class Feed(Protocol):
    @property
    def finished(self) -> bool: ...

    def take(self, now_s: float) -> list[KeyAndValue]:
        """The next messages that are due: few enough for the embedded broker to hold."""
        ...
