"""Make flags from groups of settings, and settings from the flags."""

import io
import os
import re
from argparse import SUPPRESS, ArgumentParser, ArgumentTypeError, BooleanOptionalAction, Namespace
from collections.abc import Callable, Collection
from contextlib import suppress
from math import inf
from pathlib import Path
from typing import Any, Literal, cast, get_args, get_origin

from pydantic.fields import FieldInfo

from okaff_service.ingest import DecodingSettings
from okaff_service.ingest.files import FileOptions, FileReader
from okaff_service.ingest.files.options import DECIMAL_MARKS
from okaff_service.ingest.files.reader import uncompressed_name
from okaff_service.setting_types import SettingsGroup
from okaff_service.settings import Settings, load_settings

_SHORT_FLAGS = {
    "bootstrap_servers": ["-b"],
    "kafka": ["-X"],
    "http_port": ["--port"],
    "id_field": ["--key"],
}
_TOML_ONLY = ("streams", "maintenance", "bounds", "groups")
_TOPICS = re.compile(r"\^.*|[\w.,-]+", re.ASCII)
_FILE_ENDINGS = (".csv", ".tsv", ".txt", ".dat", ".jsonl", ".ndjson", ".lp", ".parquet", ".xlsx")


def add_settings(
    parser: ArgumentParser,
    *groups: type[SettingsGroup],
    only: Collection[str] = (),
    without: Collection[str] = (),
) -> None:
    """A flag for each setting of these groups, or else of every group, in a section for each."""
    wanted = set(only or Settings.model_fields) - {*without, *_TOML_ONLY}
    parser.epilog = "A setting such as --id-field can also be OKAFF_ID_FIELD, or id_field in TOML."
    parser.add_argument(
        "--config",
        type=Path,
        metavar="FILE",
        default=os.environ.get("OKAFF_CONFIG") or None,
        help="TOML file of settings.",
    )
    for group in groups or cast(tuple[type[SettingsGroup], ...], Settings.__bases__):
        section = parser.add_argument_group(group.__doc__)
        for name, field in group.model_fields.items():
            if name in wanted:
                flags = [*_SHORT_FLAGS.get(name, []), "--" + name.replace("_", "-")]
                section.add_argument(
                    *flags,
                    dest=name,
                    default=SUPPRESS,
                    help=_help(field),
                    **_argument_options(name, field),
                )


def settings_from(arguments: Namespace, **fixed: Any) -> Settings:
    given = {name: v for name, v in vars(arguments).items() if name in Settings.model_fields}
    given["kafka"] = dict(given.get("kafka", []))
    return load_settings(given | fixed, arguments.config)


def topic_settings_from(arguments: Namespace, **fixed: Any) -> Settings:
    """For a command that works on one input topic. Flags come before its `[[topics]]` table."""
    settings = settings_from(arguments, **fixed)
    name = settings.only_input()
    own = settings.for_topic(name, keep={*vars(arguments), *fixed})
    return own.model_copy(update={"input_topic": name})


def add_duration_flag(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--duration", type=seconds, default=inf, metavar="S", help="Stop after S seconds."
    )


def add_file_flags(parser: ArgumentParser) -> None:
    section = parser.add_argument_group("Files", "Needed only where a file is ambiguous.")
    section.add_argument("--delimiter", type=_delimiter, metavar="CHAR", help="Such as ';' or tab.")
    section.add_argument("--decimal", choices=DECIMAL_MARKS, help="The decimal mark.")
    section.add_argument("--encoding", type=_encoding, metavar="NAME", help="Such as cp1251.")
    section.add_argument(
        "--header-row", type=_line, metavar="N", help="The line of column names; 0 for none."
    )
    section.add_argument("--sheet", metavar="NAME", help="Which sheet of a workbook to read.")


def names_a_file(source: str | None) -> bool:
    """Whether FILE_OR_TOPIC is a file. One that is missing is told by its ending."""
    if source is None:
        return False
    has_ending = uncompressed_name(source).suffix.lower() in _FILE_ENDINGS
    if source == "-" or has_ending or not _TOPICS.fullmatch(source):
        return True
    # A folder that merely has a topic's name holds no Parquet.
    path = Path(source)
    return any(path.glob("**/*.parq*")) if path.is_dir() else path.exists()


def file_settings_from(arguments: Namespace, **fixed: Any) -> Settings:
    return settings_from(arguments, **fixed).for_files()


def file_reader(
    arguments: Namespace, settings: DecodingSettings, say: Callable[[str], None]
) -> FileReader:
    decimal = DECIMAL_MARKS.get(arguments.decimal)
    options = FileOptions(
        arguments.delimiter, decimal, arguments.encoding, arguments.header_row, arguments.sheet
    )
    return FileReader(arguments.file, settings, options, say)


def seconds(text: str) -> float:
    with suppress(ValueError):
        if float(text) > 0:
            return float(text)
    raise ArgumentTypeError(f"{text!r} is not a positive number of seconds")


def _line(text: str) -> int:
    if not text.isdecimal():
        raise ArgumentTypeError("give a line's number, counted from 1, or 0 for no header")
    return int(text)


def _delimiter(text: str) -> str:
    mark = {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)
    if len(mark) != 1 or mark in '"\r\n':
        raise ArgumentTypeError("give one character, or tab or space")
    return mark


def _encoding(name: str) -> str:
    try:
        io.TextIOWrapper(io.BytesIO(), name)
    except LookupError:
        raise ArgumentTypeError(f"there is no text encoding {name!r}") from None
    return name


def _argument_options(name: str, field: FieldInfo) -> dict[str, Any]:
    if name == "kafka":
        return {"action": "append", "type": _property, "metavar": "NAME=VALUE"}
    if name == "input_topic":
        return {"action": "append", "metavar": "TOPICS"}
    if field.annotation in (bool, bool | None):
        return {"action": BooleanOptionalAction}
    for option in (field.annotation, *get_args(field.annotation)):
        if get_origin(option) is Literal:
            return {"choices": get_args(option)}
    if get_origin(field.annotation) is tuple:
        return {"action": "extend", "type": lambda text: text.split(","), "metavar": "NAMES"}
    if field.annotation in (int, int | None):
        return {"metavar": "N"}
    return {"metavar": name.rpartition("_")[2].upper()}


def _help(field: FieldInfo) -> str:
    has_default = field.default_factory is None and field.default not in (None, ())
    text = f"{field.description} Default: {field.default}." if has_default else field.description
    return (text or "").replace("%", "%%")


def _property(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise ArgumentTypeError("write it as NAME=VALUE")
    return name, value
