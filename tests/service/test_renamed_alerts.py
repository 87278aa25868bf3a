"""An upgrade may rename a stream while its alerts fire. That pages nobody."""

import json
from dataclasses import replace

import numpy as np
import pytest

from tests.service.processing import config_from
from tests.support.paging import Plant, evaluated

OLD, NEW = "north/gw/pump", "north/gw/pump/flow"


@pytest.fixture
def plant(tmp_path):
    return Plant(tmp_path, partitions=1)


class Upgraded:
    """The plant's alerts, as a worker has them that took them over under the id `OLD`."""

    def __init__(self, plant, former_ids):
        self._plant = plant
        (partition,) = plant.worker.loaded()
        partition.processor.streams.renamed_from.update(former_ids)
        first, *_ = evaluated(plant)
        labels = tuple(sorted((first.label | {"stream": OLD}).items()))
        self.alerts = [replace(first, labels=labels, lineage_root="", raised_s=plant.wall_s())]

    def after(self, seconds):
        """Each alert's stream, and whether it fires."""
        self._plant.run(seconds)
        self.alerts = evaluated(self._plant, self.alerts)
        return [(alert.label["stream"], not alert.ended) for alert in self.alerts]


def test_a_change_keeps_its_alert_until_it_recovers(plant):
    sensor = plant.sensor(NEW, learned=400)
    plant.run(5)
    sensor.levels["flow"] = 300
    plant.run(30)
    upgraded = Upgraded(plant, {})
    assert upgraded.after(10) == [(OLD, True)]
    sensor.levels["flow"] = 100
    assert upgraded.after(120) == [(OLD, False)]


def silence(plant, *streams):
    sensors = [plant.sensor(stream) for stream in streams]
    plant.run(10)
    for sensor in sensors:
        sensor.dead = True
    plant.run(600)
    return sensors


def test_a_silence_keeps_its_alert_and_the_next_has_the_new_id(plant):
    (sensor,) = silence(plant, NEW)
    upgraded = Upgraded(plant, {NEW: OLD})
    assert upgraded.after(10) == upgraded.after(10) == [(OLD, True)]
    assert "pump%2Fflow" in upgraded.alerts[0].generator_url
    sensor.dead = False
    assert upgraded.after(30) == [(OLD, False)]
    sensor.dead = True
    assert upgraded.after(7_200) == [(OLD, False), (NEW, True)]


def test_one_alert_stands_for_all_the_streams_that_had_its_id(plant):
    first, second = silence(plant, NEW, f"{OLD}/rpm")
    upgraded = Upgraded(plant, {first.stream: OLD, second.stream: OLD})
    assert upgraded.after(10) == [(OLD, True)]
    first.dead = False
    assert upgraded.after(30) == [(OLD, True)]
    second.dead = False
    assert upgraded.after(30) == [(OLD, False)]


def test_a_new_stream_with_the_former_id_pages_once(plant):
    silence(plant, NEW)
    upgraded = Upgraded(plant, {NEW: OLD})
    silence(plant, OLD)
    assert upgraded.after(10) == upgraded.after(10) == [(OLD, True), (NEW, True)]


def test_an_episode_that_opens_is_renamed_and_ends_between_two_evaluations_is_told(tmp_path):
    plant = Plant(tmp_path, partitions=1, message_format="json", silent_after_s=0)
    noise, start_ms = np.random.default_rng(0).normal(size=500), int(plant.wall_s() * 1e3)

    def read_backlog(ticks):
        for tick in ticks:
            message = {"metric": "flow", "value": 20 * (350 <= tick < 420) + noise[tick]}
            record = OLD.encode(), json.dumps(message).encode()
            plant.partition.append([record], timestamp_ms=start_ms - 1_000 * (500 - tick))
        plant.settle()

    plant.tick()
    read_backlog(range(400))
    plant.reload(config_from(silent_after_s=0))
    plant.settle()
    read_backlog(range(400, 500))
    events = [(event.stream, event.phase) for event in plant.cluster.events]
    assert events == [(OLD, "opened"), (NEW, "recovered")]
    plant.run(5)
    summaries = plant.manager.summaries()
    assert list(summaries) == [NEW]
    assert summaries[NEW].startswith("This has already ended")
    plant.run(100, step_s=20)
    assert (plant.manager.resolved(), plant.manager.held) == ({NEW}, {})
