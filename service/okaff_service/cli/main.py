"""Choose a command, and turn its errors into a message and an exit status."""

import errno
import logging
import os
import sys
from argparse import ArgumentParser
from collections.abc import Sequence
from importlib import import_module
from importlib.metadata import version

from okaff_service.cli.terminal import note, start_logging
from okaff_service.errors import ServiceError, UsageError
from okaff_service.ingest import DecoderUnavailable
from okaff_service.runtime.delivery.ports import LogUnavailable

# Modules of this package, each with `configure(parser)` and `run(arguments)`, and a docstring that
# is its help.
COMMANDS = (
    *("serve", "demo", "inspect", "detect", "send", "simulate", "alarms"),
    *("accept", "dismiss", "reset", "move", "calibrate", "checkpoints", "prune"),
)
# These share the module `stream_actions`, so their help is here.
_STREAM_ACTIONS = {
    "accept": "Take streams' present behaviour as normal, which ends their open episodes.",
    "dismiss": "Say that streams' alarms were wrong, so that the same changes do not page again.",
    "reset": "Make streams forget what they have learned, and warm up again.",
    "move": "Give all that a stream has learned to a new id, when its sensor is renamed.",
}


def build_parser(names: Sequence[str] = COMMANDS) -> ArgumentParser:
    parser = ArgumentParser(
        prog="okaff",
        description="Tells you when a sensor's behaviour has changed.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=version("okaff-service"))
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in names:
        module_name = "stream_actions" if name in _STREAM_ACTIONS else name
        module = import_module(f"{__package__}.{module_name}")
        summary = _STREAM_ACTIONS.get(name, module.__doc__)
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        command.set_defaults(command=name, run=module.run, verbosity=logging.WARNING)
        module.configure(command)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    argv = sys.argv[1:] if argv is None else argv
    # Loading every command, and so the HTTP server, would double the time to start.
    named = [name for name in argv[:1] if name in COMMANDS]
    arguments = build_parser(named or COMMANDS).parse_args(argv)
    start_logging(arguments.verbosity)
    try:
        arguments.run(arguments)
    except (UsageError, ServiceError, LogUnavailable, DecoderUnavailable) as error:
        note(f"okaff: {error}", logging.ERROR)
        return 2 if isinstance(error, UsageError) else 1
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        _drop_output()  # The reader has closed the pipe, as `head` does.
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT):
            raise
        _drop_output()
        note(f"okaff: cannot write the output or a scratch file: {error.strerror}", logging.ERROR)
        return 1
    return 0


def _drop_output() -> None:
    """Discard unwritten output, which Python would try to flush as it exits, and fail again."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
