"""Several input topics: which they are, their settings, and their streams."""

import pytest

from okaff_service.cli.flags import settings_from
from okaff_service.cli.main import build_parser
from okaff_service.errors import UsageError
from okaff_service.settings import load_settings
from tests.service.test_upgrade import SEQUEL, upgraded_world
from tests.support.halfway import lineage
from tests.support.world import World

EXISTING = ["a", "b", "okaff.alarms", "okaff.rejects", "site.1", "site.22", "x.site.1", "_schemas"]


@pytest.mark.parametrize(
    ("given", "read"),
    [
        ("b, a,b", ["a", "b"]),
        (["new", "a"], ["a", "new"]),
        (r"^site\.", ["site.1", "site.22"]),
        (r"^site\.\d{2,3}$,a", ["a", "site.22"]),
        ("^.*", ["a", "b", "site.1", "site.22", "x.site.1"]),
    ],
)
def test_names_and_patterns_choose_the_topics_but_never_an_output(given, read):
    assert load_settings({"input_topic": given}).inputs().among(EXISTING) == read


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ("site.*", "starts with \\^"),
        ("^site(", "no regular expression"),
        (",", "at least one"),
        ("a,okaff.alarms", "also an output"),
    ],
)
def test_a_bad_choice_is_named(given, cause):
    with pytest.raises(UsageError, match=cause):
        load_settings({"input_topic": given})


def test_a_repeated_flag_adds_a_topic():
    arguments = build_parser().parse_args(["serve", "--input-topic", "a", "--input-topic", "b,c"])
    assert settings_from(arguments).inputs().names == ("a", "b", "c")


def streams_by_topic(world):
    return {p.id.topic: p.streams().ids() for p in world.worker.loaded()}


def test_each_topic_is_decoded_by_its_own_settings():
    tables = [{"match": "lora.*", "id_field": "device"}, {"match": "*a*", "id_field": "unit"}]
    configs = load_settings({"topics": tables}).pipeline_configs()
    world = World(config=configs, topics={"lora.up": 1, "scada": 1, "other": 1})
    for partition in world.cluster.all_partitions():
        partition.append([(b"key", b'{"device": "d1", "unit": "u1", "flow": 1}')])
    world.settle()
    assert streams_by_topic(world) == {"lora.up": ["d1"], "scada": ["u1"], "other": ["key"]}


def test_a_released_group_adds_a_topic_and_loses_nothing():
    world = upgraded_world()
    (before,), position = streams_by_topic(world).values(), world.partition.position
    world.cluster.add_topic("more")
    world.start()
    world.cluster.topics["more"][0].append([(b"pump", b"1")])
    world.settle()
    assert streams_by_topic(world) == {"readings": before, "more": ["pump"]}
    counts = {p.id.topic: p.streams().state("pump").count for p in world.worker.loaded()}
    assert counts == {"readings": SEQUEL["streams"]["pump"]["count"], "more": 1}
    assert (lineage(world).id, world.partition.position.offset) == ("fixture", position.offset)
    assert world.metric("okaff_state_gaps_total") == 0
