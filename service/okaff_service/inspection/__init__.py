"""Look at a sample of messages for signs that they are misread. It changes no stream."""

from okaff_service.inspection.lookout import Lookout
from okaff_service.inspection.signs import Sign, signs_in
from okaff_service.inspection.survey import Survey

__all__ = ["Lookout", "Sign", "Survey", "signs_in"]
