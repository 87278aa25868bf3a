"""Run a worker and its HTTP API."""

import logging
import os
import signal
from argparse import ArgumentParser, Namespace
from collections.abc import Callable

from okaff_service.cli.flags import add_settings, settings_from
from okaff_service.cli.terminal import use_log_format, watch_for_stop
from okaff_service.errors import UsageError
from okaff_service.outputs.api.server import HttpServer
from okaff_service.runtime.delivery.worker import Worker
from okaff_service.service import running_worker
from okaff_service.settings import PIPELINE_SETTINGS, Settings, unknown_variables

logger = logging.getLogger(__name__)

_RELOADABLE = PIPELINE_SETTINGS | {"topics"}


def configure(parser: ArgumentParser) -> None:
    parser.set_defaults(verbosity=logging.INFO)
    add_settings(parser)


def run(arguments: Namespace) -> None:
    hangups: list[int] = []
    if hasattr(signal, "SIGHUP"):
        signal.signal(signal.SIGHUP, lambda number, _: hangups.append(number))
    settings = settings_from(arguments)
    use_log_format(settings.log_format)
    for remark in unknown_variables(os.environ):
        logger.warning("%s", remark)
    stop_requested = watch_for_stop()
    http = HttpServer(settings.http_host, settings.http_port, settings.local_only)
    with running_worker(settings, http) as worker:
        while not stop_requested():
            if hangups:
                hangups.clear()
                settings = reload_settings(worker, settings, lambda: settings_from(arguments))
            worker.step()


def reload_settings(worker: Worker, in_force: Settings, load: Callable[[], Settings]) -> Settings:
    """Give a worker the settings as they now stand, or leave it the old. Returns those it then has.

    Call it between the worker's steps. Only names are logged, since values may be secret.
    """
    try:
        changed = {name: value for name, value in load() if value != getattr(in_force, name)}
        live = {name: value for name, value in changed.items() if name in _RELOADABLE}
        settings = in_force.model_copy(update=live)
        configs = settings.pipeline_configs()
    except UsageError as error:
        logger.error("the settings were not reloaded, and the old ones stay: %s", error)
        worker.reporter.reload_ended(applied=False)
        return in_force
    if live:
        worker.reload(configs)
    worker.reporter.reload_ended(applied=True)
    logger.info("reloaded the settings; changed: %s", ", ".join(sorted(live)) or "none")
    if fixed := sorted(changed.keys() - _RELOADABLE):
        logger.warning("these settings change only with a restart: %s", ", ".join(fixed))
    return settings
