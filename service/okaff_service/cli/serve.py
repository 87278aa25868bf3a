"""Run a worker and its HTTP API."""

import logging
import os
import signal
from argparse import ArgumentParser, Namespace
from collections.abc import Callable

from okaff_service.cli.flags import add_settings, settings_from
from okaff_service.cli.terminal import use_log_format, watch_for_stop
from okaff_service.errors import UsageError
from okaff_service.ingest import DecodingSettings, RegistrySettings
from okaff_service.log_settings import LogSettings
from okaff_service.outputs.alertmanager.settings import AlertingSettings
from okaff_service.outputs.api.server import HttpServer
from okaff_service.outputs.api.settings import ApiSettings
from okaff_service.outputs.metrics.settings import ScrapeSettings
from okaff_service.pipeline import DetectorSettings
from okaff_service.runtime.delivery.settings import DeliverySettings
from okaff_service.runtime.delivery.worker import Worker
from okaff_service.runtime.kafka.settings import ClusterSettings, GroupSettings
from okaff_service.service import running_worker
from okaff_service.settings import PIPELINE_SETTINGS, Settings, unknown_variables

logger = logging.getLogger(__name__)

_RELOADABLE = PIPELINE_SETTINGS | {"topics"}


def configure(parser: ArgumentParser) -> None:
    parser.set_defaults(verbosity=logging.INFO)
    add_settings(
        parser,
        ClusterSettings,
        GroupSettings,
        DecodingSettings,
        RegistrySettings,
        DetectorSettings,
        DeliverySettings,
        ApiSettings,
        AlertingSettings,
        LogSettings,
        ScrapeSettings,
    )


def run(arguments: Namespace) -> None:
    reload_requested = watch_for_hangup()
    settings = settings_from(arguments)
    use_log_format(settings.log_format)
    for remark in unknown_variables(os.environ):
        logger.warning("%s", remark)
    stop_requested = watch_for_stop()
    http = HttpServer(settings.http_host, settings.http_port, settings.local_only)
    with running_worker(settings, http) as worker:
        reloader = Reloader(worker, settings, lambda: settings_from(arguments))
        while not stop_requested():
            if reload_requested():
                reloader.reload()
            worker.step()


class Reloader:
    """Gives a running worker the settings as they now stand, or leaves it the old ones.

    Call it between the worker's steps. Only names are logged, since values may be secret.
    """

    def __init__(self, worker: Worker, settings: Settings, load: Callable[[], Settings]) -> None:
        self._worker = worker
        self._in_force = settings
        self._load = load

    def reload(self) -> None:
        try:
            loaded = self._load()
            changed = [name for name, value in loaded if value != getattr(self._in_force, name)]
            live = {name: getattr(loaded, name) for name in changed if name in _RELOADABLE}
            settings = self._in_force.model_copy(update=live)
            configs = settings.pipeline_configs()
        except UsageError as error:
            logger.error("the settings were not reloaded, and the old ones stay: %s", error)
            self._worker.reporter.reload_ended(applied=False)
            return
        if live:
            self._worker.reload(configs)
        self._in_force = settings
        self._worker.reporter.reload_ended(applied=True)
        logger.info("reloaded the settings; changed: %s", ", ".join(sorted(live)) or "none")
        if fixed := sorted(set(changed) - _RELOADABLE):
            logger.warning("these settings change only with a restart: %s", ", ".join(fixed))


def watch_for_hangup() -> Callable[[], bool]:
    """Note SIGHUP instead of dying of it. Each call says whether one has come since the last."""
    received: list[int] = []

    def came() -> bool:
        if not received:
            return False
        received.clear()
        return True

    if hasattr(signal, "SIGHUP"):
        signal.signal(signal.SIGHUP, lambda number, _: received.append(number))
    return came
