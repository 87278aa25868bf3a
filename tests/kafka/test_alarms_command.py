"""`okaff alarms` on a real topic."""

import json
from datetime import UTC, datetime, timedelta

from confluent_kafka import TopicPartition
from confluent_kafka.admin import AdminClient, NewTopic

from okaff_service.cli import alarms as alarms_command
from okaff_service.cli.main import main
from tests.support.readings import as_records, plant_messages, uninterrupted

MARCH = datetime(2026, 3, 1, tzinfo=UTC)


def test_it_filters_and_says_when_the_topic_no_longer_reaches_back(deployment, capsys, monkeypatch):
    monkeypatch.setattr(alarms_command, "watch_for_stop", lambda: lambda: False)
    (model,) = uninterrupted(as_records(plant_messages(streams=1, length=500)))
    topic, producer = deployment.settings.alarm_topic, deployment.producer()
    admin = AdminClient({"bootstrap.servers": deployment.settings.bootstrap_servers})
    admin.create_topics([NewTopic(topic, 1, config={"retention.ms": "-1"})])[topic].result(30)
    for day, stream in enumerate(["north/a", "south/a", "north/b", "south/b"]):
        at = MARCH + timedelta(days=day)
        text = model.model_copy(update={"stream": stream, "detected_at": at}).model_dump_json()
        producer.produce(topic, text, stream, timestamp=int(at.timestamp() * 1e3))
    assert producer.flush(30) == 0

    def shown(*flags):
        common = ["--no-follow", "--format", "jsonl", "--config", str(deployment.config)]
        assert main(["alarms", *common, *flags]) == 0
        out, err = capsys.readouterr()
        return [json.loads(line)["stream"] for line in out.splitlines()], err

    assert shown("--stream", "north/*", "--since", "2026-01-01") == (["north/a", "north/b"], "")
    within = ("--since", "2026-03-02T01:00+01:00", "--until", "2026-03-04")
    assert shown(*within) == (["south/a", "north/b"], "")
    for deleted in admin.delete_records([TopicPartition(topic, 0, 2)]).values():
        deleted.result(30)
    streams, remark = shown(*within)
    assert (streams, "reaches back only to 2026-03-03T00:00" in remark) == (["north/b"], True)
    assert shown("--since", "2026-03-03T12:00") == (["south/b"], "")
