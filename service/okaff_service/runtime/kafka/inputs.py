"""Which topics are input: some by name, and others by pattern."""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Self

NAME = r"^[A-Za-z0-9._-]{1,249}$"
# No topic's name has a comma, so a pattern needs one only in a count such as {1,3}.
_COMMA = re.compile(r",(?!\d*\})")


@dataclass(frozen=True)
class Inputs:
    names: tuple[str, ...]
    patterns: tuple[re.Pattern[str], ...]
    outputs: Collection[str]

    @classmethod
    def parse(cls, text: str, outputs: Collection[str] = ()) -> Self:
        """Raises ValueError for what is neither a topic's name nor a pattern."""
        parts = list(dict.fromkeys(filter(None, map(str.strip, _COMMA.split(text)))))
        if not parts:
            raise ValueError("name at least one topic")
        names = tuple(_name(part) for part in parts if not part.startswith("^"))
        return cls(names, tuple(_pattern(part) for part in parts if part.startswith("^")), outputs)

    def matches(self, topic: str) -> bool:
        """Kafka and its tools begin the names of their own topics with an underscore."""
        if topic in self.outputs or topic.startswith("_"):
            return topic in self.names
        return topic in self.names or any(pattern.match(topic) for pattern in self.patterns)

    def among(self, existing: Iterable[str]) -> list[str]:
        """The named topics, whether or not they exist, and those that a pattern matches."""
        return sorted({*self.names, *filter(self.matches, existing)})


def _name(text: str) -> str:
    if not re.fullmatch(NAME, text):
        raise ValueError(
            f"{text!r} is no topic's name, which has up to 249 letters, digits, dots, hyphens and "
            "underscores. A pattern is a regular expression that starts with ^"
        )
    return text


def _pattern(text: str) -> re.Pattern[str]:
    try:
        return re.compile(text)
    except re.error as error:
        raise ValueError(f"{text!r} is no regular expression: {error}") from None
