"""Messages framed for a Schema Registry."""

from okaff_service.ingest.documents import Documents
from okaff_service.ingest.formats.unframer import Unframer
from okaff_service.ingest.readings import Reading


class Framed:
    def __init__(self, unframer: Unframer, documents: Documents) -> None:
        self._unframer = unframer
        self._documents = documents

    def decode(self, key: bytes | None, value: bytes, timestamp_ms: int) -> list[Reading]:
        return self._documents.read(self._unframer.document(value), key, timestamp_ms)
