"""A file gives the same names and values in every usual encoding and compression."""

import bz2
import gzip
import io
import json
import lzma
import random
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
from xopen import xopen

from okaff_service.cli.main import main
from okaff_service.errors import UsageError
from okaff_service.ingest import DecodingSettings
from okaff_service.ingest.files import FileOptions, FileReader, reader, text

ENCODINGS = ["cp1252", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
NAMES = [
    *("Kühler", "Temp °C", "PM µg/m³", "Preis €", "Größe", "m²", "Température d’entrée"),
    *("débit à l’arrêt", "ŒUVRE ÉTÉ", "Flöde på väg", "Særlig høj", "Å", "presión año"),
    *("café°", "Humidité°C", "CAFÉ °C", "clé™", "°", "µ", "±5°", "«CAFÉ»", "PRESSÃO", "kW·h"),
]
TABLE = "flow\n" + "".join(f"{n}.5\n" for n in range(5_000))


def messages(path, content, settings=None, **options):
    path.write_bytes(content)
    records = FileReader(path, settings, FileOptions(**options)).records()
    return [(key, json.loads(value)) for _, _, key, value in records]


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_a_file_of_three_lines_keeps_its_western_names(tmp_path, encoding, ending):
    for name in NAMES:
        content = ending.join([f"{name};b", "1,5;3", "2,5;4", ""]).encode(encoding)
        assert messages(tmp_path / "a.csv", content) == [
            (b"a", {name: 1.5, "b": 3}),
            (b"a", {name: 2.5, "b": 4}),
        ]


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_a_western_name_may_be_the_last_bytes_of_a_file(tmp_path, encoding):
    for name in NAMES:
        content, settings = f"flow,id\n1.5,{name}".encode(encoding), DecodingSettings(id_field="id")
        assert messages(tmp_path / "a.csv", content, settings)[0][1]["id"] == name


@pytest.mark.parametrize("name", ["kΩ", "ΔT", "CO₂", "℃", "NIŠ", "Pumpe№1", "CAFÉ°", "Fuß²", "温"])
def test_a_short_name_in_utf_8_is_never_taken_for_windows_1252(tmp_path, name):
    assert messages(tmp_path / "a.csv", f"{name}\n1.5\n".encode()) == [(b"a", {name: 1.5})]


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_the_first_letter_beyond_ascii_may_come_late(tmp_path, encoding):
    content = ("site,flow\r\n" + "north,1.5\r\n" * 30_000 + "Kühler °C,2.5\r\n").encode(encoding)
    found = messages(tmp_path / "a.csv", content, DecodingSettings(id_field="site"))
    assert (len(found), found[-1][1]) == (30_001, {"site": "Kühler °C", "flow": 2.5})


def test_rows_that_two_programs_appended_in_their_own_encodings_are_of_one_stream(tmp_path):
    rows = ["Kühler,1.5\n".encode(encoding) for encoding in ["utf-8", "cp1252"] * 3]
    content, settings = b"site,flow\n" + b"".join(rows), DecodingSettings(id_field="site")
    assert [one["site"] for _, one in messages(tmp_path / "a.csv", content, settings)] == [
        "Kühler"
    ] * 6


@pytest.mark.parametrize("letter", "ж温😀")
def test_a_long_note_in_utf_8_is_read_wherever_its_letters_fall(tmp_path, letter):
    for start in range(4):
        note = "x" + "é" * start + " é" * (start % 2) + letter * 600
        content, settings = f"note,flow\n{note},1.5\n".encode(), DecodingSettings(states="note")
        assert messages(tmp_path / "a.csv", content, settings)[0][1]["note"] == note


def test_a_line_that_is_read_in_pieces_keeps_each_letter_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "LONGEST_LINE", 10)
    items = [{"unit": "°C" + "温" * (n % 7), "flow": n} for n in range(3_000)]
    content = json.dumps(items, ensure_ascii=False).encode()
    assert [one for _, one in messages(tmp_path / "a.json", content)] == items


@pytest.mark.parametrize("padding", [b"\x1a", b"\0" * 4])
@pytest.mark.parametrize("encoding", ["cp1252", "utf-8"])
def test_a_loggers_padding_does_not_hide_the_encoding(tmp_path, encoding, padding):
    content = "Kühler,b\r\n1.5,3\r\n2.5,4\r\n".encode(encoding) + padding
    assert messages(tmp_path / "a.csv", content)[1][1] == {"Kühler": 2.5, "b": 4}


def test_another_encoding_is_read_when_it_is_named(tmp_path):
    content = "расход\n1.5\n2.5\n".encode("cp1251")
    assert messages(tmp_path / "a.csv", content, encoding="cp1251")[0][1] == {"расход": 1.5}


@pytest.mark.parametrize("ending", ["gz", "bz2", "xz", "zst"])
def test_a_compressed_file_is_read_whole_or_said_to_be_damaged(tmp_path, ending):
    path = tmp_path / f"a.csv.{ending}"
    with xopen(path, "w", threads=0) as file:
        file.write(TABLE)
    content, expected = path.read_bytes(), messages(tmp_path / "a.csv", TABLE.encode())
    assert messages(path, content) == expected
    # The content decides: a browser may unpack a download and keep its name.
    assert messages(path, TABLE.encode()) == messages(tmp_path / "a.csv", content) == expected
    for damaged in content[:-20], content[:12] + b"\xff" * 40 + content[52:]:
        with pytest.raises(UsageError, match="damaged or cut off"):
            messages(path, damaged)


@pytest.mark.parametrize("compress", [bytes, gzip.compress, bz2.compress, lzma.compress])
def test_a_pipe_may_give_one_byte_at_a_time(monkeypatch, compress):
    class Pipe(io.RawIOBase):
        content = io.BytesIO(compress("débit\n1.5\n2.5\n".encode("utf-16-le")))

        def readable(self):
            return True

        def readinto(self, buffer):
            return self.content.readinto(memoryview(buffer)[:1])

    monkeypatch.setattr(sys, "stdin", SimpleNamespace(buffer=io.BufferedReader(Pipe())))
    values = [json.loads(value) for *_, value in FileReader(Path("-")).records()]
    assert values == [{"débit": 1.5}, {"débit": 2.5}]


def test_an_old_spreadsheet_is_refused_with_advice(tmp_path):
    with pytest.raises(UsageError, match=r"\.xls spreadsheet.*give it as \.xlsx"):
        messages(tmp_path / "a.xls", b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(range(9)) * 60)


@pytest.mark.parametrize("ending", ["gz", "bz2", "xz", "zst"])
@pytest.mark.parametrize("start", [b"PK\x03\x04", b"PAR1"])
def test_a_file_that_unpacks_out_of_all_proportion_is_refused_early(tmp_path, ending, start):
    def packed(content):
        with xopen(tmp_path / f"part.{ending}", "wb", threads=0, compresslevel=9) as file:
            file.write(content)
        return (tmp_path / f"part.{ending}").read_bytes()

    zeros, sizes = packed(bytes(2**22)), []
    (path := tmp_path / f"a.{ending}").write_bytes(
        packed(start + bytes(99)) + zeros * (2**21 // len(zeros))
    )
    with pytest.raises(UsageError, match="unpacks to over 500 times its size"):
        list(FileReader(path).records(sizes.append))
    assert sum(sizes) <= 2**15


def test_only_so_much_is_copied_to_disk_and_nothing_of_a_plain_file(tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "MOST_COPIED_BYTES", 10_000)
    content = b"PK\x03\x04" + TABLE.encode()
    with pytest.raises(UsageError, match="copied to disk; give it as a plain file"):
        messages(tmp_path / "a.gz", gzip.compress(content))
    with pytest.raises(UsageError, match=r"zip archive|files extra"):
        messages(tmp_path / "a.xlsx", content)


@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
@pytest.mark.parametrize("flags", ["jsonl", "csv", "csv --arl 1e4,1e5"])
def test_output_for_programs_is_utf_8_in_any_locale(tmp_path, monkeypatch, encoding, flags):
    chance = random.Random(0)
    rows = (f"{n},Kühler 温,{chance.gauss() + 30 * (n > 400):.2f}\n" for n in range(450))
    (path := tmp_path / "a.csv").write_text("ts,site,v\n" + "".join(rows), encoding="utf-8")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(output := io.BytesIO(), encoding))
    assert main(["detect", str(path), "--key", "site", "--format", *flags.split()]) == 0
    assert "Kühler 温" in output.getvalue().decode()
