"""Groups and records with no key, through a real repartition topic."""

import json
from contextlib import closing

import pytest
from confluent_kafka.admin import AdminClient, NewTopic

from tests.deploy.test_least_permissions import grant, grant_what_the_manual_lists
from tests.service.processing import config_from
from tests.service.test_peer_groups import Site
from tests.service.test_repartitioning import keyless
from tests.support.fleets import fleet, records_of, told
from tests.support.kraft import PASSWORDS
from tests.support.processes import PROTOCOLS, Deployment
from tests.support.readings import uninterrupted
from tests.support.waiting import eventually

pytestmark = pytest.mark.kafka

GROUP_TABLE = '[[groups]]\nmatch = "{site}/pump/*"\ncontext = ["{site}/weather"]\n'


def create_topics(deployment, *names):
    admin = AdminClient({"bootstrap.servers": deployment.settings.bootstrap_servers})
    for name in names:
        admin.create_topics([NewTopic(name, deployment.settings.partitions)])[name].result()
    return admin


def produce(deployment, messages):
    """Records with no key go to each partition in turn."""
    producer, settings = deployment.producer(), deployment.settings
    for number, (_, key, value) in enumerate(messages):
        place = {} if key else {"partition": number % settings.partitions}
        producer.produce(settings.input_topic, value, key, **place)
    assert producer.flush(30) == 0


def sentences(alarms):
    return [(alarm["stream"], alarm["index"], alarm["summary"]) for alarm in alarms]


def published(deployment):
    by_stream = deployment.published()
    return sentences(alarm for stream in sorted(by_stream) for alarm in by_stream[stream])


def has_read(worker, streams, readings):
    counts = worker.counts()
    return all(counts.get(stream) == readings for stream in streams)


def test_records_with_no_key_are_one_stream_with_no_setting(deployment):
    create_topics(deployment, deployment.settings.input_topic)
    produce(deployment, messages := keyless())
    worker = deployment.start_worker("--key", "id")
    eventually(lambda: has_read(worker, ["north/pump/0", "north/pump/1"], 900), "the readings")
    assert worker.terminate() == 0
    expected = told(uninterrupted(records_of(messages), config_from(id_field="id")))
    assert published(deployment) == sentences(expected) != []


@pytest.mark.long
def test_a_groups_backfill_gives_the_alarms_of_live_traffic_though_a_worker_is_killed(deployment):
    create_topics(deployment, deployment.settings.input_topic)
    with deployment.config.open("a") as config:
        config.write(GROUP_TABLE)
    messages = fleet(9, 3_000, fault=(2_000, 2_200))
    produce(deployment, messages[:15_000])
    first, second = (deployment.start_worker(*PROTOCOLS["classic"]) for _ in range(2))
    pumps = [f"north/pump/{number}" for number in range(9)]
    eventually(lambda: has_read(first, pumps, 1_500), "the first half", timeout_s=120)
    second.kill()
    produce(deployment, messages[15_000:])
    eventually(lambda: has_read(first, pumps, 3_000), "the second half", timeout_s=120)
    assert first.terminate() == 0
    found = [alarm for alarm in published(deployment) if "pump" in alarm[0]]
    assert found == sentences(told(Site(messages).events)) != []


@pytest.mark.long
@pytest.mark.parametrize("lacking", ["Create", "Write"])
def test_a_worker_that_lacks_a_permission_names_it_and_judges_alone(kafka_node, tmp_path, lacking):
    with closing(Deployment(kafka_node.address, tmp_path, partitions=2)) as deployment:
        topics = deployment.settings
        own = f"{deployment.name}-{topics.input_topic}-repartition"
        names = topics.input_topic, topics.alarm_topic, topics.reject_topic
        admin = create_topics(deployment, *names, *[own] * (lacking == "Write"))
        grant_what_the_manual_lists(admin, deployment.name)
        if lacking == "Write":
            grant(admin, "Read", "topic", own)
        with deployment.config.open("a") as config:
            config.write(GROUP_TABLE)
        produce(deployment, fleet(length=50))
        guest = ["security.protocol=SASL_PLAINTEXT", "sasl.mechanism=PLAIN", "sasl.username=guest"]
        guest.append(f"sasl.password={PASSWORDS['guest']}")
        flags = [flag for own_property in guest for flag in ("-X", own_property)]
        worker = deployment.start_worker("-b", kafka_node.sasl_address, *flags)
        eventually(lambda: has_read(worker, ["north/pump/0"], 50), "the readings")
        worker.wait_until_ready()
        assert json.loads(worker.get("/readyz").text).get("unwatched", []) == []
        assert worker.stream("north/pump/0")["channels"] == ["flow"]
        assert f"need Create, Read and Write on {own}" in worker.log()
        assert ("may not Write" in worker.log()) == (lacking == "Write")
