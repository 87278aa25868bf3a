"""A worker takes over from the first release, whose checkpoint and next alarms were recorded.

Never make `every-rule` again: it is of use only because that release wrote it.
"""

import gzip
import json

import pytest

from okaff_service.pipeline import PipelineConfig
from okaff_service.runtime.checkpoints.format import decode
from okaff_service.runtime.checkpoints.store import FolderStore
from okaff_service.runtime.delivery.ports import Position
from tests.service.processing import config_from
from tests.support.api import client_of
from tests.support.old_checkpoints import FOLDER
from tests.support.readings import ORIGIN
from tests.support.world import World

SEQUEL = json.loads(gzip.decompress((FOLDER / "every-rule/sequel.json.gz").read_bytes()))
PAPER = ("adaptive/", "fixed/", "gaussian/", "anytime/")


def upgraded_world():
    """The log has nothing before the checkpoint, so no replay could make up for a loss."""
    store = FolderStore(FOLDER, "every-rule")
    (name,) = store.names(ORIGIN.topic_id, 0)
    saved = decode(store.read(name))
    config = config_from(streams=saved.snapshot.data["settings"]["watching"]["streams"])
    assert config == PipelineConfig.from_dict(saved.snapshot.data["settings"])
    world = World(config=config, batch_records=2_000)
    world.store.files[name] = store.read(name)
    marker = {
        "topic_id": ORIGIN.topic_id,
        "lineage": {"id": saved.lineage.id, "first_offset": 0, "partitions": 1},
        "settings": SEQUEL["fingerprint"],
        "owner": "",
    }
    world.partition.low = world.partition.high = saved.next_offset
    world.partition.position = Position(saved.next_offset, json.dumps(marker))
    world.settle()
    return world


@pytest.fixture(scope="module")
def finished():
    world = upgraded_world()
    for _, timestamp_ms, key, value in SEQUEL["records"]:
        world.partition.append([(key.encode(), value.encode())], timestamp_ms)
    world.settle()
    return world


def as_recorded(now, then):
    """Without the fields that came later."""
    if isinstance(then, dict):
        return {name: as_recorded(now[name], value) for name, value in then.items()}
    if isinstance(then, list):
        return [as_recorded(*pair) for pair in zip(now, then, strict=True)]
    return now


def test_it_loads_with_no_gap_no_replay_and_the_same_lineage(finished):
    assert finished.metric("okaff_state_gaps_total") == 0
    assert finished.metric("okaff_replayed_records_total") == 0
    marker = json.loads(finished.partition.position.metadata)
    assert (marker["lineage"]["id"], marker["settings"]) == ("fixture", SEQUEL["fingerprint"])


def test_streams_keep_their_counts_last_alarms_and_status():
    client = client_of(upgraded_world(), now_s=0)
    shown = {stream: client.get(f"/streams/{stream}").json() for stream in SEQUEL["streams"]}
    # A stream no longer warms up again after an alarm.
    relearning = SEQUEL["streams"]["relearning"] | {"status": "monitoring"}
    assert as_recorded(shown, SEQUEL["streams"]) == SEQUEL["streams"] | {"relearning": relearning}


def test_a_channel_that_may_always_have_been_rare_is_not_missed():
    world = upgraded_world()
    streams = world.owned().processor.view()
    count, rare = streams.count("calibrated/2"), streams.channels("calibrated/2")[0]
    own = [record for record in SEQUEL["records"] if record[2] == "calibrated/2"]
    for _, timestamp_ms, key, value in own[:25]:
        message = json.dumps(json.loads(value) | {rare: None})
        world.partition.append([(key.encode(), message.encode())], timestamp_ms)
    world.settle()
    assert streams.count("calibrated/2") == count + 25
    assert "silent" not in [episode.kind for episode in streams.decided_episodes()]


def test_the_papers_rules_give_the_recorded_alarms(finished):
    recorded = [alarm for alarm in SEQUEL["alarms"] if alarm["stream"].startswith(PAPER)]
    events = [event for event in finished.cluster.events if event.stream.startswith(PAPER)]
    assert len(events) == len(recorded) > 30
    for event, then in zip(events, recorded, strict=True):
        now = event.model_dump(mode="json")
        exact = ("id", "stream", "index", "change_index", "detected_at", "changed_at", "source")
        assert [now[name] for name in exact] == [then[name] for name in exact]
        # The features are float32, whose last bits differ between machines.
        assert now["test"]["value"] == pytest.approx(then["test"]["value"], rel=1e-3)
        for new, old in zip(now["channels"], then["channels"], strict=True):
            assert (new["name"], new["kind"]) == (old["name"], old["kind"])
            assert new["after"] == pytest.approx(old["after"])


@pytest.mark.parametrize("stream", [*(f"calibrated/{d}" for d in range(1, 7)), "warming"])
def test_the_default_rule_finds_the_step_after_the_upgrade(finished, stream):
    (then,) = (alarm for alarm in SEQUEL["alarms"] if alarm["stream"] == stream)
    (now,) = (event for event in finished.cluster.events if event.stream == stream)
    assert (now.phase, now.channels[0].kind) == ("opened", then["channels"][0]["kind"])
    assert now.change_index == then["change_index"]
    assert now.index <= then["index"] + 5


@pytest.mark.parametrize("stream", ["pump", "slow pump", "wave"])
def test_a_cycle_that_had_gone_quiet_stays_quiet(finished, stream):
    state = finished.owned().processor.streams.bank_of(stream).state(stream)
    assert state.count >= SEQUEL["streams"][stream]["count"] + 500
    assert state.withheld["late"] == 0
    assert [event for event in finished.cluster.events if event.stream == stream] == []
