"""Programs that use the product, each run on this checkout and on the latest release in turn."""

import io
import os
import subprocess
import sys
import tarfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks import tables

RELEASE = "d6554d2"
REPOSITORY = Path(__file__).parents[2]
ROWS = 1_000_000

_TIMED_CALLS = """
import time, numpy as np
from okaff_core import Config, Detector
detector, readings = Detector(1, Config({config})), np.random.default_rng(0).normal(size=5_000)
detector.update_many(readings[:400])
began = time.process_time()
{calls}
print(time.process_time() - began)
"""
_ONE_BY_ONE = "for reading in readings[-2_000:]: detector.update(reading)"
_PAPER = "rule='adaptive', limit=9"
CALLS = {
    "`Detector.update`": _TIMED_CALLS.format(config="", calls=_ONE_BY_ONE),
    "`Detector.update`, `adaptive`": _TIMED_CALLS.format(config=_PAPER, calls=_ONE_BY_ONE),
    "`update_many`, `adaptive`": _TIMED_CALLS.format(
        config=_PAPER, calls="detector.update_many(np.tile(readings, 5))"
    ),
}


def _seconds(checkout: Path, *arguments: str) -> float:
    """Processor time: what the program prints if it is a script, or else all that it took."""
    path = os.pathsep.join(str(checkout / part) for part in ("core", "service"))
    began = os.times()
    done = subprocess.run(
        [sys.executable, *arguments],
        env=os.environ | {"PYTHONPATH": path},
        capture_output=True,
        check=True,
    )
    ended = os.times()
    taken = (
        ended.children_user + ended.children_system - began.children_user - began.children_system
    )
    return float(done.stdout) if arguments[0] == "-c" else taken


def _write_sensor(file: Path, step_s: int) -> None:
    times = np.datetime64("2026-01-01") + np.timedelta64(step_s, "s") * np.arange(ROWS)
    values = np.random.default_rng(0).normal(20, 1, ROWS).round(3)
    lines = map("{}Z,{}\n".format, np.datetime_as_string(times), values.tolist())
    file.write_text("time,value\n" + "".join(lines))


def _row(work: str, release: Path, rounds: int, *arguments: str) -> list[str]:
    pairs = [[_seconds(side, *arguments) for side in (REPOSITORY, release)] for _ in range(rounds)]
    ours, theirs = zip(*pairs, strict=True)
    ratio = tables.ratios(theirs, ours).text(".2f", "×")
    return [work, f"{median(ours):.2f}", f"{median(theirs):.2f}", ratio]


def _detect_row(work: str, release: Path, file: Path) -> list[str]:
    return _row(f"`okaff detect`, {work}", release, 1, "-m", "okaff_service", "detect", str(file))


def _rows(folder: Path) -> Iterator[list[str]]:
    for work, script in CALLS.items():
        yield _row(work, folder, 5, "-c", script)
    for step_s in (1, 10):
        _write_sensor(file := folder / "sensor.csv", step_s)
        yield _detect_row(f"{ROWS:,} rows {step_s} s apart", folder, file)


def _print(rows: Callable[[Path], Iterable[list[str]]]) -> None:
    """`rows` is given a folder that holds the release."""
    command = ["git", "archive", RELEASE, "core", "service"]
    archive = subprocess.run(command, cwd=REPOSITORY, capture_output=True, check=True).stdout
    with TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        tables.print_table(
            f"Seconds of processor time, beside commit {RELEASE}.",
            ["work", "now", "then", "our speed ÷ its"],
            rows(Path(folder)),
        )


def report_detect(file: Path) -> None:
    _print(lambda release: [_detect_row(file.name, release, file)])


def report() -> None:
    _print(_rows)
