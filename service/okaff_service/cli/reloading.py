"""Give a running worker the settings as they now stand, or leave it the old ones."""

import logging
import signal
from collections.abc import Callable

from okaff_service.errors import UsageError
from okaff_service.runtime.delivery.worker import Worker
from okaff_service.settings import PIPELINE_SETTINGS, Settings

logger = logging.getLogger(__name__)

_LIVE = PIPELINE_SETTINGS | {"topics"}


class Reloader:
    """Call it between the worker's steps. Only names are logged, since values may be secret."""

    def __init__(self, worker: Worker, settings: Settings, load: Callable[[], Settings]) -> None:
        self._worker = worker
        self._in_force = settings
        self._load = load

    def reload(self) -> None:
        try:
            loaded = self._load()
            changed = [name for name, value in loaded if value != getattr(self._in_force, name)]
            live = {name: getattr(loaded, name) for name in changed if name in _LIVE}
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
        if fixed := sorted(set(changed) - _LIVE):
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
