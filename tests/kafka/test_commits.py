"""Topic limits and broker events that would make every commit fail, on a real Kafka."""

import time
from contextlib import closing

import pytest
from confluent_kafka.admin import AlterConfigOpType, ConfigEntry, ConfigResource, NewTopic

from okaff_service.events import RejectEvent
from tests.support.kraft import KraftNode
from tests.support.site import Site, done, until
from tests.support.waiting import eventually

pytestmark = pytest.mark.kafka
each_delivery = pytest.mark.parametrize("delivery", ["exactly-once", "at-least-once"])


def limit(site, topic, max_bytes):
    done(site.admin.create_topics([NewTopic(topic, 1, config={"max.message.bytes": max_bytes})]))


def commit(site, worker, messages):
    total = sum(site.deployment.offsets().values()) + len(messages)
    site.deployment.produce(messages)
    until(lambda: [p.committed_offset for p in worker.loaded()] == [total], worker)
    assert worker.problem() is None


def rejects(site, count):
    def read():
        messages = site.deployment.read(site.deployment.settings.reject_topic)
        found = [RejectEvent.model_validate_json(message.value()) for message in messages]
        return list({event.id: event for event in found}.values())

    return eventually(lambda: len(found := read()) == count and found, "the rejects")


@each_delivery
@pytest.mark.long
def test_a_storm_of_alarms_fits_a_small_topic(site, delivery):
    limit(site, site.deployment.settings.alarm_topic, 65_536)
    values = [tick % 3 for tick in range(12)] + [1e3] * 6
    storm = [(f"pump/{n}", f"{value}") for value in values for n in range(2_000)]
    site.deployment.produce(storm[:1])
    quick = {"rule": "adaptive", "burn_in": 10, "limit": 1.0, "features": 8}
    with site.worker(delivery=delivery, **quick) as worker:
        until(lambda: site.deployment.offsets() == {0: 1}, worker)
        commit(site, worker, storm[1:])
        config = worker.loaded()[0].processor.config
    expected, _ = site.deployment.uninterrupted(config)
    published = site.deployment.published()
    if delivery == "at-least-once":
        published = {s: list({a["id"]: a for a in seen}.values()) for s, seen in published.items()}
    assert len(expected) == 2_000
    assert published == expected


@pytest.mark.parametrize(
    ("delivery", "whose"),
    [("exactly-once", "topic"), ("at-least-once", "topic"), ("exactly-once", "client")],
)
@pytest.mark.mostly_long
def test_a_reject_is_shortened_to_fit(site, delivery, whose):
    limit(site, site.deployment.settings.reject_topic, 262_144 if whose == "topic" else 1 << 20)
    kafka = {"message.max.bytes": 262_144} if whose == "client" else {}
    with site.worker(kafka, delivery=delivery) as worker:
        commit(site, worker, [(b"pump", b"\x01" * 60_000), (b"pump", b"{")])
    long, short = sorted(rejects(site, 2), key=lambda event: event.source.offset)
    assert (long.value.length, set(long.value.data), long.key.data) == (60_000, {"\x01"}, "pump")
    assert 10_000 < len(long.value.data) < 60_000
    assert short.value.data == "{"


@each_delivery
@pytest.mark.mostly_long
def test_a_refusal_that_nothing_mends_is_named_until_it_is_lifted(site, delivery, caplog):
    topic = site.deployment.settings.reject_topic
    limit(site, topic, 100)
    with site.worker(delivery=delivery) as worker:
        site.deployment.produce([(b"pump", b"{")] * 20_000)
        until(lambda: "Message size too large" in str(worker.problem()), worker)
        assert topic in worker.problem()
        assert "Message size too large" in caplog.text
        lift = ConfigEntry("max.message.bytes", "", incremental_operation=AlterConfigOpType.DELETE)
        resource = ConfigResource("topic", topic, incremental_configs=[lift])
        done(site.admin.incremental_alter_configs([resource]))
        until(lambda: site.deployment.offsets() == {0: 20_000}, worker)
        assert worker.problem() is None
    assert [event.source.offset for event in rejects(site, 20_000)] == list(range(20_000))


@pytest.mark.long
def test_a_producer_whose_id_has_expired_is_replaced(tmp_path, deploy, caplog):
    forgetful = {
        "transactional.id.expiration.ms": 1_500,
        "transaction.remove.expired.transaction.cleanup.interval.ms": 200,
    }
    with closing(KraftNode(tmp_path, properties=forgetful)) as node:
        node.start()
        site = Site(deploy(node.address, partitions=1))
        with site.worker() as worker:
            sent = 0
            while "the broker has forgotten this worker's producer" not in caplog.text:
                assert sent < 10
                time.sleep(2)  # no client can ask whether the id has gone
                commit(site, worker, [(b"pump", b"{")])
                sent += 1
        assert [event.source.offset for event in rejects(site, sent)] == list(range(sent))
        assert len(site.deployment.read(site.deployment.settings.reject_topic)) == sent
