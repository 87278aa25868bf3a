"""Building blocks for each feature's `settings` module."""

import re
from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from fnmatch import translate
from typing import Annotated, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, SecretStr
from pydantic_settings import NoDecode

# What may hold an alarm back.
Filter = Literal[
    "kinds",
    "min_change",
    "min_size",
    "min_duration_s",
    "learn_only",
    "max_alarm_age_s",
    "max_severity",
    "bounds",
    "dismissed",
]


class SettingsGroup(BaseModel):
    """Each field becomes a flag, an OKAFF_ variable and a TOML key; its docstring is the help."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", use_attribute_docstrings=True, allow_inf_nan=False
    )


def split_commas(value: object) -> object:
    names = value.split(",") if isinstance(value, str) else value
    if isinstance(names, list):
        return [name.strip() if isinstance(name, str) else name for name in names if name != ""]
    return names


NameList = Annotated[tuple[str, ...], NoDecode, BeforeValidator(split_commas)]


def _fit_for_a_header(token: SecretStr) -> SecretStr:
    # A secret that was made from a file often ends in a line break.
    text = token.get_secret_value().strip()
    if not re.fullmatch(r"[!-~]{1,8192}", text):
        raise ValueError("use 1 to 8,192 ASCII letters, digits and marks, with no spaces")
    return SecretStr(text)


BearerToken = Annotated[SecretStr, AfterValidator(_fit_for_a_header)]


def suggestion(name: str, known: Iterable[str]) -> str:
    """For example " (did you mean arl?)", or nothing if no name is near."""
    by_lower_case = {other.lower(): other for other in known}
    near = get_close_matches(name.lower(), by_lower_case, n=1)
    return f" (did you mean {by_lower_case[near[0]]}?)" if near else ""


PLACEHOLDER = re.compile(r"\{([^{}]*)\}")
_PART = re.compile(r"(\{[^{}]*\}|\*)")


def template_regex(template: str) -> str:
    """For ids such as `{site}/inverter/*`. Raises ValueError if two parts touch.

    Each part ends where the text after it first appears, so no id can make the match slow.
    """
    start, *rest = _PART.split(template)
    regex = re.escape(start) + ("" if rest else r"\Z")
    for position in range(0, len(rest), 2):
        part, after = rest[position : position + 2]
        name = "" if part == "*" else f"?P<{part[1:-1]}>"
        end = r"\Z" if position + 2 == len(rest) else ""
        if not after and not end:
            raise ValueError(f"{template!r} needs some text, such as a slash, after {part}")
        regex += f"(?>({name}.*?){re.escape(after)}{end})"
    return regex


class Patterns:
    """Wildcard patterns in order. Each also matches its own text, brackets and all."""

    def __init__(self, patterns: Sequence[str]) -> None:
        groups = (f"({re.escape(pattern)}\\Z|{translate(pattern)})" for pattern in patterns)
        self._match = re.compile("|".join(groups) or "(?!)").match

    def first(self, text: str) -> int:
        """The number of the first pattern that matches, from 1; 0 if none does."""
        found = self._match(text)
        return found.lastindex or 0 if found else 0
