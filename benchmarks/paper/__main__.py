"""Repeat the paper's experiments. They are seeded, so a run repeats exactly on one machine."""

import zlib
from argparse import ArgumentParser
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.paper import adaptive, features, fixed, referee, tcpd
from benchmarks.paper.curves import Plot
from benchmarks.paper.protocol import Rng

_DOCS = Path(__file__).parents[2] / "docs"
_DEFAULT_STUDIES = ("adaptive", "fixed", "features", "tcpd")


def main() -> None:
    parser = ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder that holds tcpd/")
    parser.add_argument(
        "--only",
        nargs="+",
        choices=[*_DEFAULT_STUDIES, "referee"],
        help="studies to run; the default is all but the referee",
    )
    parser.add_argument("--plots", type=Path, default=_DOCS, help="where plots go (docs/)")
    parser.add_argument("--seed", type=int, default=2026)
    arguments = parser.parse_args()
    if not arguments.data and "tcpd" in (arguments.only or ()):
        parser.error("the TCPD table needs --data")
    if not arguments.plots.is_dir():
        parser.error(f"--plots is not a folder: {arguments.plots}")
    if arguments.seed < 0:
        parser.error(f"--seed must be 0 or more, not {arguments.seed}")
    try:
        series = tcpd.load(arguments.data) if arguments.data else []
    except (FileNotFoundError, NotADirectoryError) as error:
        parser.error(f"--data lacks {error.filename}")

    studies: dict[str, Callable[[Rng], Iterable[str | Plot]]] = {
        "adaptive": adaptive.study,
        "fixed": fixed.study,
        "features": features.study,
        "tcpd": partial(tcpd.study, series),
        "referee": referee.study,
    }
    for name in arguments.only or _DEFAULT_STUDIES:
        if name == "tcpd" and not series:
            print("\nThe TCPD table is skipped: it needs --data, a folder that holds tcpd/.")
            continue
        rng = np.random.default_rng([arguments.seed, zlib.crc32(name.encode())])
        for result in studies[name](rng):
            if isinstance(result, Plot):
                result.figure.savefig(arguments.plots / result.file_name, dpi=90)
                print(f"\n![{result.description}]({result.file_name})", flush=True)
            else:
                print(result, flush=True)


if __name__ == "__main__":
    main()
