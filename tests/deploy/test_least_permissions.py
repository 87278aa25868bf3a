"""The simulated plant on a real broker, watched with the permissions that the manual lists."""

import re
from contextlib import closing

import pytest
from confluent_kafka.admin import (
    AclBinding,
    AclOperation,
    AclPermissionType,
    AdminClient,
    NewTopic,
    ResourcePatternType,
    ResourceType,
)

from okaff_service.outputs.api.server import HttpServer
from okaff_service.service import running_worker
from okaff_service.settings import load_settings
from tests.support.kraft import PASSWORDS
from tests.support.processes import Deployment
from tests.support.tools import ROOT
from tests.support.waiting import eventually


def grant_what_the_manual_lists(admin, group):
    manual = (ROOT / "docs/operations.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| (Read|Write) \| ([\w ]+) \| (prefix )?`(\S+)` \|", manual, re.MULTILINE)
    assert len(rows) == 5
    for operation, resource, prefix, name in rows:
        grant(admin, operation, resource, name.replace("okaff", group), prefix)


def grant(admin, operation, resource, name, is_prefix=False):
    rule = AclBinding(
        ResourceType[resource.upper().replace(" ", "_")],
        name,
        ResourcePatternType.PREFIXED if is_prefix else ResourcePatternType.LITERAL,
        *("User:guest", "*", AclOperation[operation.upper()], AclPermissionType.ALLOW),
    )
    admin.create_acls([rule])[rule].result()


@pytest.mark.kafka
@pytest.mark.long
def test_the_plant_is_watched_and_its_lag_is_shown(kafka_node, tmp_path):
    with closing(Deployment(kafka_node.address, tmp_path, partitions=1)) as deployment:
        admin, topics = AdminClient({"bootstrap.servers": kafka_node.address}), deployment.settings
        grant_what_the_manual_lists(admin, deployment.name)
        for name in (topics.alarm_topic, topics.reject_topic):
            admin.create_topics([NewTopic(name, 1)])[name].result()
        plant = deployment.run("simulate", "--duration", "4.5")
        assert plant.returncode == 0, plant.stderr
        sent = int(re.search(r"Sent (\d+) messages", plant.stderr)[1]) + 1
        deployment.produce([(b"broken", b"{oops")])

        guest = {
            "security.protocol": "SASL_PLAINTEXT",
            "sasl.mechanism": "PLAIN",
            "sasl.username": "guest",
            "sasl.password": PASSWORDS["guest"],
        }
        flags = {"bootstrap_servers": kafka_node.sasl_address, "kafka": guest}
        settings = load_settings(flags, deployment.config)
        with running_worker(settings, HttpServer("127.0.0.1", 0)) as worker:

            def step_until(condition, what):
                return eventually(lambda: (worker.step(), condition())[1], what)

            (partition,) = step_until(worker.loaded, "the partition")
            # Only a fetch can bring news of these: the restore asked before they were sent.
            deployment.produce([(b"late", b"1")] * 12_000)
            step_until(
                lambda: partition.fetch.end_offset == sent + 12_000, "the new end of the log"
            )
            step_until(lambda: partition.committed_offset == sent + 12_000, "the last commit")
            assert worker.problem() is None
        assert "north/pump" in deployment.published()
        assert len(deployment.read(topics.reject_topic)) == 1
