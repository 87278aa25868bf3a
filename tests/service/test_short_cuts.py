"""Columns that are read in bulk must give what their cells give one by one."""

import json
import random
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from okaff_service.ingest import Decoder, DecodingSettings
from okaff_service.ingest.files import FileReader
from okaff_service.ingest.files.tables import table
from okaff_service.ingest.files.tables.numbers import NumberColumn
from okaff_service.ingest.files.tables.time_column import TimeColumn

BERLIN = "Europe/Berlin"
FORMS = [
    ("%Y-%m-%dT%H:%M:%S%z", None),
    ("%Y-%m-%d %H:%M:%S.%f", None),
    ("%Y-%m-%d %H:%M:%S", BERLIN),
    ("%d.%m.%Y %H:%M", BERLIN),
    ("%Y/%m/%d %H:%M:%S", "+08:00"),
    ("%d-%b-%Y %H:%M", None),
]
ODD_CELLS = ["", "n/a", "inf", "1_0", "x", "1e999", "5 °C", "٣", "1 000"]


def times(form, count=600):
    """Every half hour, through the night in which Berlin's clocks go back."""
    start = datetime(2023, 10, 22, tzinfo=UTC)
    moments = (start + timedelta(minutes=30 * i) for i in range(count))
    return [moment.astimezone(ZoneInfo(BERLIN)).strftime(form) for moment in moments]


def spy(monkeypatch, kind):
    taken, short_cut = [], kind.read_plain
    monkeypatch.setattr(kind, "read_plain", lambda *a: taken.append(short_cut(*a)) or taken[-1])
    return taken


@pytest.mark.parametrize(("seed", "form"), list(enumerate(FORMS)))
def test_a_table_reads_alike_by_column_and_by_cell(tmp_path, monkeypatch, seed, form):
    chance, lines = random.Random(seed), ["time;id;a %s;b"]
    for time in times(form[0]):
        cells = [time, chance.choice(['p,"1', "q"]), f"{chance.gauss():.2f}", str(len(lines))]
        cells[2] = cells[2].replace(".", ".,"[seed % 2])
        if chance.random() < 0.03:
            cells[chance.choice((0, 2, 2, 3))] = chance.choice(ODD_CELLS)
        lines.append(";".join(cells))
    (path := tmp_path / "t.csv").write_text("\n".join(lines), encoding="utf-8")
    settings = DecodingSettings(id_field="id", timezone=form[1])

    def read():
        file, decode = FileReader(path, settings), Decoder(settings).decode
        readings = [(line, decode(key, value, 0)) for line, _, key, value in file.records()]
        return readings, file.remarks.unreadable_rows, file.remarks.unreadable_cells

    monkeypatch.setattr(table, "_CELLS_AT_ONCE", 100)
    taken = [spy(monkeypatch, kind) for kind in (TimeColumn, NumberColumn)]
    in_bulk = read()
    assert all(0 < each.count(None) < len(each) / 2 for each in taken)
    for kind in (TimeColumn, NumberColumn):
        monkeypatch.setattr(kind, "read_plain", lambda *_: None)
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
