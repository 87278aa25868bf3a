"""Read a file as the records that a producer would have sent, so one decoder serves both."""

from okaff_service.ingest.files.options import FileOptions
from okaff_service.ingest.files.reader import FileReader

__all__ = ["FileOptions", "FileReader"]
