"""The protocol under seeded faults, and proof that the simulator would notice a broken one."""

import re
from collections import Counter
from dataclasses import replace

import pytest

from okaff_service.runtime.delivery.commands import CommandQueue
from okaff_service.runtime.delivery.committing import protocol as commit
from okaff_service.runtime.delivery.committing.reconfigurer import Reconfigurer
from okaff_service.runtime.delivery.moving import changes
from okaff_service.runtime.delivery.moving.mover import Mover
from okaff_service.runtime.delivery.partition import OwnedPartition
from okaff_service.runtime.delivery.restoring.loader import Loader
from okaff_service.runtime.delivery.restoring.restorer import Restorer
from okaff_service.runtime.delivery.worker import Worker
from tests.simulation.moving import FIRST_MOVING_SEED, kind_of
from tests.simulation.run import play
from tests.simulation.schedule import Schedule
from tests.simulation.traffic import DEFAULT_RULE, rule_of

SEEDS = range(500)
MOVING_SEEDS = range(FIRST_MOVING_SEED, FIRST_MOVING_SEED + 96)


@pytest.mark.long
def test_every_schedule_matches_an_uninterrupted_run():
    happened = sum(map(play, SEEDS), Counter())
    faults = ("killed", "crash", "torn", "damaged or missing file", "refused", "lost", "timeout")
    events = ("rebalance", "leave", "pause", "settings changed", "alarm", "eviction", "repeat")
    turns = ("records left waiting", "batch left unfinished", "throttled")
    commands = [f"command: {end}" for end in ("accept", "reset", "NotApplied", "InDoubt")]
    others = ("no timestamp", "detector bug", "reload", "silence", "checkpoint handed over")
    stages = ("opened", "worsened", "recovered", "ended by a command", "open at the end")
    episodes = [f"episode {stage}" for stage in stages]
    kinds = (*faults, *events, *turns, *commands, *others, *episodes)
    assert [kind for kind in kinds if happened[kind] < 10] == []
    for cause in ("recovery", "accept", "reset", "settings"):
        assert happened[f"ended by {cause}"], cause
    for what in ("a restore", "a command", "a reload"):
        outlived = [happened[f"episode {end} after {what}"] for end in ("worsened", "recovered")]
        assert min(outlived) > 0, what
        assert sum(outlived) >= 10, what


def test_a_seed_plays_the_same_schedule_again():
    assert rule_of(7) == DEFAULT_RULE != rule_of(8)
    assert play(7) == play(7) != play(8) == play(8)


def resend_after_a_lost_reply(patch):
    def hopeful(log, events, positions):
        result = commit.commit_exactly_once(log, events, positions)
        if result.outcome != "unknown":
            return result
        log.transaction, log._timed_out = None, False
        return replace(result, outcome="aborted")

    patch.setitem(commit.COMMITS, "exactly-once", hopeful)


def label_a_replays_checkpoint_with_the_committed_offset(patch):
    honest = OwnedPartition.checkpoint
    patch.setattr(
        OwnedPartition,
        "checkpoint",
        lambda p, copy: replace(honest(p), next_offset=p.committed_offset),
    )


def keep_pending_events_through_a_revocation(patch):
    forget, go_live = Worker._forget, Worker._go_live

    def forget_all_but_events(worker, partitions, change):
        held = {p.id: p.pending for p in worker.loaded() if p.id in partitions}
        vars(worker).setdefault("held", {}).update(held)
        forget(worker, partitions, change)

    def go_live_with_them(worker, partition):
        partition.pending += vars(worker).get("held", {}).pop(partition.id, [])
        go_live(worker, partition)

    patch.setattr(Worker, "_forget", forget_all_but_events)
    patch.setattr(Worker, "_go_live", go_live_with_them)


def load_across_lineages(patch):
    honest = Restorer._continue_lineage

    def any_lineage(restorer, metadata, committed):
        earlier = [name for name in restorer._files if name.next_offset <= committed]
        if earlier:
            newest = max(earlier, key=lambda name: name.next_offset)
            lineage = replace(metadata.lineage, id=newest.lineage_id)
            metadata = metadata.model_copy(update={"lineage": lineage})
        return honest(restorer, metadata, committed)

    patch.setattr(Restorer, "_continue_lineage", any_lineage)


def checkpoint_an_unfinished_batch(patch):
    careless = property(lambda p: p.needs_checkpoint and p.next_offset <= p.committed_offset)
    patch.setattr(OwnedPartition, "may_checkpoint", careless)


def use_a_restore_from_an_earlier_assignment(patch):
    patch.setattr(Loader, "forget", lambda loader, partitions: None)


def answer_a_command_before_its_commit(patch):
    patch.setattr(CommandQueue, "await_commit", lambda queue, *done: queue.succeed(*done[:2]))


def commit_a_command_that_could_not_be_saved(patch):
    obey = Reconfigurer._run_commands
    patch.setattr(Reconfigurer, "_run_commands", lambda *arguments: obey(*arguments) or True)


def change_a_state_that_is_ahead_of_its_commit(patch):
    def at_once(worker, partitions):
        for partition in partitions:
            if worker.partitions.get(partition.id) is partition:
                worker._reconfigurer.apply_changes(partition) or worker._unload([partition.id])

    patch.setattr(Worker, "_apply_changes", at_once)


@pytest.mark.parametrize(
    "sabotage",
    [
        resend_after_a_lost_reply,
        label_a_replays_checkpoint_with_the_committed_offset,
        keep_pending_events_through_a_revocation,
        load_across_lineages,
        checkpoint_an_unfinished_batch,
        use_a_restore_from_an_earlier_assignment,
        answer_a_command_before_its_commit,
        commit_a_command_that_could_not_be_saved,
        change_a_state_that_is_ahead_of_its_commit,
    ],
)
@pytest.mark.long
def test_a_broken_protocol_is_caught_and_its_seed_named(sabotage, monkeypatch):
    sabotage(monkeypatch)
    faults = "lost, repeated|state differs|went back|before its|state was lost|took effect"
    verdict = f"(?s)({faults}).*Seed"
    # The rarest shows in about one schedule of 400, and any change of timing reshuffles them.
    # The protocol is the same under both rules, so the search keeps to the quick one.
    seeds = [seed for seed in range(2_400) if rule_of(seed) != DEFAULT_RULE]
    if sabotage is commit_a_command_that_could_not_be_saved:
        # It needs a fault during a command, so the schedules with most of both come first.
        seeds.sort(key=lambda seed: -(each := Schedule(seed)).command_rate * each.fault_rate)
    assert any(re.search(verdict, failure_of(seed)) for seed in seeds)


def never_update_the_listed_episodes(patch):
    patch.setattr(OwnedPartition, "update_episodes", lambda partition, now: None)


def lose_the_open_episodes_in_a_restore(patch):
    honest = Restorer.restore

    def forgetful(*arguments, **named):
        partition = honest(*arguments, **named)
        for stream in partition.streams().ids():
            partition.processor.state.alerts.put(stream, None)
        return partition

    patch.setattr(Restorer, "restore", forgetful)


@pytest.mark.parametrize(
    ("sabotage", "verdict"),
    [
        (never_update_the_listed_episodes, "listed episodes differ"),
        (lose_the_open_episodes_in_a_restore, "restored episodes differ"),
    ],
)
@pytest.mark.long
def test_a_lost_episode_is_caught(sabotage, verdict, monkeypatch):
    sabotage(monkeypatch)
    assert any(verdict in failure_of(seed) for seed in SEEDS if rule_of(seed) == DEFAULT_RULE)


def failure_of(seed):
    try:
        play(seed)
    except AssertionError as failure:
        return "\n".join([str(failure), *getattr(failure, "__notes__", ())])
    except KeyError:
        pass  # half a batch can leave a state that is not merely wrong, but unusable
    return ""


@pytest.mark.long
def test_streams_that_move_or_are_forwarded_match_a_run_in_which_they_stayed():
    happened = sum(map(play, MOVING_SEEDS), Counter())
    moves = ("change of partition", "partition added", "rename", "checkpoint handed over")
    alarms = [f"{kind}: alarm" for kind in ("keyed", "keyless", "episodes", "group")]
    kinds = (*moves, *alarms, "episode that moved", "killed", "crash", "refused", "lost", "pause")
    assert [kind for kind in kinds if happened[kind] < 5] == []


def confirm_a_transfer_before_its_commit(patch):
    honest = Mover._receive

    def early(mover, offer):
        return "done" if (receipt := honest(mover, offer)) == "queued" else receipt

    patch.setattr(Mover, "_receive", early)


def let_a_stream_go_with_its_records_unread(patch):
    patch.setattr(changes, "has_read_enough", lambda *_: True)


@pytest.mark.parametrize(
    "sabotage", [confirm_a_transfer_before_its_commit, let_a_stream_go_with_its_records_unread]
)
@pytest.mark.long
def test_a_broken_move_is_caught(sabotage, monkeypatch):
    sabotage(monkeypatch)
    seeds = range(FIRST_MOVING_SEED, FIRST_MOVING_SEED + 800)
    keyed = (seed for seed in seeds if kind_of(seed) == "keyed")
    assert any(re.search("lost, repeated|state differs", failure_of(seed)) for seed in keyed)
