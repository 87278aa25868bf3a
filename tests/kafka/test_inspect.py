"""`okaff inspect` on a real topic."""

import json

from confluent_kafka.admin import AdminClient

from okaff_service.cli.main import main
from okaff_service.runtime.kafka.clients import Clients
from okaff_service.runtime.kafka.topics import ClusterTopics
from okaff_service.settings import load_settings


def test_it_reads_the_newest_messages_and_leaves_no_trace(deployment, capsys):
    settings, producer = deployment.settings, deployment.producer()
    flags = ["--config", str(deployment.config), "--sample", "60"]
    assert main(["inspect", f"{settings.input_topic}.x", *flags]) == 1
    assert "does not exist" in capsys.readouterr().err

    ClusterTopics(Clients(settings)).ensure(settings.input_topic, 3)
    for i in range(100):
        fields = {"sensor_id": f"s{i % 2}", "temp" if i >= 40 else "old": i % 7}
        producer.produce(settings.input_topic, json.dumps(fields), "gateway")
    assert producer.flush(30) == 0
    assert main(["inspect", *flags]) == 0
    output = capsys.readouterr().out
    assert "gateway  (readings: 60)" in output
    assert 'id_field = "sensor_id"' in output
    assert "old" not in output

    admin = AdminClient({"bootstrap.servers": settings.bootstrap_servers})
    groups = [group.group_id for group in admin.list_consumer_groups().result(30).valid]
    assert load_settings({}, deployment.config).group_id not in groups
    assert f"{settings.input_topic}.x" not in admin.list_topics(timeout=30).topics


def test_a_body_whose_schema_id_is_in_a_header_is_never_taken_for_json(deployment, capsys):
    settings, producer = deployment.settings, deployment.producer()
    worker = deployment.start_worker()
    worker.wait_until_ready()
    headers = {"__value_schema_id": b"\1" + bytes(16)}
    producer.produce(settings.input_topic, b"2", "pump", headers=headers)  # the Avro for 25
    assert producer.flush(30) == 0
    deployment.wait_until_committed()
    (reject,) = deployment.read(settings.reject_topic)
    assert "set schema_registry_url" in json.loads(reject.value())["detail"]
    main(["inspect", "--config", str(deployment.config)])
    assert "set schema_registry_url" in "".join(capsys.readouterr())
