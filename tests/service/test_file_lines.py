"""A file's line is read as the same message on a topic.

The examples come from the manual and the list of envelopes, so what is added there is held to it.
"""

import json
import random
import re
from base64 import b64encode
from functools import reduce
from pathlib import Path

import pytest

from okaff_service.errors import UsageError
from okaff_service.ingest import Decoder, DecodingSettings
from okaff_service.ingest.files import FileReader
from okaff_service.ingest.shapes.envelopes import ENVELOPES
from okaff_service.ingest.shapes.known import KNOWN
from tests.service import shaped
from tests.support.files import read_file

MANUAL = (Path(__file__).parents[2] / "docs/input.md").read_text(encoding="utf-8")
TABLES = re.findall(r"^\| \w+ \| value \| stream \|.*?\n\n", MANUAL, re.MULTILINE | re.DOTALL)
EXAMPLES = dict(re.findall(r"^\| ([^|]+) \| `([^|]+)` \|", "".join(TABLES), re.MULTILINE))
MADE = {key: message for key, (message, _) in shaped.one_series(20.5, shaped.START_S).items()}
EXAMPLES |= {f"made: {key}": json.dumps(message) for key, message in MADE.items()}
PACK = [{"bn": "d:", "bt": shaped.START_S, "n": "flow", "v": 40.5}, {"n": "heat", "v": 65.5}]
EXAMPLES["SenML with bases"] = json.dumps(PACK)
BROKEN = ['[{"n": "fl', "{", '{"a": NaN}', "[" * 300, "null", "[]"]
BIRTH = [{"name": "Flow", "alias": 1, "type": "Float", "value": 31.5}]
EXAMPLES["Sparkplug birth"] = json.dumps({"timestamp": 1, "seq": 0, "metrics": BIRTH})
DATA = [{"alias": 1, "type": "Float", "value": 31.5}]
EXAMPLES["Sparkplug data"] = json.dumps({"timestamp": 2, "seq": 1, "metrics": DATA})


def wrapped(envelope, payload):
    """The least message that has the envelope's marks."""
    message = {}
    marks = {
        path: m if type(m) is str else "x" for path, m in envelope.marks.items() if m is not dict
    }
    objects = {f"{path}.x": "x" for path, mark in envelope.marks.items() if mark is dict}
    for path, value in (marks | objects | {envelope.payload[0]: payload}).items():
        *parents, name = path.split(".")
        reduce(lambda inner, parent: inner.setdefault(parent, {}), parents, message)[name] = value
    return json.dumps(message)


for number, envelope in enumerate(ENVELOPES):
    inner = json.dumps(PACK)
    EXAMPLES[f"envelope {number}, text"] = wrapped(envelope, inner)
    EXAMPLES[f"envelope {number}, base64"] = wrapped(envelope, b64encode(inner.encode()).decode())


def vary(example, tick, chance):
    """The example at a later time, with other fractions and other spacing."""
    text = re.sub(r"\b17000000\d\d", lambda _: str(shaped.START_S + tick), example)
    text = re.sub(r"(?<=\d\.)\d+\b", lambda _: str(chance.randrange(100)), text)
    return chance.choice([text, text.replace('": ', '":').replace(", ", ",")])


def assert_read_as_on_a_topic(path, lines, ending="\n"):
    path.write_text(ending.join(lines) + ending, encoding="utf-8", newline="")
    records = list(FileReader(path).records())
    # The same bytes under the same key are the same message, whatever the shape.
    messages = [(number, b"pump", line.encode()) for number, line in enumerate(lines, 1)]
    assert [(line, key, value) for line, _, key, value in records] == messages


def test_the_examples_cover_every_known_shape():
    decoder = Decoder(DecodingSettings())
    forms = [decoder.examine(b"pump", text.encode())[1].forms for text in EXAMPLES.values()]
    titles = {"Sparkplug B", *(known.title for known in (*KNOWN, *ENVELOPES))}
    assert titles - {form for own in forms for form in own} == set()


@pytest.mark.parametrize("name", EXAMPLES)
def test_lines_of_one_shape_are_messages(tmp_path, name):
    chance = random.Random(name)
    # With no ending to say otherwise, a column of bare numbers is a table.
    endings = [".jsonl", ".json", ".log"][: 2 if name == "number" else 3]
    for ending in endings:
        lines = [vary(EXAMPLES[name], tick, chance) for tick in range(chance.choice([2, 3, 30]))]
        if len(lines) > 2 and chance.random() < 0.5:
            lines[chance.choice([0, 2])] = chance.choice(BROKEN)
        assert_read_as_on_a_topic(tmp_path / f"pump{ending}", lines, chance.choice(["\n", "\r\n"]))


@pytest.mark.parametrize("seed", range(10))
def test_lines_of_mixed_shapes_are_messages(tmp_path, seed):
    chance = random.Random(seed)
    examples = chance.choices([*EXAMPLES.values(), *BROKEN], k=40)
    lines = [vary(example, tick, chance) for tick, example in enumerate(examples)]
    assert_read_as_on_a_topic(tmp_path / "pump.jsonl", lines)


def test_a_lone_line_of_json_lines_is_a_message(tmp_path):
    assert_read_as_on_a_topic(tmp_path / "pump.jsonl", [json.dumps(shaped.listed("ab", 1))])


@pytest.mark.parametrize(("count", "indent"), [(1, None), (1, 2), (3, None), (3, 2)])
def test_a_pack_stays_whole_however_it_is_laid_out(tmp_path, count, indent):
    packs = [[PACK[0] | {"bt": shaped.START_S + n}, PACK[1]] for n in range(count)]
    found = read_file(tmp_path / "pump.json", [json.dumps(pack, indent=indent) for pack in packs])
    assert found.readings == [
        (f"pump/d:{one['n']}", shaped.START_S + n, {f"d:{one['n']}": one["v"]})
        for n in range(count)
        for one in PACK
    ]


def test_pages_of_rows_that_are_too_large_for_a_message_are_still_split(tmp_path):
    pages = [json.dumps([{"ts": 50 * page + n, "v": 1} for n in range(50)]) for page in range(2)]
    found = read_file(tmp_path / "pump.json", pages, max_message_bytes=500)
    assert found.times_s() == list(range(100))


@pytest.mark.parametrize("row", ['{{"ts": {0}, "v": 1}}', "{0},1"])
@pytest.mark.parametrize("junk", [b"\0\x01\xff\x02" * 5, b"\x81\x8d\x90"])
def test_a_line_of_binary_data_costs_no_other(tmp_path, row, junk):
    lines = [b"ts,v"] * row.endswith("1") + [row.format(n).encode() for n in range(300)]
    (path := tmp_path / "pump.log").write_bytes(b"\n".join([*lines[:5], junk, *lines[5:]]))
    found = read_file(path)
    assert (found.times_s(), found.bad_rows) == (list(range(300)), 1)


def test_an_item_that_is_nested_without_end_is_refused(tmp_path):
    with pytest.raises(UsageError, match="item 2 is nested over 16 levels"):
        read_file(tmp_path / "pump.json", ["[", '{"v": 1},', '{"a":' * 100_000])
