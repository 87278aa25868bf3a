"""A transactional loop with the authors' `okaff` for each key, by its streaming interface.

It is spared some of our work: all keys share one feature map, so none learns a bandwidth, and no
state is saved.
"""

import json
import time
from collections import defaultdict

import numpy as np
import okaff

from benchmarks.pipeline.peers import start_job
from benchmarks.pipeline.peers.loop import batches, clients_of

# The package's own defaults.
BURN_IN = 50
LEARNING_RATE, MONITORING_RATE = 0.1, 0.01
QUANTILE = 0.99
FEATURES = okaff.make_rff(np.random.default_rng(0), gamma=0.5, dimension=1, n_rff=500)

COMMIT_INTERVAL_S = 1.0


class Monitor:
    def __init__(self) -> None:
        self._detector = okaff.OKAFF(feat_func=FEATURES)
        self._threshold = okaff.OKAFFAdaptiveThreshold(LEARNING_RATE, QUANTILE, t0=BURN_IN + 1)

    def alarms_at(self, value: float) -> bool:
        if self._threshold.update(self._detector.update_stat(np.array([value]))):
            self._detector.reset()
            self._threshold.reset()
            self._threshold.alpha = LEARNING_RATE
            return True
        if self._threshold.time == BURN_IN:
            self._threshold.alpha = MONITORING_RATE
        return False


def main() -> None:
    job, handled = start_job(), 0
    clients = clients_of(job)
    consumer, producer = (
        clients.consumer(job.group, large_fetches=True),
        clients.producer(job.group),
    )
    monitors: defaultdict[bytes, Monitor] = defaultdict(Monitor)
    producer.init_transactions()
    committed_at = time.monotonic()

    def commit(alarms: list[tuple[bytes, str]]) -> None:
        producer.begin_transaction()
        for key, alarm in alarms:
            producer.produce(job.alarm_topic, alarm, key)
        positions = consumer.position(consumer.assignment())
        producer.send_offsets_to_transaction(positions, consumer.consumer_group_metadata())
        producer.commit_transaction()

    for batch in batches(consumer, job):
        alarms = []
        for message in batch:
            if (key := message.key()) is None or message.error():
                continue
            handled += 1
            try:
                value = json.loads(message.value() or b"")["value"]
            except ValueError:
                continue
            if monitors[key].alarms_at(value):
                source = {"partition": message.partition(), "offset": message.offset()}
                alarms.append((key, json.dumps({"stream": key.decode(), "source": source})))
        if alarms or time.monotonic() - committed_at >= COMMIT_INTERVAL_S:
            commit(alarms)
            committed_at = time.monotonic()
    commit([])
    consumer.close()
    print(handled)


if __name__ == "__main__":
    main()
