"""The metric of how many partitions the group should be watching.

No worker's own series shows a partition that has no owner, as when the broker keeps it for a member
that has gone.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import Future
from threading import Lock

from prometheus_client import Metric
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from okaff_service.runtime.background import PeriodicTask


class InputPartitions(Collector):
    """A scrape never waits for Kafka. It has the latest answer, and asks for the next."""

    def __init__(self, ask: Callable[[], Future[int]]) -> None:
        self._ask = ask
        self._task = PeriodicTask[int]()
        self._count: int | None = None
        self._one_at_a_time = Lock()

    def collect(self) -> Iterator[Metric]:
        with self._one_at_a_time:
            if (asked := self._task.take_finished()) and asked.exception() is None:
                self._count = asked.result()
            self._task.start_if_due(self._ask)
        family = GaugeMetricFamily("okaff_input_partitions", "Partitions of all input topics.")
        if self._count is not None:
            family.add_metric([], self._count)
        yield family
