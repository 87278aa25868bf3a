"""Print the quality tables. They are seeded, so a run repeats exactly on one machine."""

import multiprocessing
import zlib
from argparse import ArgumentParser, Namespace
from multiprocessing.pool import Pool
from pathlib import Path

import numpy as np

from benchmarks.quality import real
from benchmarks.quality.ablation import VARIANTS
from benchmarks.quality.reports import REPORTS, Report, ablation_report
from benchmarks.quality.sensors import SETS, Sensors
from benchmarks.quality.simulated import SECTIONS
from benchmarks.tables import Row, line, table

_NEED_DATA = ("real", *REPORTS)
_SIMULATED_SEED, _SENSORS_SEED = 2026, 0


def _run(job: tuple[str, int, int]) -> list[Row]:
    name, place, seed = job
    rng = np.random.default_rng([seed, zlib.crc32(name.encode()), place])
    return list(SECTIONS[name].jobs[place](rng))


def _print_section(name: str, seed: int, pool: Pool) -> None:
    section = SECTIONS[name]
    print(table(section.caption, section.header), flush=True)
    for rows in pool.imap(_run, [(name, place, seed) for place in range(len(section.jobs))]):
        print("\n".join(map(line, rows)), flush=True)


def _print_reports(reports: list[Report], sensors: Sensors) -> None:
    for report in reports:
        if report.sets:
            scores = sensors.score(report.detectors, report.sets)
            print("\n".join(report.tables(scores)), flush=True)


def _arguments(parser: ArgumentParser) -> Namespace:
    folders = ", ".join(f"{name}/" for name in (*SETS, "nab", "tcpd") if name != "episodes")
    parser.add_argument("--data", type=Path, help=f"a folder that holds {folders}")
    parser.add_argument(
        "--only", nargs="+", choices=[*SECTIONS, *_NEED_DATA], help="tables to print"
    )
    parser.add_argument(
        "--sets", nargs="+", choices=SETS, default=SETS, help=f"sets for {', '.join(REPORTS)}"
    )
    parser.add_argument(
        "--variants", nargs="+", choices=VARIANTS, default=VARIANTS, help="rows for ablation"
    )
    parser.add_argument(
        "--seed",
        type=int,
        help=f"default: {_SIMULATED_SEED} for simulated streams, {_SENSORS_SEED} for real sensors",
    )
    arguments = parser.parse_args()
    arguments.only = arguments.only or [*SECTIONS, *(_NEED_DATA if arguments.data else ())]
    if arguments.seed is not None and arguments.seed < 0:
        parser.error(f"--seed must be 0 or more, not {arguments.seed}")
    for name in arguments.only:
        if name in _NEED_DATA and not arguments.data:
            parser.error(f"the {name} table needs --data")
    return arguments


def main() -> None:
    parser = ArgumentParser(prog="python -m benchmarks.quality", description=__doc__)
    arguments = _arguments(parser)
    known = REPORTS | {"ablation": ablation_report(arguments.variants)}
    reports = [known[name].on(arguments.sets) for name in arguments.only if name in known]
    seed = arguments.seed
    if reports and not any(report.sets for report in reports):
        parser.error("the chosen tables show none of the chosen --sets")
    try:
        if "real" in arguments.only:
            SECTIONS["real"] = real.section(arguments.data)
        sets = {name for report in reports for name in report.sets}
        sensors = Sensors.load(arguments.data, sets, _SENSORS_SEED if seed is None else seed)
    except (FileNotFoundError, NotADirectoryError) as error:
        parser.error(f"--data lacks {error.filename}")

    # Forked workers inherit the sections, whose jobs cannot be pickled.
    with multiprocessing.get_context("fork").Pool() as pool:
        for name in arguments.only:
            if name in SECTIONS:
                _print_section(name, _SIMULATED_SEED if seed is None else seed, pool)
    _print_reports(reports, sensors)


if __name__ == "__main__":
    main()
