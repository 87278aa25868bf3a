"""The page that `okaff detect --report` writes."""

from okaff_service.outputs.report.page import render_page
from okaff_service.outputs.report.recording import Recording

__all__ = ["Recording", "render_page"]
