"""Make streams forget what they have learned, and warm up again."""

from argparse import ArgumentParser, Namespace

from okaff_service.cli.command import add_command_flags, send_commands


def configure(parser: ArgumentParser) -> None:
    add_command_flags(parser)


def run(arguments: Namespace) -> None:
    send_commands("reset", arguments)
