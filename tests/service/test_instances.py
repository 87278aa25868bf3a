"""A process that restarts keeps its stream, and processes that run together never share one."""

import json
import random
from collections import defaultdict

import pytest

from okaff_service.pipeline import PartitionProcessor, PipelineConfig, take_snapshot
from okaff_service.pipeline.ambiguity.instances import MOST_NUMBERED
from okaff_service.pipeline.silence.watermark import Watermark
from okaff_service.runtime.checkpoints.archive import Archive
from okaff_service.runtime.checkpoints.store import FolderStore
from tests.service.processing import config_from, in_pieces, reloaded, state_of
from tests.support.api import client_of
from tests.support.old_checkpoints import FOLDER
from tests.support.otlp import (
    GROUP,
    INTERVAL_MS,
    SAVED_AT_TICK,
    message,
    one_by_one,
    records_of,
    run,
)
from tests.support.readings import ORIGIN, START_MS
from tests.support.world import World

WEB = "load,service.name=web"
UUIDS = ("627cc493-f310-47de-96bd-71410b7dec09", "0b9a1f6e-55c1-4c0e-8f0a-3d2f6f6b1c77")
PODS = ("web-7d4b9c6f5d-x2k9p", "web-5f8c7b9d64-qw7zt")


def watched(records, **settings):
    """The view, the events, and by stream the levels that it was given, to the nearest 100."""
    processor = PartitionProcessor(ORIGIN, config_from(publish_silence=True, **settings))
    levels = defaultdict(list)

    def tap(streams, _, values):
        for stream, value in zip(streams, values[:, 0].tolist(), strict=True):
            levels[stream].append(round(value, -2))

    processor.tap = tap
    events = processor.process(records).events
    return processor.view(), events, levels


def bystander(first_tick, last_tick):
    """Silence is published at other streams' records, and only if there are enough of those."""
    return run(9, 0, [step / 20 for step in range(20 * first_tick, 20 * last_tick)], "other")


def silent(view, tick):
    now_ms = START_MS + tick * INTERVAL_MS
    return sorted(e.stream for e in view.open_episodes(Watermark(now_ms)) if e.kind == "silent")


@pytest.mark.parametrize("pause", [0.1, 0.6, 1, 1.4, 1.9])
def test_a_restarted_process_keeps_its_stream_and_what_it_learned(pause):
    later = [299 + pause + tick for tick in range(40)]
    runs = (
        run(1, 10, range(300)),
        run(2, 10, later[:10]),
        run(2, 30, later[10:]),
        bystander(295, 340),
    )
    view, events, _ = watched(one_by_one(*runs))
    assert sorted(view.ids()) == ["load,service.name=other", WEB]
    assert [(e.stream, e.phase, e.channels[0].kind) for e in events] == [
        (WEB, "opened", "level_up")
    ]
    assert (view.count(WEB) >= 338, silent(view, 340)) == (True, [])


def test_a_process_that_was_down_for_long_is_missed_until_it_is_back():
    runs = run(1, 10, range(50)), run(2, 10, range(80, 90)), bystander(0, 90)
    view, events, _ = watched(one_by_one(*runs))
    assert [(e.stream, e.phase) for e in events] == [(WEB, "opened"), (WEB, "recovered")]
    assert (len(view), silent(view, 90)) == (2, [])


def test_a_rolling_update_ends_with_the_streams_that_it_began_with():
    old = [run(pid, 10, range(50 + 3 * pid)) for pid in range(3)]
    new = [run(10 + pid, 10, range(48 + 3 * pid, 90)) for pid in range(3)]
    view, events, _ = watched(one_by_one(*old, *new, bystander(0, 90)))
    assert (sorted(view.ids())[1:], events) == ([WEB, f"{WEB}#2", f"{WEB}#3"], [])
    assert min(map(view.count, view.ids())) > 80


def test_a_process_that_dies_beside_another_is_missed():
    runs = run(1, 0, range(90)), run(2, 100, range(50)), run(3, 200, range(20, 90))
    view, _, _ = watched(one_by_one(*runs))
    assert (silent(view, 90), view.instance(f"{WEB}#2")) == ([f"{WEB}#2"], "process.pid=2")


@pytest.mark.parametrize("seed", range(40))
def test_processes_that_run_together_never_share_a_stream(seed):
    chance, messages = random.Random(seed), defaultdict(list)
    together, paused = seed % 2, range(25, 25 + chance.choice([0, 8]))
    for pid in range(count := chance.randint(2, 5)):
        step, size = (1, 1) if together else chance.choices([1, 2, 5], k=2)
        first, phase = chance.choice([0, 3, 20, 33]), chance.random() / 10
        ticks = [tick for tick in range(first, 70, step) if tick not in paused]
        for place, point in enumerate(run(pid, 100 * pid, [tick + phase for tick in ticks])):
            messages[ticks[place] if together else (pid, place // size)].append(point)
    for points in messages.values() if together else ():
        chance.shuffle(points)
    view, _, levels = watched(records_of(messages.values()))
    assert len(view) == count
    assert sorted(map(set, levels.values()), key=min) == [{100 * pid} for pid in range(count)]


def test_a_series_with_no_pid_is_not_mixed_with_one_that_has():
    whole = [({"service.name": "web"}, at, value) for _, at, value in run(0, 100, range(5, 30))]
    _, _, levels = watched(one_by_one(run(1, 0, range(30)), whole))
    assert levels == {WEB: [0] * 30, f"{WEB}#2": [100] * 25}


def test_more_processes_than_are_numbered_keep_their_labels():
    pids = range(MOST_NUMBERED + 3)
    scrapes = [[run(pid, 100 * pid, [tick])[0] for pid in pids] for tick in range(5)]
    _, _, levels = watched(records_of(scrapes))
    assert sorted(levels.values()) == [[100 * pid] * 5 for pid in pids]
    assert f"load,process.pid={pids[-1]},service.name=web" in levels


def otlp(**attributes):
    return lambda n, at: message(
        [({k: v[n] if type(v) is tuple else v for k, v in attributes.items()}, at, 1.5)]
    )


def prometheus(metric, **labels):
    def value(n, at):
        own = {k: v[n] if type(v) is tuple else v for k, v in labels.items()}
        sample = {"labels": {"__name__": metric, **own}, "value": "1.5", "timestamp": at}
        return json.dumps(sample).encode()

    return value


def influx(series):
    return lambda n, at: f"{series.format(n=n + 1)} v=1.5 {at}000000".encode()


def after_a_restart(sender, **settings):
    """The streams of a sender whose changing labels take their second value halfway."""
    times_ms = [START_MS + tick * INTERVAL_MS for tick in range(12)]
    records = [(n, at, None, sender(n // 6, at)) for n, at in enumerate(times_ms)]
    return watched(records, **settings)[0].ids()


@pytest.mark.parametrize(
    ("sender", "stream"),
    [
        (otlp(**{"process.parent_pid": (1, 2), "process.creation.time": ("a", "b")}), "load"),
        (otlp(**{"service.instance.id": UUIDS, "service.name": "web"}), WEB),
        (otlp(**{"container.id": ("a" * 64, "b" * 64), "host.name": ("a" * 12, "b" * 12)}), "load"),
        (otlp(**{"container.image.tag": (1, 2), "container.name": "c"}), "load,container.name=c"),
        (
            otlp(**{"k8s.pod.name": PODS, "k8s.pod.uid": UUIDS, "k8s.node.name": ("a", "b")}),
            "load,k8s.pod.name=web",
        ),
        (
            otlp(**{"k8s.pod.name": ("agent-x2k9p", "agent-qw7zt"), "k8s.node.name": "a"}),
            "load,k8s.node.name=a,k8s.pod.name=agent",
        ),
        (otlp(**{"k8s.pod.name": "db-0", "k8s.pod.uid": UUIDS}), "load,k8s.pod.name=db-0"),
        (
            prometheus("up", namespace="n", pod=PODS, instance=("10.0.0.1:80", "10.0.0.2:80")),
            "up,namespace=n,pod=web",
        ),
        (
            prometheus("kube_node_status", namespace="n", pod=PODS, node="a", instance="switch"),
            "kube_node_status,instance=switch,namespace=n,node=a,pod=web",
        ),
        (
            prometheus("container_threads", namespace="n", pod=PODS, id=UUIDS, node=("a", "b")),
            "container_threads,namespace=n,pod=web",
        ),
        (prometheus("app_build_info", job="j", version=("1", "2")), "app_build_info,job=j"),
        (influx("procstat,pid={n},process_name=web"), "procstat,process_name=web"),
        (
            influx("docker_mem,container_name=c,container_version={n}"),
            "docker_mem,container_name=c",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_changes_at_a_restart_or_an_upgrade_names_no_stream(sender, stream):
    assert after_a_restart(sender) == [stream]


def test_split_channels_keep_their_ending():
    streams = after_a_restart(influx("procstat,pid={n}"), split_channels=True)
    assert streams == ["procstat/v"]


@pytest.mark.parametrize(
    "sender",
    [
        influx("obd,pid={n}"),
        influx("reefer,container_id=MSKU{n}"),
        influx("barn,pod=north-bcdf{n}"),
        influx("meter,version={n}"),
        otlp(**{"service.instance.id": ("pump-1", "pump-2")}),
        otlp(**{"k8s.pod.name": ("db-0", "db-1")}),
    ],
)
def test_a_sensor_is_not_taken_for_another_that_has_stopped(sender):
    assert len(after_a_restart(sender)) == 2


@pytest.mark.parametrize("seed", range(6))
def test_any_split_into_batches_gives_the_same_streams(seed):
    chance, runs = random.Random(seed), []
    for pid in range(12):
        first = chance.randrange(80)
        runs.append(run(pid, 10, range(first, first + chance.choice([1, 2, 10, 40]))))
    # Plain numbers travel as arrays, and their keys here collide with the processes' streams.
    keys = [WEB, f"{WEB}#2", "pump", "m,process.pid=1", "m,process.pid=2"]
    mixed = []
    for _, at, _, value in one_by_one(*runs):
        mixed += [(at, None, value), *((at, k.encode(), b"1") for k in chance.sample(keys, 2))]
    records = [(offset, *rest) for offset, rest in enumerate(mixed)]
    config = config_from(publish_silence=True, max_partition_channels=chance.choice([6, 100]))
    whole = PartitionProcessor(ORIGIN, config)
    events = whole.process(records).events
    pieces, same = in_pieces(records, config, seed)
    assert (same, state_of(pieces)) == (events, state_of(whole))
    assert take_snapshot(whole).data["facts"]["instances"].keys() <= whole.streams.channels.keys()


def test_the_api_says_which_process_a_stream_is_of():
    world = World(config=PipelineConfig())
    world.partition.append([(None, r[3]) for r in one_by_one(run(7, 0, [0]), run(8, 0, [0]))])
    world.settle()
    shown = client_of(world).get("/history", params={"stream": f"{WEB}#2"}).json()
    assert shown["instance"] == "process.pid=8"


def upgraded():
    archive = Archive(FolderStore(FOLDER, GROUP), None)
    loaded = archive.load_newest(ORIGIN, archive.names(ORIGIN))
    return reloaded(loaded.processor), loaded.next_offset


def test_stored_streams_lose_their_pids_and_keep_their_counts_and_episodes():
    view = upgraded()[0].view()
    named = {s.removeprefix("load,service.name="): view.count(s) for s in view.ids()}
    del named["load,process.pid=3,service.name=restarted"]  # It waits to be evicted.
    whole = dict.fromkeys(["steady", "faulty", "pair", "pair#2", "bereft"], SAVED_AT_TICK)
    assert named == whole | {"restarted": 299, "bereft#2": 300}
    episodes = view.open_episodes(Watermark(START_MS + SAVED_AT_TICK * INTERVAL_MS))
    assert [(e.stream, e.kind) for e in episodes] == [
        ("load,service.name=faulty", "level_up"),
        ("load,service.name=bereft#2", "silent"),
    ]
    (kept,) = view.recent_alarms("load,service.name=faulty")
    assert json.loads(kept.text)["stream"] == kept.stream == "load,service.name=faulty"


def test_stored_streams_go_on_and_only_one_that_is_dead_is_silent():
    processor, offset = upgraded()
    view, ticks = processor.view(), range(SAVED_AT_TICK, SAVED_AT_TICK + 200)
    (fault,) = view.decided_episodes()
    records = one_by_one(
        *(run(11, 10, ticks, "steady"), run(2, 10, ticks, "faulty")),
        *(run(4, 10, ticks, "restarted"), run(7, 10, ticks, "bereft")),
        *(run(6, 50, ticks, "pair"), run(5, 10, ticks, "pair")),
        first_offset=offset,
    )
    events = processor.process(records).events
    assert [(e.stream, e.phase, e.episode) for e in events] == [
        (fault.stream, "recovered", fault.id)
    ]
    assert silent(view, ticks.stop) == ["load,service.name=bereft#2"]
    assert view.count("load,service.name=steady") == ticks.stop - 1
