"""Choose a command, and turn its errors into a message and an exit status."""

import errno
import logging
import os
import sys
from argparse import ArgumentParser
from collections.abc import Sequence
from importlib.metadata import version

from okaff_service.cli import (
    accept,
    alarms,
    calibrate,
    checkpoints,
    demo,
    detect,
    inspect,
    prune,
    reset,
    send,
    serve,
    simulate,
)
from okaff_service.cli.terminal import note, start_logging
from okaff_service.delivery.ports import LogUnavailable
from okaff_service.errors import ServiceError, UsageError
from okaff_service.heap import keep_freed_memory

# Each module has `configure(parser)` and `run(arguments)`; its docstring is its help.
COMMANDS = {
    "serve": serve,
    "demo": demo,
    "inspect": inspect,
    "detect": detect,
    "send": send,
    "simulate": simulate,
    "alarms": alarms,
    "accept": accept,
    "reset": reset,
    "calibrate": calibrate,
    "checkpoints": checkpoints,
    "prune": prune,
}


def build_parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="okaff",
        description="Tells you when a sensor's behaviour has changed.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=version("okaff-service"))
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, module in COMMANDS.items():
        command = commands.add_parser(
            name, help=module.__doc__, description=module.__doc__, allow_abbrev=False
        )
        command.set_defaults(run=module.run, verbosity=logging.WARNING)
        module.configure(command)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    start_logging(arguments.verbosity)
    keep_freed_memory()
    try:
        arguments.run(arguments)
    except (UsageError, ServiceError, LogUnavailable) as error:
        note(f"okaff: {error}", logging.ERROR)
        return 2 if isinstance(error, UsageError) else 1
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        _drop_output()  # its reader has gone, as `head` does
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise
        _drop_output()
        note(f"okaff: cannot write the output or a scratch file: {error.strerror}", logging.ERROR)
        return 1
    return 0


def _drop_output() -> None:
    """Or Python would try to write the rest as it exits, and complain again."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
