"""An upgrade may rename a stream while its alerts fire. That pages nobody."""

from dataclasses import replace

import pytest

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
