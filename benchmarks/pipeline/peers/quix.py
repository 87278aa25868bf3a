"""Quix Streams, exactly-once, with river's Page-Hinkley for each key in its state store.

Quix stores JSON by default, and its docs offer pickle for objects. Pickling a detector for each
reading is much slower, so this keeps the few numbers that change, and loads them into one detector.
It runs in an environment of its own, since Quix needs an older confluent-kafka than we do.
"""

from operator import attrgetter
from typing import Any

from quixstreams import Application, State, message_context
from river.drift import PageHinkley

from benchmarks.pipeline.peers import start_job

Json = dict[str, Any]

_numbers_of = attrgetter(
    *("_drift_detected", "_x_mean.n", "_x_mean._mean"),
    *("_sum_increase", "_sum_decrease", "_min_increase", "_max_decrease"),
)


class Detectors:
    def __init__(self) -> None:
        self._detector: Any = PageHinkley()
        self._fresh = _numbers_of(self._detector)
        self.handled = 0

    def alarms_at(self, reading: Json, state: State) -> bool:
        self.handled += 1
        detector = self._detector
        (
            detector._drift_detected,
            detector._x_mean.n,
            detector._x_mean._mean,
            detector._sum_increase,
            detector._sum_decrease,
            detector._min_increase,
            detector._max_decrease,
        ) = state.get("detector", self._fresh)
        detector.update(reading["value"])
        state.set("detector", _numbers_of(detector))
        return bool(detector.drift_detected)

    def skip_broken(self, _: Exception, message: object, __: object) -> bool:
        self.handled += message is not None
        return message is not None


def alarm(_: Json, key: bytes, *__: object) -> Json:
    context = message_context()
    source = {"partition": context.partition, "offset": context.offset}
    return {"stream": key.decode(), "source": source}


def main() -> None:
    job, detectors = start_job(), Detectors()
    app = Application(
        job.address,
        consumer_group=job.group,
        processing_guarantee="exactly-once",
        state_dir=job.state_dir,
        consumer_extra_config=job.consumer_properties | {"fetch.queue.backoff.ms": 10},
        producer_extra_config=job.producer_properties,
        on_consumer_error=detectors.skip_broken,
        loglevel="WARNING",
    )
    readings = app.dataframe(app.topic(job.input_topic))
    changes = readings.filter(detectors.alarms_at, stateful=True)
    changes.apply(alarm, metadata=True).to_topic(app.topic(job.alarm_topic))
    app.run()
    print(detectors.handled)


if __name__ == "__main__":
    main()
