"""Look at a sample of messages for signs that they are misread. It changes no stream."""

from okaff_service.ingest.inspect.lookout import Lookout
from okaff_service.ingest.inspect.signs import Sign, signs_in
from okaff_service.ingest.inspect.survey import Survey

__all__ = ["Lookout", "Sign", "Survey", "signs_in"]
