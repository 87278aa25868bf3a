"""The manual's examples, run as they are written."""

import doctest
import re
import shutil
import subprocess
import sys
from base64 import b64encode
from pathlib import Path
from types import SimpleNamespace

import pytest
from google.protobuf.descriptor_pb2 import FileDescriptorProto

from okaff_service.ingest import Cause, Decoder, DecodingSettings, Schema
from okaff_service.pipeline.profiles import Profiles
from okaff_service.runtime.kafka.embedded import EmbeddedBroker
from okaff_service.settings import Settings, load_settings
from tests.support.tools import give_up

DOCS = Path(__file__).parents[2] / "docs"
INPUT = (DOCS / "input.md").read_text(encoding="utf-8")


def rows(heading):
    table = INPUT[INPUT.index(heading) :].partition("\n\n")[0].rstrip()
    return [[cell.strip("` ") for cell in row.split("|")[1:-1]] for row in table.split("\n")[2:]]


def blocks(text, language):
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def shown(readings):
    pairs = (zip(names, values, strict=True) for _, _, names, values in readings)
    return " ".join(f"{name}={value:g}" for reading in pairs for name, value in reading)


@pytest.mark.parametrize(
    "row",
    rows("| format | value | stream |") + rows("| shape | value | stream |"),
    ids=lambda row: row[0],
)
def test_each_text_format(row):
    _, value, stream, channels = row
    readings = Decoder(DecodingSettings()).decode(b"pump", value.encode(), 0)
    assert (readings[0][0], shown(readings)) == (stream, channels)


@pytest.mark.parametrize("row", rows("| format | value | setting |"), ids=lambda row: row[0])
def test_each_binary_format(row):
    _, value, setting, channels = row
    double = {"name": "t", "number": 1, "type": "TYPE_DOUBLE"}
    file = FileDescriptorProto(syntax="proto3", message_type=[{"name": "R", "field": [double]}])
    avro = '{"type": "record", "name": "R", "fields": [{"name": "t", "type": "double"}]}'
    known = {
        2: Schema("AVRO", avro),
        3: Schema("PROTOBUF", b64encode(file.SerializeToString()).decode()),
    }
    registry = SimpleNamespace(schema=known.get) if "registry" in setting else None
    settings = DecodingSettings(message_format="java-double" if "java" in setting else "auto")
    readings = Decoder(settings, schemas=registry).decode(b"pump", bytes.fromhex(value), 0)
    assert shown(readings) == channels


@pytest.mark.parametrize("tool", ["python", "kcat"])
def test_the_producers_message_reaches_the_consumer(tool):
    if tool == "python":
        runner, steps = [sys.executable, "-c"], blocks(INPUT, "python")
    elif shutil.which("kcat"):
        runner, steps = ["sh", "-c"], blocks(INPUT, "sh")[0].splitlines()
    else:
        give_up("no kcat on PATH")
    broker = EmbeddedBroker()
    broker.ensure("okaff.readings")
    for step in steps:
        aimed = step.replace("127.0.0.1:9092", broker.address).replace(".alarms", ".readings")
        output = subprocess.run([*runner, aimed], capture_output=True, timeout=60, check=True)
    assert output.stdout == b"21.5\n"


def test_the_settings_by_pattern(tmp_path):
    (example,) = blocks((DOCS / "streams.md").read_text(encoding="utf-8"), "toml")
    (tmp_path / "okaff.toml").write_text(example)
    profiles = Profiles(load_settings({}, tmp_path / "okaff.toml").pipeline_config())
    boiler = profiles[profiles.number_for("boiler/1", ("temperature",))]
    weather = profiles[profiles.number_for("weather,id=1/wind", ("wind",))]
    assert (boiler.detector.arl, boiler.min_change) == (1e6, {"temperature": 2.5})
    assert (weather.detector.arl, weather.choice.exclude) == (1e7, ("battery",))


def test_the_library_examples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    failed, tried = doctest.testfile(
        str(DOCS / "library.md"), False, optionflags=doctest.ELLIPSIS, encoding="utf-8"
    )
    assert tried > 0
    assert failed == 0


def test_every_cause_and_setting_is_listed():
    assert {row[0] for row in rows("| cause |")} == set(Cause)
    listed = (DOCS / "settings.md").read_text(encoding="utf-8")
    assert [
        name for name in Settings.model_fields if not re.search(rf"[`\[]{name}\b", listed)
    ] == []
