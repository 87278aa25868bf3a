"""Passwords stay out of what is logged or committed, even when they are mistyped."""

import pytest

from okaff_service.errors import UsageError
from okaff_service.runtime.kafka.clients import Clients
from okaff_service.runtime.kafka.embedded import EmbeddedBroker
from okaff_service.settings import load_settings
from tests.support.waiting import eventually


def test_a_secret_that_librdkafka_quotes_is_hidden():
    broker = EmbeddedBroker()
    properties = {
        "security.protocol": "SASL_PLAINTEXT",
        "sasl.mechanism": "OAUTHBEARER",
        "enable.sasl.oauthbearer.unsecure.jwt": "true",
        "sasl.oauthbearer.config": "principal=me token=quince-3319",
    }
    clients = Clients(load_settings({"bootstrap_servers": broker.address, "kafka": properties}))
    producer = clients.producer()
    eventually(lambda: (producer.poll(0), "refused" in clients.unreachable())[1], "the cause")
    assert "***" in clients.unreachable()
    assert "quince" not in clients.unreachable()


def test_an_advertised_url_with_a_password_is_refused_without_repeating_it():
    with pytest.raises(UsageError, match=r"advertised_url.*no password") as raised:
        load_settings({"advertised_url": "http://me:quince-3319@worker:8000"})
    assert "quince" not in str(raised.value)
