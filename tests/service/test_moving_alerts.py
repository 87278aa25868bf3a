"""A stream that moves takes its alerts along: none is resolved early, and none is raised again."""

import pytest

from tests.support.memory import partition_id
from tests.support.paging import Plant

PUMP = "north/gw/pump"


@pytest.fixture(params=["one worker", "two workers"])
def plant(request, tmp_path):
    plant = Plant(tmp_path)
    if request.param == "two workers":
        plant.start(name="other", volume="other")
        plant.settle()
    return plant


def faulty(plant, stream=PUMP, partition=0):
    sensor = plant.sensor(stream, partition, learned=400)
    plant.run(5)
    sensor.levels["flow"] = 300
    plant.run(20)
    assert len(plant.manager.held) == 1
    return sensor


def assert_one_alert_until_the_repair(plant, sensor):
    labels = set(plant.manager.held)
    plant.run(70, step_s=10)
    plant.start(name="worker")
    plant.run(40, step_s=10)
    assert (set(plant.manager.held), plant.manager.resolved()) == (labels, set())
    sensor.levels["flow"] = 100
    plant.run(150, step_s=10)
    assert {frozenset(alert["labels"].items()) for alert in plant.manager.posted} == labels
    statuses = [alert["status"] for alert in plant.manager.posted]
    assert (statuses, plant.manager.held) == (sorted(statuses), {})


def test_an_alert_follows_its_stream_there_and_back(plant):
    sensor = faulty(plant)
    for sensor.partition in (1, 0, 1):
        plant.run(20)
    assert_one_alert_until_the_repair(plant, sensor)


@pytest.mark.parametrize("partition", [0, 1])
def test_an_alert_follows_a_rename(plant, partition):
    sensor = faulty(plant)
    plant.running["worker"][0].move(partition_id(0), PUMP, partition_id(0), "south/gw/pump")
    plant.step(8)
    sensor.stream, sensor.partition = "south/gw/pump", partition
    assert_one_alert_until_the_repair(plant, sensor)


def test_a_silence_is_resolved_when_its_sensor_comes_back_on_another_partition(plant):
    sensor = plant.sensor(PUMP)
    plant.run(10)
    sensor.dead = True
    plant.run(80, step_s=4)
    assert len(plant.manager.held) == 1
    sensor.dead, sensor.partition = False, 1
    plant.run(100, step_s=10)
    assert (plant.manager.incidents(), plant.manager.held) == ([{PUMP}], {})


def test_a_fault_that_moves_and_ends_between_two_evaluations_is_told(plant):
    sensor = plant.sensor(PUMP, learned=400)
    plant.run(5)
    for sensor.partition, sensor.levels["flow"], seconds in [(0, 300, 20), (1, 100, 100)]:
        plant.now_s += seconds
        plant._feed()
        plant.settle()
    assert [event.phase for event in plant.cluster.events] == ["opened", "recovered"]
    plant.run(5)
    assert plant.manager.summaries()[PUMP].startswith("This has already ended")


def test_a_member_of_a_group_pages_under_its_input_topic_and_its_group(tmp_path):
    plant = Plant(tmp_path, groups=[{"match": "north/gw/*"}], min_change=10)
    for number in range(3):
        plant.sensor(f"north/gw/{number}", number % 2, learned=400)
    sensor = faulty(plant)
    (labels,) = map(dict, plant.manager.held)
    assert (labels["topic"], labels["group"]) == ("readings", "north/gw/*")
    assert_one_alert_until_the_repair(plant, sensor)
