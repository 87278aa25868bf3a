"""Run a worker and its HTTP API."""

import logging
import os
from argparse import ArgumentParser, Namespace

from okaff_service.alerting.settings import AlertingSettings
from okaff_service.api.server import HttpServer
from okaff_service.api.settings import ApiSettings
from okaff_service.cli.flags import add_settings, settings_from
from okaff_service.cli.reloading import Reloader, watch_for_hangup
from okaff_service.cli.terminal import use_log_format, watch_for_stop
from okaff_service.decoding import DecodingSettings, RegistrySettings
from okaff_service.delivery.settings import DeliverySettings
from okaff_service.detection import DetectorSettings
from okaff_service.kafka.settings import ClusterSettings, GroupSettings
from okaff_service.log_settings import LogSettings
from okaff_service.scrape.settings import ScrapeSettings
from okaff_service.service import running_worker
from okaff_service.settings import unknown_variables

logger = logging.getLogger(__name__)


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
