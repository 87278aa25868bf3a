"""Print the quality tables. They are seeded, so a run repeats exactly on one machine."""

import multiprocessing
import zlib
from argparse import ArgumentParser
from pathlib import Path

import numpy as np

from benchmarks.quality import real
from benchmarks.quality.simulated import SECTIONS
from benchmarks.tables import Row, line, table


def _run(job: tuple[str, int, int]) -> list[Row]:
    name, place, seed = job
    rng = np.random.default_rng([seed, zlib.crc32(name.encode()), place])
    return list(SECTIONS[name].jobs[place](rng))


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder that holds skab/, nab/ and tcpd/")
    parser.add_argument("--only", nargs="+", choices=[*SECTIONS, "real"], help="tables to print")
    parser.add_argument("--seed", type=int, default=2026)
    arguments = parser.parse_args()
    if arguments.data:
        try:
            SECTIONS["real"] = real.section(arguments.data)
        except FileNotFoundError as error:
            parser.error(f"--data lacks {error.filename}")
    elif "real" in (arguments.only or ()):
        parser.error("the real table needs --data")

    # Forked workers inherit the sections, whose jobs cannot be pickled.
    with multiprocessing.get_context("fork").Pool() as pool:
        for name in arguments.only or SECTIONS:
            section = SECTIONS[name]
            print(table(section.caption, section.header), flush=True)
            jobs = [(name, place, arguments.seed) for place in range(len(section.jobs))]
            for rows in pool.imap(_run, jobs):
                print("\n".join(map(line, rows)), flush=True)


if __name__ == "__main__":
    main()
