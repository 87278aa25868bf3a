import os
from contextlib import ExitStack

import pytest

from tests.support.kraft import KafkaUnavailable, KraftNode
from tests.support.tls import Certificates
from tests.support.tools import give_up


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    sampled = set()
    for item in items:
        if item.get_closest_marker("mostly_long"):
            if item.function in sampled:
                item.add_marker(pytest.mark.long)
            sampled.add(item.function)
        # The tests that need a broker share one process, and so one broker.
        if item.get_closest_marker("kafka") or "kafka_node" in item.fixturenames:
            item.add_marker(pytest.mark.xdist_group("kafka"))


@pytest.fixture(autouse=True)
def _no_outside_settings(monkeypatch):
    for name in list(os.environ):
        if name.startswith("OKAFF_") and not name.startswith("OKAFF_TEST_"):
            monkeypatch.delenv(name)


@pytest.fixture(scope="session")
def kafka_node(tmp_path_factory):
    """A Kafka from the Maven jars, which a test may restart or sign in to."""
    folder = tmp_path_factory.mktemp("kafka")
    with ExitStack() as cleanup:
        try:
            node = KraftNode(folder, certificates=Certificates(folder))
            cleanup.callback(node.close)
            node.start()
        except KafkaUnavailable as error:
            give_up(f"no real Kafka: {error}")
        yield node


@pytest.fixture
def bootstrap_servers(request):
    """A real Kafka: the one named, else one in Docker, else one from the Maven jars."""
    if named := os.environ.get("OKAFF_TEST_BOOTSTRAP_SERVERS"):
        return named
    # testcontainers' image is Kafka 3.6.
    too_old = request.node.get_closest_marker("kafka_4")
    container = None if too_old else request.getfixturevalue("kafka_container")
    return container or request.getfixturevalue("kafka_node").address


@pytest.fixture(scope="session")
def kafka_container():
    with ExitStack() as cleanup:
        yield _start_container(cleanup)


def _start_container(cleanup):
    import docker
    from testcontainers.community.kafka import KafkaContainer

    try:
        docker.from_env(timeout=5).ping()
    except (docker.errors.DockerException, OSError):
        return None
    container = (
        KafkaContainer()
        .with_kraft()
        .with_env("KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR", "1")
        .with_env("KAFKA_TRANSACTION_STATE_LOG_MIN_ISR", "1")
        .with_env("KAFKA_GROUP_MIN_SESSION_TIMEOUT_MS", "1000")
    )
    return cleanup.enter_context(container).get_bootstrap_server()
