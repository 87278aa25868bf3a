import argparse
import os

from benchmarks.speed import growth, profile, ratios, released, storm, width

PARTS = {
    "ratios": ratios.report,
    "released": released.report,
    "profile": profile.report,
    "growth": growth.report,
    "width": width.report,
    "storm": storm.report,
}

parser = argparse.ArgumentParser(prog="python -m benchmarks.speed")
parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
chosen = parser.parse_args().only
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
for part in chosen:
    PARTS[part]()
