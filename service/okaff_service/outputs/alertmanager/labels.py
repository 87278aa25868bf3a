"""Turn parts of a stream's id into labels."""

import re
from collections.abc import Iterable

from okaff_service.setting_types import template_regex

OWN_LABELS = (
    "alertname",
    "stream",
    "kind",
    "severity",
    "incident",
    "topic",
    "partition",
    "consumer_group",
)
"""The worker sets these on every alert, so no part of an id may take their names."""
_NAME = re.compile(r"(?!__)[a-zA-Z_][a-zA-Z0-9_]*")


class IdLabels:
    """The first form that fits an id names its parts. Raises ValueError for a malformed one."""

    def __init__(self, forms: Iterable[str]) -> None:
        self._patterns = [_compiled(form) for form in forms]

    def of(self, stream: str) -> dict[str, str]:
        for pattern in self._patterns:
            if found := pattern.match(stream):
                return {name: text for name, text in found.groupdict().items() if text}
        return {}


def _compiled(form: str) -> re.Pattern[str]:
    try:
        pattern = re.compile(form if form.startswith("^") else template_regex(form), re.DOTALL)
    except re.error as error:
        raise ValueError(f"{form!r} cannot be read: {error.msg}") from None
    if not pattern.groupindex:
        raise ValueError(f"{form!r} names no label; write it as {{site}}/{{gateway}}/*")
    for name in pattern.groupindex:
        if name in OWN_LABELS:
            raise ValueError(f"every alert has the label {name} already; choose another name")
        if not _NAME.fullmatch(name):
            raise ValueError(f"{name!r} is no label's name; use ASCII letters, digits and _")
    return pattern
