"""Say where a message's items are, and what each field of an item means."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from okaff_service.ingest.readings import Names

LONGEST_WORD = 100
"""Only so many characters of a time or a quality are read, since many items may share one."""

_BAD_WORDS = ("bad", "uncertain", "false", "invalid", "error", "stale", "unavailable", "unknown")

Path = tuple[str, ...]
# An item, and then each object that it lies in, out to the message.
Scopes = tuple[Any, ...]
# An item's name if `*` gave it one, and its scopes.
Item = tuple[str | None, Scopes]


@dataclass(frozen=True)
class Shape:
    """A kind of message that holds named items, such as Kepware's or OTLP's.

    Fields are dotted paths. Of several for one role, the first that is present counts. A field that
    an item lacks is looked for in the objects around it, unless it is the value.
    """

    title: str
    # The fields by which it is recognised, each with its type or the start of its text.
    marks: Mapping[str, type | str] = field(default_factory=dict)
    unless: Callable[[Any], bool] | None = None  # rules out a message that has the marks
    # A path leads through any lists on its way. `*` takes an object's fields as named items.
    items: tuple[Path, ...] = ((),)
    # With this field, a message that has no items is a mistake and not a status message.
    promise: str | None = None
    name: Names = ()  # without any, the channels keep the names that they have in the item
    value: Names = ()
    time: Names = ()
    quality: Names = ()
    bad_bits: int = 0xC000_0000  # of a quality that is a number: OPC UA's bad and uncertain
    bad_words: Names = _BAD_WORDS  # of any other quality: how it begins
    good: Names = ()  # if there are any, all other qualities are bad
    source: tuple[Names, ...] = ()  # the parts of the stream id; the key stands in for the first
    needs_key: bool = False  # the names alone do not tell one device from another
    labels: Names = ()  # all these and the name are the stream id, and the key is ignored
    not_labels: Names = ()  # prefixes of the labels to leave out of the first of `labels`
    not_lists: Names = ()  # the same, for labels that hold a list or an object
    # Whether an item is a stream of its own. Times that differ by item cannot share a reading.
    alone: Literal["never", "if dated", "always"] = "never"
    rest: bool = False  # the message's other numbers are channels too
    resolve: Callable[[Any], Any] | None = None  # rewrites a message before it is read
    # Turns an item whose value lies in wrappers of any depth into one flat item.
    unwrap: Callable[[Any], dict[str, Any]] | None = None
    # The parts of a message, each with its scopes, that only say that their source is there.
    keep_alives: Callable[[Any], Iterable[Scopes]] | None = None
    # Unless None, each list's path is part of its items' ids, and then the first of these fields.
    list_labels: Names | None = None
    # By the name of a channel, whether the format says that an item is a counter, or is none.
    declares: Callable[[Scopes], dict[str, bool]] | None = None
    # Whether an item that has no name is called by its place in the list, as it once was.
    names_by_place: bool = False

    def fits(self, document: Any) -> bool:
        return fits(self.marks, document) and (self.unless is None or not self.unless(document))

    def has_fields(self, document: Any) -> bool:
        """Whether it has the fields of the marks, whatever they hold."""
        return all(has(document, name) for name in self.marks)

    def is_bad(self, scopes: Scopes) -> bool:
        # Beside the items, a field such as q may be a channel.
        for scope in scopes[:1] if self.rest else scopes:
            quality = first((scope,), self.quality)
            if type(quality) not in (bool, int, float, str):
                continue
            word = (quality[:LONGEST_WORD] if type(quality) is str else str(quality)).lower()
            if self.good:
                return word.removesuffix(".0") not in self.good
            if quality & self.bad_bits if type(quality) is int else word.startswith(self.bad_words):
                return True
        return False

    def walk(self, document: Any) -> Iterator[Item]:
        for path in self.items:
            for name, scopes in _walk(document, path, ()):
                yield name, (self.unwrap(scopes[0]), *scopes[1:]) if self.unwrap else scopes


def fits(marks: Mapping[str, type | str], document: Any) -> bool:
    for name, mark in marks.items():
        found = get(document, name)
        if isinstance(mark, str):
            if type(found) is not str or not found.startswith(mark):
                return False
        elif found is None or not isinstance(found, mark):
            return False
    return True


def paths(*dotted: str) -> tuple[Path, ...]:
    return tuple(tuple(path.split(".")) for path in dotted)


def root_of(name: str) -> str:
    return name.partition(".")[0]


def get(document: Any, name: str) -> Any:
    if type(document) is not dict:
        is_head = type(document) is list and document and name.startswith("0.")
        return get(document[0], name[2:]) if is_head else None
    if name in document or "." not in name:
        return document.get(name)
    root, _, inner = name.partition(".")
    return get(document.get(root), inner)


def has(document: Any, name: str) -> bool:
    root, _, inner = name.partition(".")
    if type(document) is not dict:
        return type(document) is list and root == "0" and bool(document) and has(document[0], inner)
    return name in document or has(document.get(root), inner)


def first(
    scopes: Scopes, names: Iterable[str], accepts: Callable[[Any], bool] | None = None
) -> Any:
    """The value of the first name that any scope has, from the innermost scope that has it."""
    for name in names:
        for scope in scopes:
            is_plain = type(scope) is dict and "." not in name
            found = scope.get(name) if is_plain else get(scope, name)
            if found is not None and (accepts is None or accepts(found)):
                return found
    return None


def without(document: Any, path: Path) -> Any:
    """A copy that lacks whatever the path leads into."""
    if not path or path[0] == "*" or type(document) is not dict:
        return None
    return document | {path[0]: without(document.get(path[0]), path[1:])}


def _walk(node: Any, path: Path, around: Scopes) -> Iterator[Item]:
    for one in node if type(node) is list else (node,):
        if type(one) is not dict:
            continue
        if not path:
            yield None, (one, *around)
        elif path[0] != "*":
            yield from _walk(one.get(path[0]), path[1:], (one, *around))
        elif len(path) > 1:
            for name, inner in one.items():
                yield from ((name, scopes) for _, scopes in _walk(inner, path[1:], around))
        else:
            # `one` is left out, or an item named Status would be the quality of all the others.
            yield from ((name, (item, *around)) for name, item in one.items())
