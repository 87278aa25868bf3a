"""Which streams get Prometheus series of their own."""

from pydantic import Field

from okaff_service.setting_types import NameList, SettingsGroup


class ScrapeSettings(SettingsGroup):
    """Metrics"""

    metric_streams: NameList = ()
    """Patterns of the streams that get series of their own, most wanted first. Default: any."""
    max_metric_streams: int = Field(default=100, ge=0, le=1_000)
    """How many streams on this worker get series of their own."""
