"""Parquet and .xlsx give the readings of the same table as CSV."""

import gzip
import json
import subprocess
import sys
import zipfile
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import pytest

from okaff_service.cli.main import main
from okaff_service.errors import UsageError
from okaff_service.ingest import Decoder, DecodingSettings
from okaff_service.ingest.files import FileOptions, FileReader

openpyxl = pytest.importorskip("openpyxl")
arrow = pytest.importorskip("pyarrow")
parquet = pytest.importorskip("pyarrow.parquet")

TIMES = [datetime(2024, 3, 13) + timedelta(hours=5 * n) for n in range(12)]
FLOWS = [None if n == 5 else round(1.234 + n, 3) for n in range(12)]
ROWS = list(zip(TIMES, FLOWS, range(12), strict=True))


def read(path, **options):
    decoder = Decoder(DecodingSettings())
    records = FileReader(path, options=FileOptions(**options)).records()
    return [reading for _, at, key, value in records for reading in decoder.decode(key, value, at)]


@pytest.fixture
def expected(tmp_path):
    path = tmp_path / "pump.csv"
    path.write_text("when,flow,load\n" + "".join(f"{t},{f or ''},{n}\n" for t, f, n in ROWS))
    readings = read(path)
    assert len(readings) == 12
    return readings


def workbook(tmp_path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path := tmp_path / "pump.xlsx")
    return path


SHEETS = {
    "clean": [("when", "flow", "load"), *ROWS],
    "titles, a margin and a total": [
        *(["Pump log"], [], [None, "Printed", TIMES[0]], [None, "when", "flow", "load"]),
        *([None, *row] for row in ROWS),
        *([], [None, "Total", 80, 66]),
    ],
    "some as text": [
        ("when", "flow", "load"),
        *((f"{t:%d.%m.%Y %H:%M}" if n % 2 else t, f or "#N/A", str(n)) for t, f, n in ROWS),
    ],
    "date and time apart": [
        ("Date", "Time", "flow", "load"),
        *((t.date(), t.time(), f, n) for t, f, n in ROWS),
    ],
    "each date once": [
        ("Date", "Time", "flow", "load"),
        *((t.date() if t.hour < 5 else None, t.time(), f, n) for t, f, n in ROWS),
    ],
}


@pytest.mark.parametrize("name", SHEETS)
def test_a_workbook_as_people_save_it(tmp_path, expected, name):
    assert read(workbook(tmp_path, Cover=[["Version", 2]], Log=SHEETS[name])) == expected


def test_a_sheet_and_its_header_can_be_named(tmp_path):
    path = workbook(tmp_path, Log=SHEETS["clean"], Spare=[["a", "b"], ["ts", 101], [5, 7]])
    assert read(path, sheet="spare", header_row=2) == [("pump", 5_000, ("101",), [7])]
    with pytest.raises(UsageError, match="no sheet Lug; its sheets are Sheet, Log, Spare"):
        read(path, sheet="Lug")


@pytest.mark.parametrize(
    "columns",
    [
        {"when": arrow.array(TIMES, arrow.timestamp("ns")), "flow": arrow.array(FLOWS, "float32")},
        {"when": arrow.array(TIMES, arrow.timestamp("ms", "Asia/Tokyo")), "flow": FLOWS},
        {"__index_level_0__": TIMES, "flow": [f and Decimal(str(f)) for f in FLOWS]},
        {"when": list(map(str, TIMES)), "flow": FLOWS, "__index_level_0__": range(12)},
    ],
    ids=["narrow", "zone", "dated index", "numbered index"],
)
def test_parquet_of_any_types_plain_or_gzip(tmp_path, expected, columns):
    path, zipped = tmp_path / "pump.parquet", tmp_path / "pump.parquet.gz"
    parquet.write_table(arrow.table({**columns, "load": range(12)}), path, row_group_size=5)
    zipped.write_bytes(gzip.compress(path.read_bytes()))
    assert read(path) == read(zipped) == expected


def test_nested_parquet_fields_have_dotted_names(tmp_path):
    parquet.write_table(arrow.table({"imu": [{"a": {"x": 1.5}}]}), path := tmp_path / "p")
    assert read(path) == [("p", 0, ("imu.a.x",), [1.5])]


def test_a_bad_file_or_a_missing_extra_is_named(tmp_path, monkeypatch):
    parquet.write_table(arrow.table({"flow": FLOWS}), table := tmp_path / "pump.parquet")
    book = workbook(tmp_path, Log=SHEETS["clean"])
    with zipfile.ZipFile(other := tmp_path / "other.zip", "w") as archive:
        archive.writestr("pump.csv", "1")
    with pytest.raises(UsageError, match="zip archive, but no"):
        read(other)
    for path, module in (table, "pyarrow"), (book, "openpyxl"):
        path.write_bytes(path.read_bytes()[:-30])
        with pytest.raises(UsageError, match="damaged or cut off"):
            read(path)
        monkeypatch.setitem(sys.modules, module, None)
        with pytest.raises(UsageError, match=r"okaff-service\[files\]"):
            read(path)


@pytest.mark.filterwarnings("ignore:.*(BDay|Period with|PeriodDtype)")
@pytest.mark.parametrize(
    "freq", ["ms", "15min", "h", "D", "B", "W", "W-WED", "M", "Q-MAR", "Y-JUN"]
)
def test_periods_are_dated_by_their_start(tmp_path, freq):
    pd = pytest.importorskip("pandas")
    periods = pd.period_range("2024-03-13", periods=7, freq=freq)
    pd.DataFrame({"when": periods, "flow": 1.5}).to_parquet(path := tmp_path / "pump.parquet")
    starts = [(pytest.approx(p.start_time.value / 1e6, abs=0.01), ("flow",)) for p in periods]
    assert [reading[1:3] for reading in read(path)] == starts


WITHOUT_PANDAS = """
import sys
from pathlib import Path

class NoPandas:
    def find_spec(self, name, *_):
        if name == "pandas":
            raise ModuleNotFoundError(name)

sys.meta_path.insert(0, NoPandas())
from okaff_service.ingest.files import FileReader
print(next(FileReader(Path(sys.argv[1])).records())[3].decode())
"""


def test_periods_need_no_pandas(tmp_path):
    def read_without_pandas(frequency):
        notes = {
            "ARROW:extension:name": "pandas.period",
            "ARROW:extension:metadata": json.dumps({"freq": frequency}),
        }
        schema = arrow.schema([arrow.field("when", "int64", metadata=notes), ("flow", "float64")])
        table = arrow.table({"when": [475_080], "flow": [1.5]}, schema)
        parquet.write_table(table, path := tmp_path / "pump.parquet")
        command = [sys.executable, "-c", WITHOUT_PANDAS, path]
        return subprocess.run(command, capture_output=True, text=True)

    message = json.loads(read_without_pandas("H").stdout)
    assert message == {"flow": 1.5, "ts": TIMES[0].replace(tzinfo=UTC).timestamp() * 1e3}
    assert "unknown frequency C" in read_without_pandas("C").stderr


DAY_PARTS = {
    "fraction": ("time", lambda t: t.hour / 24),
    "duration": ("offset", lambda t: timedelta(hours=t.hour)),
    "duration as text": ("offset", lambda t: f"0 days {t:%H:%M:%S}"),
    "unit in the heading": ("Time (min)", lambda t: t.hour * 60),
    "hour": ("hour", lambda t: t.hour),
    "clock": ("time", lambda t: f"{t:%H:%M}"),
}
DAYS = {
    "date": datetime.date,
    "digits": lambda t: int(f"{t:%Y%m%d}"),
    "serial": lambda t: (t - datetime(1899, 12, 30)).days,
}


@pytest.mark.parametrize("day", DAYS)
@pytest.mark.parametrize("part", DAY_PARTS)
def test_a_day_and_a_part_of_it_are_added(tmp_path, expected, day, part):
    name, of = DAY_PARTS[part]
    columns = {"date": list(map(DAYS[day], TIMES)), name: list(map(of, TIMES))}
    table = arrow.table(columns | {"flow": FLOWS, "load": range(12)})
    parquet.write_table(table, path := tmp_path / "pump.parquet")
    assert read(path) == expected


def test_a_duration_that_is_measured_stays_a_channel(tmp_path):
    took = [timedelta(seconds=n * 7 % 5) for n in range(12)]
    table = arrow.table({"date": [t.date() for t in TIMES], "took": took})
    parquet.write_table(table, path := tmp_path / "pump.parquet")
    assert [r[2:] for r in read(path)] == [(("took",), [span.seconds]) for span in took]


@pytest.mark.parametrize("step", [0.001, 30])
def test_a_time_of_no_known_unit_is_not_joined_and_that_is_said(tmp_path, capsys, step):
    rows = "".join(f"2024-03-13,{n * step:g},{n}\n" for n in range(12))
    (path := tmp_path / "pump.csv").write_text("date,time,flow\n" + rows)
    assert main(["detect", str(path)]) == 0
    assert "time is not part of the time" in capsys.readouterr().err
