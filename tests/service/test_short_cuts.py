"""Columns that are read in bulk must give what their cells give one by one."""

import json
import random
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from okaff_service.ingest import Decoder, DecodingSettings
from okaff_service.ingest.files import FileReader
from okaff_service.ingest.files.tables import table
from okaff_service.ingest.time_reader import TimeReader

BERLIN = "Europe/Berlin"
FORMS = [
    ("%Y-%m-%dT%H:%M:%S%z", None),
    ("%Y-%m-%d %H:%M:%S.%f", None),
    ("%Y-%m-%d %H:%M:%S", BERLIN),
    ("%d.%m.%Y %H:%M", BERLIN),
    ("%Y/%m/%d %H:%M:%S", "+08:00"),
    ("%d-%b-%Y %H:%M", None),
]
ODD_CELLS = dict.fromkeys(["", "n/a", "inf", "1_0", "x", "1e999", "5 °C"]) | {
    "٣": 3,
    "1 000": 1_000,
}


def times(form, count=600):
    """Every half hour, through the night in which Berlin's clocks go back."""
    start = datetime(2023, 10, 22, tzinfo=UTC)
    moments = (start + timedelta(minutes=30 * i) for i in range(count))
    return [moment.astimezone(ZoneInfo(BERLIN)).strftime(form) for moment in moments]


@pytest.mark.parametrize(("seed", "form"), list(enumerate(FORMS)))
def test_a_table_reads_alike_by_column_and_by_cell(tmp_path, monkeypatch, seed, form):
    chance, lines = random.Random(seed), ["time;id;a %s;b"]
    expected = {}
    for time in times(form[0]):
        cells = [time, chance.choice(['p,"1', "q"]), f"{chance.gauss():.2f}", str(len(lines))]
        numbers = {"a %s": float(cells[2]), "b": float(cells[3])}
        cells[2] = cells[2].replace(".", ".,"[seed % 2])
        if chance.random() < 0.03:
            place, cell = chance.choice((0, 2, 2, 3)), chance.choice(list(ODD_CELLS))
            cells[place] = cell
            numbers |= {lines[0].split(";")[place]: ODD_CELLS[cell]} if place else {}
        if cells[0] in ("", "n/a", "inf") or cells[0] not in ODD_CELLS:
            expected[len(lines) + 1] = {name: v for name, v in numbers.items() if v is not None}
        lines.append(";".join(cells))
    (path := tmp_path / "t.csv").write_text("\n".join(lines), encoding="utf-8")
    settings = DecodingSettings(id_field="id", timezone=form[1])

    def read():
        file, decode = FileReader(path, settings), Decoder(settings).decode
        readings = [(line, decode(key, value, 0)) for line, _, key, value in file.records()]
        return readings, file.remarks.unreadable_rows, file.remarks.unreadable_cells

    taken, short_cut = [], TimeReader.read_ordinary_dates
    monkeypatch.setattr(table, "_SAMPLE_ROWS", 25)
    monkeypatch.setattr(
        TimeReader, "read_ordinary_dates", lambda *a: taken.append(short_cut(*a)) or taken[-1]
    )
    in_bulk = read()
    assert 0 < sum(times_ms is None for times_ms in taken) < len(taken) / 2
    assert {line: dict(zip(*own[0][2:], strict=True)) for line, own in in_bulk[0]} == expected
    monkeypatch.setattr(TimeReader, "read_ordinary_dates", lambda *_: None)
    assert in_bulk == read()


@pytest.mark.parametrize(("form", "zone"), FORMS)
def test_messages_are_dated_alike_in_bulk_and_alone(form, zone):
    decoder = Decoder(DecodingSettings(timezone=zone))
    values = [json.dumps({"ts": time, "t": 1.5}).encode() for time in times(form)]
    for start in range(0, len(values), 50):
        some = values[start : start + 50]
        decoded = decoder.decode_all([(0, 7, b"k", value) for value in some])
        assert decoded.blocks or start
        found = decoded.singles | {n: r for block in decoded.blocks for n, r in block.one_by_one()}
        assert [found[n] for n in range(50)] == [decoder.decode(b"k", value, 7) for value in some]
