"""The data model that Influx line protocol and Telegraf's JSON share."""

import re
from typing import Any, NamedTuple

_SEPARATORS = re.compile(r"[,=]")


class Point(NamedTuple):
    measurement: str
    tags: dict[str, str]
    fields: dict[str, Any]
    time_ms: float | None

    def stream(self) -> str:
        """Such as `pump,id=p1,site=north`: the same in either format and any order of tags."""
        tags = (f"{_escaped(name)}={_escaped(tag)}" for name, tag in sorted(self.tags.items()))
        return ",".join((_escaped(self.measurement), *tags))


def _escaped(text: str) -> str:
    return _SEPARATORS.sub(r"\\\g<0>", text)
