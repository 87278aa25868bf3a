"""`okaff prune`, against a real Kafka's topics."""

import os

import pytest
from confluent_kafka.admin import NewTopic

from tests.support.site import done

pytestmark = pytest.mark.kafka


@pytest.mark.long
def test_only_an_unused_folder_of_a_topic_that_is_gone_is_deleted(site):
    group = site.deployment.state_dir / site.deployment.name

    def prune(*flags):
        ran = site.deployment.run("prune", *flags)
        lines = [line.split() for line in ran.stdout.splitlines()]
        return ran.returncode, [(status, path) for status, _, path in lines], ran.stderr

    site.begin_with(10)
    (old,) = group.iterdir()
    done(site.admin.delete_topics([site.topic]))
    done(site.admin.create_topics([NewTopic(site.topic, 1)]))
    status, _, said = prune("--delete", "--unused-s", "0.001")
    assert (status, "may be the wrong cluster" in said) == (1, True)

    site.begin_with(3)
    assert prune("--delete")[:2] == (0, [("recent", str(old))])
    (old / "notes.txt").write_text("mine")
    before = set(group.rglob("*"))
    for path in before:
        os.utime(path, (0, 0))
    assert prune()[:2] == (0, [("gone", str(old))])
    assert set(group.rglob("*")) == before
    assert prune("--delete")[:2] == (0, [("deleted", str(old))])
    assert before - set(group.rglob("*")) == {p for p in before if p.is_relative_to(old / "0")}
    assert prune()[:2] == (0, [])
