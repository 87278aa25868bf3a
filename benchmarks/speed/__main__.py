import argparse
import os
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.speed import growth, profile, ratios, released, sensors, storm, width

ON_SOLAR: dict[str, Callable[[Path], None]] = {
    "sensors": sensors.report,
    "detect": released.report_detect,
    "period": profile.report_period,
}
ON_NOISE: dict[str, Callable[[], None]] = {
    "fleet": ratios.report_fleet,
    "ratios": ratios.report,
    "released": released.report,
    "profile": profile.report,
    "growth": growth.report,
    "width": width.report,
    "storm": storm.report,
}
PARTS = [*ON_SOLAR, *ON_NOISE]

parser = argparse.ArgumentParser(prog="python -m benchmarks.speed")
parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
parser.add_argument(
    "--data", type=Path, help=f"a folder that holds {sensors.REAL_FILE}; default: generate its like"
)
arguments = parser.parse_args()
if arguments.data and not (arguments.data / sensors.REAL_FILE).is_file():
    parser.error(f"--data lacks {sensors.REAL_FILE}")
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
with TemporaryDirectory() as folder:
    for part in arguments.only:
        if part in ON_SOLAR:
            ON_SOLAR[part](sensors.solar_file(arguments.data, Path(folder)))
        else:
            ON_NOISE[part]()
