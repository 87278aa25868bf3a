"""Read a file as the commands do, and keep what was said of it."""

from typing import NamedTuple

from okaff_service.ingest import Decoder, DecodingSettings
from okaff_service.ingest.files import FileOptions, FileReader


class Read(NamedTuple):
    readings: list  # (stream, time in s, channels)
    notes: list
    bad_rows: int
    bad_cells: int

    def series(self):
        """The channels of each stream's readings."""
        found = {}
        for stream, _, channels in self.readings:
            found.setdefault(stream, []).append(channels)
        return found

    def times_s(self):
        return [time_s for _, time_s, _ in self.readings]


def read_file(path, lines=None, options=None, **settings):
    """`lines` are written to the path first. A row that the decoder rejects gives no reading."""
    if lines is not None:
        path.write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")
    chosen, notes = DecodingSettings(**settings), []
    file, decoder = (
        FileReader(path, chosen, FileOptions(**options or {}), notes.append),
        Decoder(chosen),
    )
    decoded = [decoder.examine(key, value)[0] for _, _, key, value in file.records()]
    readings = [
        (stream, time_ms / 1e3, dict(zip(names, values, strict=True)))
        for some in decoded
        for stream, time_ms, names, values in some
    ]
    bad_rows = file.remarks.unreadable_rows + decoded.count([])
    return Read(readings, notes, bad_rows, file.remarks.unreadable_cells)
