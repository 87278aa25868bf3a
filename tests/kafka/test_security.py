"""Signing in to a real Kafka, and being turned away by it."""

from contextlib import nullcontext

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

from okaff_service.errors import ServiceError
from okaff_service.outputs.api.server import HttpServer
from okaff_service.runtime.delivery.ports import LogUnavailable
from okaff_service.runtime.kafka import topics
from okaff_service.runtime.kafka.clients import Clients
from okaff_service.service import running_worker
from okaff_service.settings import load_settings
from tests.support.kraft import PASSWORDS
from tests.support.site import Site, done, until
from tests.support.waiting import eventually

pytestmark = pytest.mark.kafka


def sasl(user, password):
    login = {"sasl.mechanism": "PLAIN", "sasl.username": user, "sasl.password": password}
    return {"security.protocol": "SASL_PLAINTEXT", **login}


def allow(admin, deployment, allowed):
    for operation, resource in map(str.split, allowed):
        rule = AclBinding(
            *(ResourceType[resource], deployment.name, ResourcePatternType.PREFIXED),
            *("User:guest", "*", AclOperation[operation], AclPermissionType.ALLOW),
        )
        admin.create_acls([rule])[rule].result()


def start_worker(node, deployment, properties):
    flags = [flag for name, value in properties.items() for flag in ("-X", f"{name}={value}")]
    return deployment.start_worker("-b", node.sasl_address, *flags)


def test_a_password_lets_a_worker_in_and_appears_nowhere(kafka_node, deploy):
    deployment, password = deploy(kafka_node.address), PASSWORDS["admin"]
    noisy = sasl("admin", password) | {"debug": "security,conf,broker"}
    worker = start_worker(kafka_node, deployment, noisy)
    worker.wait_until_ready()
    deployment.produce([(b"pump", b"1"), (b"pump", b"{")])
    eventually(lambda: worker.counts() == {"pump": 1}, "the reading")
    paths = ("/streams", "/streams/pump", "/alarms", "/metrics", "/readyz", "/openapi.json")
    written = [worker.get(path).content for path in paths]
    assert worker.terminate() == 0
    (checkpoint,) = {path.read_bytes() for path in deployment.state_dir.rglob("*-*2-*.ckpt")}
    (reject,) = deployment.read(deployment.settings.reject_topic)
    written += [checkpoint, reject.value(), worker.log_path.read_bytes()]
    assert "sasl.username" in worker.log()
    assert [text for text in written if password.encode() in text] == []


@pytest.mark.parametrize("listener", ["TLS", "MUTUAL"])
def test_readings_and_events_pass_over_tls(kafka_node, deploy, listener):
    deployment, certificates = deploy(kafka_node.address), kafka_node.certificates
    properties = certificates.client_properties(listener == "MUTUAL" and certificates.client)
    flags = {"bootstrap_servers": kafka_node.addresses[listener], "kafka": properties}
    settings = load_settings(flags, deployment.config)
    with running_worker(settings, HttpServer("127.0.0.1", 0)) as worker:
        eventually(lambda: (worker.step(), not worker.problem())[1], "the worker to be ready")
        deployment.produce([(b"pump", b"1"), (b"pump", b"{")])
        eventually(lambda: (worker.step(), sum(deployment.offsets().values()) == 2)[1], "a commit")
    assert len(eventually(lambda: deployment.read(settings.reject_topic), "the reject")) == 1


@pytest.mark.parametrize(
    ("listener", "client", "words"),
    [
        ("TLS", "plain", "it may need TLS"),
        ("PLAINTEXT", "tls", "does not seem to speak TLS"),
        ("MUTUAL", "tls", "needs a client certificate that it trusts"),
        ("MUTUAL", "a stranger's certificate", "needs a client certificate that it trusts"),
        ("TLS", "another authority", "broker certificate could not be verified"),
        ("SASL_PLAINTEXT", "plain", "it may need a sign-in"),
        ("OAUTH", "tls", "it may need a sign-in"),
        ("PLAINTEXT", "password", "does not offer this way to sign in"),
    ],
)
def test_a_client_that_does_not_suit_the_port_is_told_why(
    kafka_node, monkeypatch, listener, client, words
):
    certificates = kafka_node.certificates
    tls = certificates.client_properties()
    properties = {
        "plain": {},
        "tls": tls,
        "a stranger's certificate": certificates.client_properties(certificates.other_client),
        "another authority": tls | {"ssl.ca.location": str(certificates.other_authority)},
        "password": sasl("admin", PASSWORDS["admin"]),
    }[client]
    flags = {"bootstrap_servers": kafka_node.addresses[listener], "kafka": properties}
    cluster = topics.ClusterTopics(Clients(load_settings(flags)))
    monkeypatch.setattr(topics, "REQUEST_TIMEOUT_S", 0.5)

    def complaint():
        with pytest.raises(LogUnavailable, match="cannot reach Kafka") as raised:
            cluster.ensure("readings")
        return str(raised.value)

    eventually(lambda: words in complaint(), words, timeout_s=20)


@pytest.mark.parametrize("delivery", ["exactly-once", "at-least-once"])
@pytest.mark.mostly_long
def test_a_missing_permission_to_write_is_named_and_no_other_is_needed_to_fit_a_limit(
    kafka_node, deploy, delivery
):
    site = Site(deployment := deploy(kafka_node.address, partitions=1))
    rejects = deployment.settings.reject_topic
    small = NewTopic(rejects, 1, config={"max.message.bytes": 65_536})
    others = [NewTopic(name, 1) for name in (site.topic, deployment.settings.alarm_topic)]
    done(site.admin.create_topics([small, *others]))
    allow(site.admin, deployment, ["READ TOPIC", "READ GROUP", "WRITE TRANSACTIONAL_ID"])
    guest = sasl("guest", PASSWORDS["guest"])
    with site.worker(guest, delivery=delivery, bootstrap_servers=kafka_node.sasl_address) as worker:
        deployment.produce([(b"pump", b"{")] * 2_000 + [(b"pump", b"\x01" * 60_000)])
        until(lambda: "no permission on the topic" in str(worker.problem()), worker)
        allow(site.admin, deployment, ["WRITE TOPIC"])
        until(lambda: deployment.offsets() == {0: 2_001}, worker)
    eventually(lambda: len({m.key() for m in deployment.read(rejects)}) == 2_001, "the rejects")


@pytest.mark.long
def test_a_wrong_password_is_named_and_not_repeated(kafka_node, deploy):
    worker = start_worker(kafka_node, deploy(kafka_node.address), sasl("admin", "wrong-4471"))
    words = "Kafka refused the user name or password"
    answer = eventually(lambda: words in (text := worker.get("/readyz").text) and text, "the cause")
    assert worker.terminate() == 0
    assert worker.log().count(words) == 1
    assert "wrong-4471" not in answer + worker.log()


@pytest.mark.parametrize(
    ("topics_exist", "allowed", "words"),
    [
        (True, [], "no permission on the topic"),
        (False, ["DESCRIBE TOPIC"], "is missing and cannot be created"),
        (True, ["ALL TOPIC", "ALL GROUP"], "may not use transactions"),
        (True, ["ALL TOPIC", "ALL TRANSACTIONAL_ID"], "no permission on the consumer group"),
    ],
)
@pytest.mark.mostly_long
def test_a_missing_permission_is_named(kafka_node, deploy, topics_exist, allowed, words):
    deployment = deploy(kafka_node.address)
    admin = AdminClient({"bootstrap.servers": kafka_node.address})
    allow(admin, deployment, allowed)
    for ending in ("readings", "alarms", "rejects") if topics_exist else ():
        name = f"{deployment.name}.{ending}"
        admin.create_topics([NewTopic(name, 1)])[name].result()

    guest = sasl("guest", PASSWORDS["guest"])
    flags = {"bootstrap_servers": kafka_node.sasl_address, "kafka": guest}
    settings = load_settings(flags, deployment.config)
    # Only this refusal is fatal to librdkafka. After the others the worker keeps trying.
    ending = pytest.raises(ServiceError, match=words) if "transactions" in words else nullcontext()
    with ending, running_worker(settings, HttpServer("127.0.0.1", 0)) as worker:
        eventually(lambda: (worker.step(), words in str(worker.problem()))[1], words)
