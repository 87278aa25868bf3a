"""IAM sign-in. AWS's signer works offline, and Apache Kafka checks unsigned web tokens instead."""

import json
import os
import sys
import time
from base64 import urlsafe_b64decode, urlsafe_b64encode
from urllib.parse import parse_qs, urlsplit

import pytest
from aws_msk_iam_sasl_signer import MSKAuthTokenProvider

from okaff_service.errors import ServiceError, UsageError
from okaff_service.outputs.api.server import HttpServer
from okaff_service.runtime.kafka import msk, topics
from okaff_service.runtime.kafka.clients import Clients
from okaff_service.service import running_worker
from okaff_service.settings import load_settings
from tests.support.waiting import eventually

REGION = "eu-west-1"
KEY_ID = "MADEUPKEYID"


@pytest.fixture(autouse=True)
def _made_up_credentials(monkeypatch, tmp_path):
    """They are the only ones to be found, and nothing is asked over the network."""
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    for name in ("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG"):
        monkeypatch.setenv(name, str(tmp_path / "absent"))
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", KEY_ID)
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "made-up-secret")


class ShortTokens:
    """In the signer's place, it makes tokens that the test broker takes."""

    LIFE_S = 3

    def __init__(self):
        self.broken = False
        self.expiries_s = []

    def __call__(self, region):
        if self.broken:
            raise RuntimeError("the role has gone")
        self.expiries_s.append(time.time() + self.LIFE_S)
        parts = {"alg": "none"}, {"sub": "admin", "exp": self.expiries_s[-1]}
        encoded = (urlsafe_b64encode(json.dumps(part).encode()).decode() for part in parts)
        return "".join(f"{text.rstrip('=')}." for text in encoded), self.expiries_s[-1] * 1e3


def worker_on(node, deployment):
    trust = {"ssl.ca.location": str(node.certificates.authority)}
    flags = {"bootstrap_servers": node.addresses["OAUTH"], "msk_iam_region": REGION, "kafka": trust}
    return running_worker(load_settings(flags, deployment.config), HttpServer("127.0.0.1", 0))


def step_until(worker, condition, what):
    eventually(lambda: (worker.step(), condition())[1], what, timeout_s=120)


def test_a_token_is_signed_for_the_region_and_expires_in_seconds():
    token, expires_at_s = msk.MskTokens(REGION)("")
    query = parse_qs(urlsplit(urlsafe_b64decode(token + "==").decode()).query)
    key_id, _, region, service, _ = query["X-Amz-Credential"][0].split("/")
    assert (key_id, region, service) == (KEY_ID, REGION, "kafka-cluster")
    assert expires_at_s - time.time() == pytest.approx(900, abs=300)


def test_missing_credentials_are_named(monkeypatch):
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    with pytest.raises(ServiceError, match="no AWS credentials were found"):
        msk.MskTokens(REGION)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "aws_msk_iam_sasl_signer", None)
    with pytest.raises(UsageError, match="needs the msk extra"):
        msk.MskTokens(REGION)


def test_a_token_is_never_sent_without_tls():
    flags = {"msk_iam_region": REGION, "kafka": {"security.protocol": "SASL_PLAINTEXT"}}
    with pytest.raises(UsageError, match=r"security\.protocol is set by okaff"):
        Clients(load_settings(flags)).admin()


@pytest.mark.kafka
def test_the_signers_token_reaches_the_broker_and_its_refusal_is_named(
    kafka_node, deploy, monkeypatch
):
    monkeypatch.setattr(topics, "REQUEST_TIMEOUT_S", 1)
    with worker_on(kafka_node, deploy(kafka_node.address)) as worker:
        step_until(worker, lambda: "Kafka refused the token" in worker.problem(), "the cause")


@pytest.mark.kafka
@pytest.mark.long
def test_a_worker_outlives_its_tokens_and_a_time_without_any(kafka_node, deploy, monkeypatch):
    deployment, signer = deploy(kafka_node.address), ShortTokens()
    monkeypatch.setattr(MSKAuthTokenProvider, "generate_auth_token", signer)
    monkeypatch.setattr(msk, "_RETRY_AFTER_S", 1)

    def commit_a_reject(total):
        deployment.produce([(b"pump", b"{")])
        step_until(worker, lambda: sum(deployment.offsets().values()) == total, "a commit")

    with worker_on(kafka_node, deployment) as worker:
        step_until(worker, lambda: not worker.problem(), "the worker to be ready")
        expiry_s = signer.expiries_s[-1]
        step_until(worker, lambda: time.time() > expiry_s, "its token to expire")
        commit_a_reject(1)
        signer.broken = True
        step_until(worker, lambda: "the role has gone" in str(worker.problem()), "the cause")
        signer.broken = False
        commit_a_reject(2)
    topic = deployment.settings.reject_topic
    eventually(lambda: len(deployment.read(topic)) == 2, "both rejects")
