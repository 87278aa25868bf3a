"""JSON: one document, or one object a line, as Telegraf writes them."""

from okaff_service.ingest.documents import Documents
from okaff_service.ingest.formats.json_text import parse_json
from okaff_service.ingest.readings import Reading, Rejected


class Json:
    def __init__(self, documents: Documents) -> None:
        self._documents = documents

    def decode(self, key: bytes | None, value: bytes, timestamp_ms: int) -> list[Reading]:
        try:
            document = parse_json(value)
        except Rejected:
            lines = [line.strip() for line in value.splitlines() if line.strip()]
            if len(lines) < 2 or not all(line[:1] + line[-1:] == b"{}" for line in lines):
                raise
            return self._documents.read_each(map(parse_json, lines), key, timestamp_ms)
        return self._documents.read(document, key, timestamp_ms)
