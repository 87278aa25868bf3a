"""List and verify checkpoint files."""

import json
from argparse import ArgumentParser, Namespace
from collections import Counter
from dataclasses import asdict
from pathlib import Path

from okaff_service.cli.printing import add_format_flag
from okaff_service.cli.terminal import note, printable
from okaff_service.errors import ServiceError, UsageError
from okaff_service.runtime.checkpoints.inspection import FileStatus, find_files, inspect_file

_ROW = "{:<10} {:>9} {:>14} {:>9} {:>13}  {}"


def configure(parser: ArgumentParser) -> None:
    parser.add_argument(
        "folder", type=Path, metavar="DIR", help="A state folder, or any folder or file in one."
    )
    add_format_flag(parser, item="file")


def run(arguments: Namespace) -> None:
    try:
        paths = find_files(arguments.folder)
    except OSError as error:
        raise UsageError(f"cannot read {error.filename}: {error.strerror}") from None
    if paths and arguments.format == "table":
        print(_ROW.format("status", "partition", "next offset", "streams", "bytes", "file"))
    statuses: Counter[str] = Counter()
    for finding in filter(None, map(inspect_file, paths)):
        statuses[finding.status] += 1
        print(json.dumps(asdict(finding)) if arguments.format == "jsonl" else _row(finding))
    summary = ", ".join(f"{count} {status}" for status, count in sorted(statuses.items()))
    if statuses.keys() - {"sound"}:
        raise ServiceError(f"some checkpoints cannot be used: {summary}")
    note(f"Checkpoints in {arguments.folder}: {summary or 'none'}.")


def _row(finding: FileStatus) -> str:
    figures = (finding.partition, finding.next_offset, finding.streams, finding.size_bytes)
    file = f"{finding.path}: {finding.problem}" if finding.problem else finding.path
    return printable(_ROW.format(finding.status, *("-" if n is None else n for n in figures), file))
