"""The real worker: as `okaff serve` in a process of its own, or stepped in this one."""

import sys
import time
from collections.abc import Callable, Sequence
from typing import Any

import httpx
from prometheus_client.parser import text_string_to_metric_families

from benchmarks.rig.kafka import PATIENCE_S
from benchmarks.rig.processes import Child
from okaff_service.runtime.delivery.worker import Worker
from okaff_service.settings import Settings
from tests.support.waiting import free_ports

# A process is paused while the others take their turns, and Kafka must not give it up for dead.
PAUSE_LIMIT_MS = int(PATIENCE_S * 1e3)
PAUSABLE_CONSUMER = {"session.timeout.ms": PAUSE_LIMIT_MS, "max.poll.interval.ms": PAUSE_LIMIT_MS}
PAUSABLE_PRODUCER = {"transaction.timeout.ms": PAUSE_LIMIT_MS}


class Served(Child):
    """`okaff serve` with the settings that were given a value. `module` may wrap the command."""

    def __init__(
        self, settings: Settings, module: str = "okaff_service", flags: Sequence[str] = ()
    ) -> None:
        (port,) = free_ports(1)
        command = [sys.executable, "-m", module, "serve", "--port", str(port), *flags]
        for name, value in settings.model_dump(exclude_defaults=True).items():
            flag = f"--{name.replace('_', '-')}"
            command += [flag] if value is True else [flag, str(value)]
        for name, value in (PAUSABLE_CONSUMER | PAUSABLE_PRODUCER).items():
            command += ["-X", f"{name}={value}"]
        super().__init__(command, settings.state_dir.with_name(f"{settings.group_id}.log"))
        self.url = f"http://127.0.0.1:{port}"
        self._http = httpx.Client(base_url=self.url, trust_env=False, timeout=PATIENCE_S)

    def is_ready(self) -> bool:
        try:
            return self._http.get("/readyz").is_success
        except httpx.TransportError:
            return False

    def get(self, path: str) -> Any:
        return self._http.get(path).raise_for_status().json()

    def metrics(self) -> dict[str, list[float]]:
        """Each name's values, one for each set of labels."""
        found: dict[str, list[float]] = {}
        text = self._http.get("/metrics").raise_for_status().text
        for family in text_string_to_metric_families(text):
            for sample in family.samples:
                found.setdefault(sample.name, []).append(sample.value)
        return found


def step_until(worker: Worker, condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + PATIENCE_S
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"the worker is stuck: {worker.problem()}")
        worker.step()


def seconds(work: Callable[[], object]) -> float:
    began_at = time.perf_counter()
    work()
    return time.perf_counter() - began_at


def records_read(worker: Worker) -> int:
    return sum(partition.next_offset for partition in worker.loaded())
