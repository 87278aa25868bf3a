"""Consume and `json.loads`, and nothing else."""

import json

from benchmarks.pipeline.peers import start_job
from benchmarks.pipeline.peers.loop import batches, clients_of


def main() -> None:
    job, handled = start_job(), 0
    consumer = clients_of(job).consumer(job.group, large_fetches=True)
    for batch in batches(consumer, job):
        for message in batch:
            if (value := message.value()) and not message.error():
                handled += 1
                try:
                    json.loads(value)
                except ValueError:
                    continue
        consumer.commit(asynchronous=True)
    consumer.close()
    print(handled)


if __name__ == "__main__":
    main()
