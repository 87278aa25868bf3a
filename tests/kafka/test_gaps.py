"""Gaps in a real Kafka's log cost the missing records, and not the state."""

import pytest
from confluent_kafka import Consumer, ConsumerGroupTopicPartitions, TopicPartition
from confluent_kafka.admin import NewTopic

from tests.support.site import done, until, until_counted
from tests.support.waiting import eventually

pytestmark = pytest.mark.kafka


def delete_below(site, offset):
    done(site.admin.delete_records([TopicPartition(site.topic, 0, offset)]))


def retention(site):
    delete_below(site, 17)


def expiry_and_retention(site):
    done(site.admin.delete_consumer_groups([site.deployment.name]))
    delete_below(site, 17)


def skipped_backlog(site):
    moved = ConsumerGroupTopicPartitions(site.deployment.name, [TopicPartition(site.topic, 0, 17)])
    done(site.admin.alter_consumer_group_offsets([moved]))


def commit_with_the_same_metadata(site, offset):
    """As if the worker had read so far after its checkpoint, and then crashed."""
    address = site.deployment.settings.bootstrap_servers
    consumer = Consumer({"bootstrap.servers": address, "group.id": site.deployment.name})
    (found,) = consumer.committed([TopicPartition(site.topic, 0)], timeout=30)
    moved = TopicPartition(site.topic, 0, offset, found.metadata)
    consumer.commit(offsets=[moved], asynchronous=False)
    consumer.close()


def retention_below_the_committed_offset(site):
    commit_with_the_same_metadata(site, 19)
    delete_below(site, 17)


def offset_past_the_end(site):
    commit_with_the_same_metadata(site, 99)


@pytest.mark.mostly_long
@pytest.mark.parametrize(
    ("cause", "readings"),
    [
        (retention, 13),
        (expiry_and_retention, 13),
        (skipped_backlog, 13),
        (retention_below_the_committed_offset, 13),
        (offset_past_the_end, 20),
    ],
)
def test_the_state_goes_on_from_its_checkpoint(site, caplog, cause, readings):
    site.begin_with(10)
    site.send(10)
    cause(site)
    with site.worker() as worker:
        until_counted(worker, [readings])
    site.send(1)
    with site.worker() as worker:
        until_counted(worker, [readings + 1])
    assert caplog.text.count("going on from the checkpoint at 10") == 1
    assert "afresh" not in caplog.text


def test_retention_that_overtakes_a_running_worker(site):
    with site.worker(checkpoint_interval_s=600) as worker:
        site.send(10)
        until_counted(worker, [10])
        (partition,) = worker.loaded()
        worker._pause(partition, "to fall behind")
        site.send(10)
        delete_below(site, 17)
        until_counted(worker, [13])


@pytest.mark.long
def test_a_branch_with_no_file_goes_on_from_its_ancestor(site):
    site.begin_with(10)
    (folder,) = {path.parent for path in site.deployment.state_dir.rglob("*.ckpt")}
    ancestors = {path: path.read_bytes() for path in folder.iterdir()}
    with site.worker(exclude=["rpm"]) as worker:
        site.send(5)
        until_counted(worker, [15])
    for path in folder.iterdir():
        path.unlink()
    for path, data in ancestors.items():
        path.write_bytes(data)
    delete_below(site, 8)
    with site.worker(exclude=["rpm"]) as worker:
        until_counted(worker, [15])


@pytest.mark.long
def test_compaction_after_the_checkpoint(site):
    keep = {"cleanup.policy": "compact", "segment.ms": 100, "min.cleanable.dirty.ratio": 0}
    done(site.admin.create_topics([NewTopic(site.topic, 1, config=keep)]))
    site.begin_with(10)
    saved = {path: path.read_bytes() for path in site.deployment.state_dir.rglob("*.ckpt")}
    with site.worker() as worker:
        site.send(5)
        until_counted(worker, [15])
    for path in set(site.deployment.state_dir.rglob("*.ckpt")) - saved.keys():
        path.unlink()
    for path, data in saved.items():
        path.write_bytes(data)

    def compacted():
        site.deployment.produce([(b"other", b"1")])  # only a closed segment is compacted
        return [message.key() for message in site.deployment.read(site.topic)].count(b"pump") == 1

    eventually(compacted, "compaction")
    with site.worker() as worker:
        until_counted(worker, [11])
        assert worker.loaded()[0].lineage.inherited


def test_a_topic_recreated_while_no_worker_ran_is_read_from_its_start(site, caplog):
    site.begin_with(10)
    done(site.admin.delete_topics([site.topic]))
    done(site.admin.create_topics([NewTopic(site.topic, 1)]))
    site.send(4)
    with site.worker(start_from="latest") as worker:
        until(lambda: "the topic has been recreated" in caplog.text, worker)
        until_counted(worker, [4])
