"""Parquet's times, folders and limits."""

import tracemalloc
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from okaff_service.errors import UsageError
from okaff_service.ingest.files import FileReader
from okaff_service.ingest.files.tables import table as tables
from tests.support.files import read_file

arrow = pytest.importorskip("pyarrow")
parquet = pytest.importorskip("pyarrow.parquet")

TIMES = [datetime(2026, 9, 29) + timedelta(hours=6 * n) for n in range(16)]
TIMES_S = [time.replace(tzinfo=UTC).timestamp() for time in TIMES]


def write(path, columns, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    parquet.write_table(arrow.table(columns), path, **options)
    return path


@pytest.mark.parametrize(("is_int96", "hours"), [(True, 0), (False, 5)])
def test_sparks_times_are_instants_and_others_with_no_zone_are_local(tmp_path, is_int96, hours):
    options = {"use_deprecated_int96_timestamps": is_int96, "store_schema": False}
    path = write(tmp_path / "a.parquet", {"ts": TIMES, "v": range(16)}, **options)
    found = read_file(path, timezone="America/Chicago")
    assert found.times_s() == [time_s + 3_600 * hours for time_s in TIMES_S]


def test_lists_stay_packed_and_a_long_text_is_held_once(tmp_path):
    count, width = 500, 10_000
    offsets = np.arange(count + 1, dtype=np.int32) * width
    spectrum = arrow.ListArray.from_arrays(offsets, np.zeros(count * width, np.int8))
    note = arrow.DictionaryArray.from_arrays([0] * count, ["x" * 100_000])
    imu = arrow.StructArray.from_arrays([np.arange(count), [[1]] * count], ["x", "raw"])
    columns = {"spectrum": spectrum, "ts": range(count), "imu": imu, "note": note}
    path = write(tmp_path / "a.parquet", columns, store_schema=False)
    read_file(write(tmp_path / "first.parquet", {"v": [1]}))  # so that imports are not counted
    tracemalloc.start()
    try:
        found, peak_bytes = read_file(path), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert found.readings == [("a", n, {"imu.x": n}) for n in range(count)]
    assert (found.notes[0], peak_bytes < 10e6) == ("Lists are not read: imu, spectrum", True)


@pytest.mark.parametrize(
    "options",
    [
        {"row_group_size": 5},
        {"dictionary_pagesize_limit": 1, "write_batch_size": 2},
        {"use_dictionary": False, "column_encoding": {"at": "DELTA_BYTE_ARRAY"}},
    ],
)
def test_texts_are_the_same_in_any_encoding(tmp_path, options):
    sites = [{"name": None if n == 3 else "ab"[n % 2]} for n in range(16)]
    columns = {"at": list(map(str, TIMES)), "site": sites, "v": range(16)}
    found = read_file(write(tmp_path / "a.parquet", columns, **options), id_field="site.name")
    assert found.readings == [("ab"[n % 2], TIMES_S[n], {"v": n}) for n in range(16) if n != 3]


def nested(depth):
    return {"a": nested(depth - 1)} if depth else 1


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        (lambda: {"v": np.zeros(2_000_000, np.int8)}, "unpacks to over 500 times its size"),
        (lambda: {"v": [1], "note": ["x" * 2**24]}, "unpacks to over 500 times its size"),
        (lambda: {"v": [nested(20)]}, "nested over 16 levels"),
        (lambda: {"v": [[1]]}, "no columns but lists"),
    ],
)
def test_a_file_past_a_limit_is_refused(tmp_path, columns, words):
    with pytest.raises(UsageError, match=words):
        read_file(write(tmp_path / "a.parquet", columns(), compression="zstd"))


@pytest.mark.parametrize("time_name", ["ts", "taken"])
@pytest.mark.parametrize("by", ["site", "site,date", "year,month,day,site", "date,site"])
def test_a_partitioned_folder_has_a_stream_for_each_series(tmp_path, monkeypatch, by, time_name):
    monkeypatch.setattr(tables, "_SERIES_CELLS", 1)
    monkeypatch.setattr(tables, "_LEAST_SAMPLE_ROWS", 2)
    sites = ["north/1", "süd = 2"]
    rows = [
        {time_name: t, "v": n + 100 * k}
        | {p: {"site": site, "date": t.date()}.get(p) or getattr(t, p) for p in by.split(",")}
        for k, site in enumerate(sites)
        for n, t in enumerate(TIMES)
    ]
    # Each write names its files at random.
    for start in range(0, len(rows), 2):
        some = arrow.Table.from_pylist(rows[start : start + 2])
        parquet.write_to_dataset(some, tmp_path / "plant", by.split(","), use_threads=False)
    (tmp_path / "plant/_SUCCESS").touch()
    for settings in {}, {"id_field": "site"}:
        found = read_file(tmp_path / "plant", **settings)
        assert sorted(found.readings, key=lambda reading: reading[0]) == [
            (site, time_s, {"v": n + 100 * k})
            for k, site in enumerate(sites)
            for n, time_s in enumerate(TIMES_S)
        ]


def test_a_partition_may_hold_the_date_and_files_may_differ_in_their_columns(tmp_path):
    write(tmp_path / "plant/date=2026-09-29/part-2.parquet", {"a": [1]})
    write(tmp_path / "plant/date=2026-09-29/part-10.parquet", {"b": [3], "a": [2]})
    write(tmp_path / "plant/_temporary/part-1.parquet", {"a": [9]})
    sizes, file = [], FileReader(tmp_path / "plant")
    assert read_file(tmp_path / "plant").readings == [
        ("plant", TIMES_S[0], {"a": 1}),
        ("plant", TIMES_S[0], {"a": 2, "b": 3}),
    ]
    assert [line for line, *_ in file.records(sizes.append)] == [1, 2]
    assert sum(sizes) == file.size_bytes()


@pytest.mark.parametrize("damage", [lambda b: b[:-30], lambda b: b[:4] + b"\xff" * 30 + b[34:]])
def test_a_damaged_file_is_named_and_costs_no_other(tmp_path, damage):
    paths = [write(tmp_path / f"site={s}/0.parquet", {"ts": TIMES, "v": range(16)}) for s in "abc"]
    paths[0].write_bytes(damage(paths[0].read_bytes()))
    found = read_file(tmp_path)
    assert {site: len(own) for site, own in found.series().items()} == {"b": 16, "c": 16}
    assert "site=a/0.parquet: its Parquet is damaged or cut off" in found.notes[0]


def test_a_folder_with_nothing_to_read_says_why(tmp_path):
    (tmp_path / "a.csv").write_text("v\n1\n")
    with pytest.raises(UsageError, match="a folder with no Parquet files"):
        read_file(tmp_path)
    (tmp_path / "a.parquet").touch()
    with pytest.raises(UsageError, match=r"a\.parquet: its Parquet is damaged"):
        read_file(tmp_path)
