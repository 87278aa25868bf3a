"""One real Apache Kafka node on loopback, run from its Maven jars with no Docker.

`python -m tests.support.kraft` runs it in the foreground on 127.0.0.1:9092.
"""

import base64
import hashlib
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

from confluent_kafka import KafkaException
from confluent_kafka.admin import AdminClient

from tests.support.waiting import eventually, free_ports

POM = Path(__file__).with_name("pom.xml")
BUILD = Path(__file__).parents[2] / "build"

SESSION_S = 3
# Users of `sasl_address`. Only the first has any permission.
PASSWORDS = {"admin": "tangerine-5127", "guest": "marzipan-8830"}

PROPERTIES = {
    "process.roles": "broker,controller",
    "controller.listener.names": "CONTROLLER",
    "offsets.topic.num.partitions": 1,
    "offsets.topic.replication.factor": 1,
    "transaction.state.log.num.partitions": 1,
    "transaction.state.log.replication.factor": 1,
    "transaction.state.log.min.isr": 1,
    "log.cleaner.dedupe.buffer.size": 8_000_000,
    "log.cleaner.backoff.ms": 500,
    # Quick rebalances.
    "group.initial.rebalance.delay.ms": 0,
    "group.min.session.timeout.ms": 1_000,
    "group.consumer.min.heartbeat.interval.ms": 500,
    "group.consumer.heartbeat.interval.ms": 500,
    "group.consumer.min.session.timeout.ms": SESSION_S * 1_000,
    "group.consumer.session.timeout.ms": SESSION_S * 1_000,
    "transaction.abort.timed.out.transaction.cleanup.interval.ms": 500,
    # A restarted node waits for its former self to time out.
    "broker.session.timeout.ms": 3_000,
    "broker.heartbeat.interval.ms": 500,
    "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
    "super.users": "User:ANONYMOUS;User:admin;User:okaff-worker",
    "sasl.enabled.mechanisms": "PLAIN",
    "listener.name.sasl_plaintext.plain.sasl.jaas.config": (
        "org.apache.kafka.common.security.plain.PlainLoginModule required "
        + " ".join(f'user_{user}="{password}"' for user, password in PASSWORDS.items())
        + ";"
    ),
}
# The names and protocols of the listeners that every node has, and of those that need certificates.
LISTENERS = {
    "PLAINTEXT": "PLAINTEXT",
    "SASL_PLAINTEXT": "SASL_PLAINTEXT",
    "CONTROLLER": "PLAINTEXT",
}
TLS_LISTENERS = {"TLS": "SSL", "MUTUAL": "SSL", "OAUTH": "SASL_SSL"}
TLS_PROPERTIES = {
    "listener.name.mutual.ssl.client.auth": "required",
    # It takes unsigned JSON web tokens, and drops a connection whose token has expired.
    "listener.name.oauth.sasl.enabled.mechanisms": "OAUTHBEARER",
    "listener.name.oauth.oauthbearer.connections.max.reauth.ms": 3_600_000,
    "listener.name.oauth.oauthbearer.sasl.jaas.config": (
        "org.apache.kafka.common.security.oauthbearer.OAuthBearerLoginModule required "
        'unsecuredLoginStringClaim_sub="broker";'
    ),
}


class KafkaUnavailable(Exception):
    pass


def fetch_jars():
    folder = BUILD / f"kafka-{hashlib.sha256(POM.read_bytes()).hexdigest()[:8]}"
    if folder.exists():
        return folder
    if not shutil.which("mvn"):
        raise KafkaUnavailable("Maven (mvn) is not installed")
    BUILD.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=BUILD) as scratch:
        jars = Path(scratch, "jars")
        goal = ["dependency:copy-dependencies", f"-DoutputDirectory={jars}"]
        _run("Maven could not fetch Kafka", ["mvn", "--batch-mode", "--quiet", "-f", POM, *goal])
        jars.rename(folder)
    return folder


def new_cluster_id():
    return base64.urlsafe_b64encode(os.urandom(16)).decode().rstrip("=")


class KraftNode:
    """Keeps its data in `folder`, so it can be stopped and started again.

    In a cluster, `seat` is the cluster's id, its controllers' ports, and this node's number from 1.
    """

    def __init__(self, folder, port=None, properties=None, certificates=None, seat=None):
        if not shutil.which("java"):
            raise KafkaUnavailable("Java 17 or newer is not installed")
        listeners = LISTENERS | (TLS_LISTENERS if certificates else {})
        ports = dict(zip(listeners, free_ports(len(listeners)), strict=True))
        cluster_id, voters, number = seat or (new_cluster_id(), [ports["CONTROLLER"]], 1)
        self.port = port or ports["PLAINTEXT"]
        ports |= {"PLAINTEXT": self.port, "CONTROLLER": voters[number - 1]}
        self.addresses = {name: f"127.0.0.1:{port}" for name, port in ports.items()}
        self.address = self.addresses["PLAINTEXT"]
        self.sasl_address = self.addresses["SASL_PLAINTEXT"]
        self.certificates = certificates
        self.process = None
        self._log = folder / "kafka.log"
        self._logged_before = 0  # the latest start
        self._config = folder / "server.properties"
        self._java = [
            *("java", "-Xmx1g", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1"),
            "-Dorg.slf4j.simpleLogger.log.org.apache.kafka.coordinator.common.runtime=info",
            *("-Dorg.slf4j.simpleLogger.defaultLogLevel=warn", "-cp", fetch_jars() / "*"),
        ]
        settings = PROPERTIES | {
            "node.id": number,
            "controller.quorum.voters": ",".join(
                f"{voter}@127.0.0.1:{port}" for voter, port in enumerate(voters, start=1)
            ),
            "listeners": ",".join(map("://".join, self.addresses.items())),
            "listener.security.protocol.map": ",".join(map(":".join, listeners.items())),
            "log.dirs": folder / "data",
            **(TLS_PROPERTIES | certificates.broker_properties() if certificates else {}),
            **(properties or {}),
        }
        self._config.write_text("".join(f"{name}={value}\n" for name, value in settings.items()))
        tool = ["kafka.tools.StorageTool", "format", f"--cluster-id={cluster_id}"]
        _run("Kafka, which needs Java 17, did not run", [*self._java, *tool, "-c", self._config])

    def start(self):
        try:
            socket.create_server(("127.0.0.1", self.port)).close()
        except OSError:
            raise KafkaUnavailable(f"something already listens on {self.address}") from None
        with self._log.open("ab") as log:
            self._logged_before = log.tell()
            command = [*self._java, "kafka.Kafka", self._config]
            self.process = subprocess.Popen(command, stdout=log, stderr=log)
        admin = AdminClient(
            {"bootstrap.servers": self.address, "log_level": 0, "reconnect.backoff.max.ms": 200}
        )
        eventually(lambda: self._answers(admin), "Kafka to start", timeout_s=120)

    def stop(self):
        if self.process is not None:
            self.process.kill()
            self.process.wait()

    close = stop

    def served_groups_before_loading_them(self):
        """A race in Kafka 4.1.1 at a restart. The members that it then loads never time out."""
        logged = self._log.read_bytes()[self._logged_before :]
        return b"completion from __consumer_offsets-0 because context is in ACTIVE" in logged

    def _answers(self, admin):
        if self.process.poll() is not None:
            raise KafkaUnavailable(f"Kafka stopped:\n{self._log.read_text()[-2000:]}")
        try:
            return admin.list_topics(timeout=1).brokers
        except KafkaException:
            return False


def _run(failure, command):
    done = subprocess.run(command, capture_output=True, text=True, timeout=900, check=False)
    if done.returncode:
        raise KafkaUnavailable(f"{failure}:\n{(done.stdout + done.stderr)[-2000:]}")


def main():
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with tempfile.TemporaryDirectory(prefix="okaff-kafka-") as folder:
        node = KraftNode(Path(folder), port=9092)
        try:
            node.start()
            print(f"Kafka is on {node.address}. Ctrl-C stops it and deletes its data.", flush=True)
            node.process.wait()
        finally:
            node.stop()


if __name__ == "__main__":
    try:
        with suppress(KeyboardInterrupt):
            main()
    except KafkaUnavailable as error:
        sys.exit(f"cannot run Kafka: {error}")
