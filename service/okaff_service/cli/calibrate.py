"""Choose the limit L of one of the paper's rules for a wanted false-alarm interval."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from tqdm import tqdm

from okaff_core import calibrate_limit
from okaff_service.cli.flags import add_file_flags, add_settings, file_reader, file_settings_from
from okaff_service.cli.terminal import note
from okaff_service.errors import UsageError
from okaff_service.ingest import Decoder, DecodingSettings, Reading, Rejected
from okaff_service.ingest.files import FileReader
from okaff_service.pipeline.settings import CoreSettings


def configure(parser: ArgumentParser) -> None:
    source = parser.add_mutually_exclusive_group()
    source.add_argument(
        "file", type=Path, nargs="?", metavar="FILE", help="One stream's readings, with no change."
    )
    source.add_argument(
        "--dim", type=int, default=1, metavar="N", help="Or Gaussian channels. Default: 1."
    )
    parser.add_argument(
        "--arl",
        dest="wanted_arl",
        type=float,
        default=500,
        metavar="N",
        help="Mean readings between false alarms. Default: 500.",
    )
    parser.add_argument(
        "--rule", dest="paper_rule", default="adaptive", metavar="RULE", help="Default: adaptive."
    )
    parser.add_argument(
        "--runs", type=int, default=400, metavar="N", help="Streams to simulate. Default: 400."
    )
    add_file_flags(parser)
    unused = ("rule", "arl", "limit", "restart", "accept_after_s", "use_times")
    add_settings(parser, DecodingSettings, CoreSettings, without=unused)


def run(arguments: Namespace) -> None:
    settings = file_settings_from(arguments, rule=arguments.paper_rule, arl=None, limit=None)
    config, reference = settings.detector_config(), None
    if arguments.file:
        reference = _reference(file_reader(arguments, settings, note), settings)
    with tqdm(total=100, bar_format="{l_bar}{bar}| {elapsed}", disable=None, leave=False) as bar:
        try:
            found = calibrate_limit(
                arguments.wanted_arl,
                len(reference[0]) if reference else arguments.dim,
                config,
                reference=reference,
                runs=arguments.runs,
                progress=lambda share: bar.update(int(100 * share) - bar.n),
            )
        except ValueError as error:
            raise UsageError(str(error)) from None
    note(f"Mean run length in {arguments.runs} simulated streams: {found.arl:,.0f}.")
    if found.unfinished_runs:
        note(f"{found.unfinished_runs} were cut off before they alarmed; the true mean is higher.")
    print(f"--rule {config.rule} --limit {found.limit:.4g}")


def _reference(file: FileReader, settings: DecodingSettings) -> list[list[float]]:
    """The rows that have every channel."""
    decoder, unusable = Decoder(settings), 0
    readings: list[Reading] = []
    for _, timestamp_ms, key, value in file.records():
        try:
            readings += decoder.decode(key, value, timestamp_ms)
        except Rejected:
            unusable += 1
    streams = {stream for stream, _, _, _ in readings}
    if len(streams) != 1:
        raise UsageError(
            f"{file.name} has readings of {len(streams)} streams; it needs exactly one"
        )
    channels = max((names for _, _, names, _ in readings), key=len)
    rows = [values for _, _, names, values in readings if names == channels]
    note(f"Channels: {', '.join(channels)}. Rows used: {len(rows)}.")
    if left_out := unusable + file.remarks.unreadable_rows + len(readings) - len(rows):
        note(f"Rows left out as unreadable or incomplete: {left_out}.")
    return rows
