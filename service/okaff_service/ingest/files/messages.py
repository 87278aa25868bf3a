"""Files that hold messages as they are: JSON Lines, line protocol, or a JSON array."""

import json
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice

from okaff_service.ingest import Decoder, DecodingSettings, Rejected
from okaff_service.ingest.dates import is_time_of_day, local_zone_name, needs_order
from okaff_service.ingest.files.limits import LONGEST_LINE
from okaff_service.ingest.files.options import Unreadable
from okaff_service.ingest.files.tables.time_column import unsettled_order, unsettled_zone
from okaff_service.ingest.formats.json_text import parse_json
from okaff_service.ingest.readings import MAX_DEPTH
from okaff_service.ingest.roles import usual_time_name
from okaff_service.ingest.shapes.known import KEPWARE
from okaff_service.ingest.times import NO_OWN_TIME_MS
from okaff_service.setting_types import suggestion

TIME_FIELD = "Time field"
_JSON_DOCUMENT = re.compile(r"\s*(\[\s*\{|[\[{][ \t]*\n)")
_ARRAY_OF_NUMBERS = re.compile(r"\s*\[\s*([-\d\[]|null)")
_OPENS_MESSAGE = re.compile(rb'\{\s*"|"\{\s*\\"|\[\s*(\{|-?\d.*\]$)')
_GAP = re.compile(r"[\s,]*+")
_MESSAGES_JUDGED = 20
"""How a file holds its messages is judged by this many lines, or items of an array."""
_READ_AHEAD = 65_536
"""A JSON array is read at least this many characters at a time."""
_LONGEST_NUMBER = 100
"""More text is read when fewer characters than this are left, since half a number also parses."""


def is_json_document(opening: list[str], is_named_as_lines: bool, most_bytes: int) -> bool:
    """Whether the messages are the items of an array, or are indented over several lines.

    They are not if each line is a message that a topic would take, even if that is an array.
    """
    lines = [line for line in opening if line.strip()][:_MESSAGES_JUDGED]
    if len(lines) == 1 and _ARRAY_OF_NUMBERS.match(lines[0]):
        return True
    if not _JSON_DOCUMENT.match("".join(lines)):
        return False
    whole = sum(len(line) <= most_bytes and _is_whole(line.encode()) for line in lines)
    return 2 * whole < len(lines) or (len(lines) == 1 and not is_named_as_lines)


def _is_whole(line: bytes) -> bool:
    try:
        return type(parse_json(line)) in (dict, list)
    except Rejected:
        return _is_line_protocol(line)


def is_message_lines(opening: list[str]) -> bool:
    lines = [line for _, line in message_lines(opening[:_MESSAGES_JUDGED])]
    return 2 * sum(map(_is_message, lines)) >= len(lines) > 0


def _is_message(line: bytes) -> bool:
    return bool(_OPENS_MESSAGE.match(line)) or _is_line_protocol(line)


def _is_line_protocol(line: bytes) -> bool:
    try:
        return bool(Decoder(DecodingSettings(message_format="influx")).decode(None, line, 0))
    except Rejected:
        return False


def with_readable_times(
    messages: Iterator[tuple[int, bytes]], settings: DecodingSettings, say: Callable[[str], None]
) -> Iterator[tuple[int, bytes]]:
    """The decoder passes over a time that it cannot read, so the first one is checked here."""
    for number, message in islice(messages, 1):
        with suppress(Rejected):
            if remark := _about_time(number, message, settings):
                say(remark)
        yield number, message
    yield from messages


def _about_time(number: int, message: bytes, settings: DecodingSettings) -> str | None:
    fields = parse_json(message) if message.startswith(b"{") else {}
    name = settings.time_field or usual_time_name(fields)
    if name in fields:
        time = str(fields[name])
        if settings.date_order is None and needs_order(time):
            raise unsettled_order(number, time)
        readable = settings.time_reader().read(time) is not None or is_time_of_day(time)
        if not readable and local_zone_name(time):
            raise unsettled_zone(number, time)
        if KEPWARE.fits(fields) and not settings.time_field:
            return f"{TIME_FIELD}: each item's own"
        return f"{TIME_FIELD}: {name}" + ("" if readable else f", but {time!r:.60} is no time")
    # It may be nested, or in an envelope.
    readings = Decoder(settings).decode(b"any", message, NO_OWN_TIME_MS)
    if not readings or readings[0][1] != NO_OWN_TIME_MS:
        return None
    if name:
        return f"{TIME_FIELD}: the first message has no {name}{suggestion(name, fields)}."
    return f"{TIME_FIELD}: none found; --time-field names one."


def message_lines(lines: Iterable[str]) -> Iterator[tuple[int, bytes]]:
    for number, line in enumerate(lines, start=1):
        if (text := line.strip()) and not text.startswith("#"):
            yield number, text.encode()


def json_messages(lines: Iterator[str], settings: DecodingSettings) -> Iterator[tuple[int, bytes]]:
    """The items of a JSON array, or all of it if they need each other, as SenML's do."""
    head, items = _take(lines, _READ_AHEAD), []
    with suppress(Unreadable):  # The head may end within an item.
        for _, item in islice(json_items(iter([head])), _MESSAGES_JUDGED):
            items.append(item)
    decoder = Decoder(settings)

    def count_dated(message: bytes) -> int:
        readings, _ = decoder.examine(b"any", message)
        return sum(time_ms != NO_OWN_TIME_MS for _, time_ms, _, _ in readings)

    is_pack = count_dated(b"[%s]" % b",".join(items)) > sum(map(count_dated, items))
    return json_items(chain([head], lines), opens_arrays=not is_pack)


def json_items(lines: Iterator[str], opens_arrays: bool = True) -> Iterator[tuple[int, bytes]]:
    """The items of a JSON array, or a series of values. They are numbered by item, not by line."""
    parse = json.JSONDecoder().raw_decode
    text, place, count, in_array = "", 0, 0, False
    while True:
        if len(text) - place < _LONGEST_NUMBER:
            text, place = text[place:] + _take(lines, _READ_AHEAD), 0
        gap = _GAP.match(text, place)
        start = gap.end() if gap else place
        if opens_arrays and text.startswith("]" if in_array else "[", start):
            place, in_array = start + 1, not in_array
            continue
        try:
            _, end = parse(text, start)
        except RecursionError:
            raise Unreadable(f"item {count + 1} is nested over {MAX_DEPTH} levels deep") from None
        except ValueError as error:
            more = _take(lines, max(_READ_AHEAD, len(text) - place))
            if not more and start == len(text):
                return
            if not more or len(text) - place > LONGEST_LINE:
                why = getattr(error, "msg", "a number in it is too long")
                what = f"has over {LONGEST_LINE:,} characters or is" if more else "is"
                raise Unreadable(f"item {count + 1} {what} not JSON: {why}") from None
            text, place = text[place:] + more, 0
        else:
            count, place = count + 1, end
            yield count, text[start:end].encode()


def _take(lines: Iterator[str], least: int) -> str:
    taken, size = [], 0
    for line in lines:
        taken.append(line)
        if (size := size + len(line)) >= least:
            break
    return "".join(taken)
