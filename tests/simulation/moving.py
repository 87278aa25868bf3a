"""Schedules in which streams change partition, are renamed, or are forwarded, among the faults.

Each stream's alarms and state must be those of a run in which all stayed on one partition. No file
is damaged and no worker runs out of patience, since either would rightly cost some readings.
"""

import json
from dataclasses import dataclass, replace
from math import inf

from okaff_service.events import AlarmEvent
from okaff_service.pipeline import PartitionProcessor
from okaff_service.pipeline.streams.places import MOVES_KEPT
from okaff_service.runtime.delivery.commands import UnknownStream
from okaff_service.runtime.delivery.settings import DeliverySettings
from tests.service.processing import config_from
from tests.simulation.schedule import LIMITS, SLOTS, Schedule
from tests.support.fleets import INTERNAL, forwarded, internal_records, records_of
from tests.support.memory import Cluster, partition_id
from tests.support.readings import ORIGIN, START_MS

FIRST_MOVING_SEED = 1_000_000
_ROUNDS = 40  # in each of which every sensor sends a message
# A worker's list of the partitions that have a state may be so many seconds old.
_KNOWN_TO_ALL_S = 3

_QUICK = {"rule": "adaptive", "burn_in": 5, "limit": 0.5, "features": 2, "id_field": "id"}
_WITH_EPISODES = {"burn_in": 20, "features": 2, "id_field": "id"}
# By kind, the settings and the readings in a message. The default rule is slow, so it is rarer.
_KINDS = {
    "keyed": (_QUICK, 1),
    "keyless": (_QUICK, 1),
    "episodes": (_WITH_EPISODES, 5),
    "group": (_WITH_EPISODES | {"groups": [{"match": "pump/*"}]}, 5),
}


def kind_of(seed):
    return ["keyed", "keyed", "keyless", "keyed", "keyed", "episodes", "keyed", "group"][seed % 8]


@dataclass
class _Sensor:
    first_id: str
    id: str
    partition: int
    moves: int = 0
    # Its first offset on that partition, and when that was seen to be committed.
    first_offset: float = inf
    settled_s: float = inf
    is_being_renamed: bool = False  # It sends nothing meanwhile.
    command: tuple | None = None  # the process that was asked, and its answer


class MovingSchedule(Schedule):
    def _plan(self, seed):
        random, self.kind = self.random, kind_of(seed)
        settings, self._readings_a_message = _KINDS[self.kind]
        self.config = config_from(**settings)
        self.configs, self.command_rate, self.patience_s = [self.config], 0, inf
        self.cluster = Cluster(random.choice([2, 3]))
        self.is_forwarded = self.kind in ("keyless", "group")
        if self.is_forwarded:  # An internal record holds many readings.
            self.limits = [replace(own, batch_bytes=3_000, waiting_bytes=20_000) for own in LIMITS]
        # A reading that is forwarded twice is read twice.
        self.exactly_once = self.is_forwarded or random.random() < 0.8
        self.settings = DeliverySettings(
            delivery="exactly-once" if self.exactly_once else "at-least-once",
            checkpoint_interval_s=random.choice([0.2, 1.0, 3.0]),
        )
        shared = {} if random.random() < 0.5 else None
        self.folders = [{} if shared is None else shared for _ in range(SLOTS)]
        self.fault_rate = random.choice([0.01, 0.03, 0.08])
        partitions = range(len(self.cluster.partitions))
        self.sensors = [
            _Sensor(f"pump/{n}", f"pump/{n}", random.choice(partitions)) for n in range(3)
        ]
        self.sent, self._rounds = [], 0
        self.judge = _Judge(self)

    def _send_some(self):
        random, sensor = self.random, self.random.choice(self.sensors)
        for own in self.sensors:
            self._follow(own)
        if random.random() < 0.02 and len(self.cluster.partitions) < 5:
            self.happened["partition added"] += 1
            self.cluster.add_partitions(1)
        is_free = self.now_s - sensor.settled_s > _KNOWN_TO_ALL_S and not sensor.is_being_renamed
        if is_free and sensor.moves < MOVES_KEPT - 1 and random.random() < 0.3:
            self._move(sensor)
        if random.random() < 0.33:
            self._send_round()

    def _move(self, sensor):
        sensor.moves += 1
        if self.is_forwarded or self.random.random() < 0.8:
            others = set(range(len(self.cluster.partitions))) - {sensor.partition}
            sensor.partition = self.random.choice(sorted(others))
            self.happened["change of partition"] += 1
        else:
            sensor.is_being_renamed = True
        sensor.first_offset = sensor.settled_s = inf

    def _follow(self, sensor):
        """Note when its state is on its partition, and repeat a rename until it is answered."""
        position = self.cluster.partitions[sensor.partition].position
        if position and position.offset > sensor.first_offset:
            sensor.settled_s = min(sensor.settled_s, self.now_s)
        if not sensor.is_being_renamed:
            return
        process, answer = sensor.command or (None, None)
        if answer and answer.done() and isinstance(answer.exception(), UnknownStream | None):
            self.happened["rename"] += 1
            sensor.id, sensor.is_being_renamed, sensor.command = f"{sensor.id}+", False, None
        elif self.processes and (process not in self.processes.values() or answer.done()):
            process, key = (
                self.random.choice(list(self.processes.values())),
                partition_id(sensor.partition),
            )
            sensor.command = process, process.worker.move(key, sensor.id, key, f"{sensor.id}+")

    def _send_round(self):
        self._rounds += 1
        size, sent_ms = self._readings_a_message, START_MS + round(1e3 * self.now_s) + self._rounds
        for number, sensor in enumerate(self.sensors):
            if sensor.is_being_renamed or self._rounds > _ROUNDS:
                continue
            level = 100 + 50 * ((self._rounds + 3 * number) // 8 % 2 if size == 1 else 0)
            level += 50 * (number == 0 and size > 1 and 22 <= self._rounds < 32)
            readings = [
                {"ts": START_MS + 1_000 * n, "flow": round(self.random.gauss(level, 1), 3)}
                for n in range(size * self._rounds, size * (self._rounds + 1))
            ]
            key, partition = sensor.id.encode(), self.cluster.partitions[sensor.partition]
            if self.kind == "keyless":
                key, partition = None, self.random.choice(self.cluster.partitions)
            sensor.first_offset = min(sensor.first_offset, partition.high)
            partition.append([(key, _message(sensor.id, readings))], sent_ms)
            self.sent.append(
                (sent_ms, sensor.first_id.encode(), _message(sensor.first_id, readings))
            )

    def _damage(self):
        pass

    def _send_the_rest(self):
        while self._rounds < _ROUNDS:
            self._send_round()
        for slot in set(range(SLOTS)) - self.processes.keys():
            self._start(slot)  # Its folder may have the only checkpoint of a partition.

    def _unfinished(self):
        for sensor in self.sensors:
            self._follow(sensor)
        loaded = [p for process in self.processes.values() for p in process.worker.loaded()]
        return [
            *(
                f"{sensor.id} is being renamed"
                for sensor in self.sensors
                if sensor.is_being_renamed
            ),
            *(f"{p.id} has streams on their way" for p in loaded if p.transfers.outgoing),
            *(
                f"{p.id} has readings to merge"
                for p in loaded
                if p.processor.state.merger.earliest()
            ),
        ]


def _message(stream, readings):
    return json.dumps([reading | {"id": stream} for reading in readings]).encode()


class _Judge:
    def __init__(self, schedule):
        self._schedule = schedule

    def saw_start(self, process):
        pass

    def saw_partition(self, partition):
        pass

    def check(self, workers):
        schedule, happened = self._schedule, self._schedule.happened
        if schedule.kind == "group":
            reference = PartitionProcessor(INTERNAL, schedule.config)
            config = replace(schedule.config, forwards="groups")
            expected = reference.process(internal_records(forwarded(schedule.sent, config))).events
        else:
            reference = PartitionProcessor(ORIGIN, schedule.config)
            expected = reference.process(records_of(schedule.sent)).events
        published = schedule.cluster.events
        if not schedule.exactly_once:
            published = list({event.id: event for event in published}.values())
        assert _told(published) == _told(expected), "events were lost, repeated or changed"
        processors = [partition.processor for worker in workers for partition in worker.loaded()]
        assert _states(processors) == _states([reference]), "the state differs"
        happened[f"{schedule.kind}: alarm"] += len(published)
        sources = {(event.episode, event.source.partition, event.stream) for event in published}
        happened["episode that moved"] += len(sources) - len({event.episode for event in published})


def _told(events):
    """By stream, under its first id. Each episode is numbered as it first appears."""
    told, episodes = {}, {}
    for event in events:
        assert isinstance(event, AlarmEvent)
        stream, fields = (
            event.stream.rstrip("+"),
            event.model_dump(exclude={"id", "source", "stream"}),
        )
        own = episodes.setdefault(stream, {})
        fields["episode"] = own.setdefault(event.episode, len(own))
        told.setdefault(stream, []).append(fields)
    return told


def _states(processors):
    views = [processor.view() for processor in processors]
    return sorted((s.rstrip("+"), repr(view.state(s))) for view in views for s in view.ids())
