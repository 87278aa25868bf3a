"""Compare what a schedule published, and the state it ended in, with an uninterrupted run.

The run changes its settings, and takes commands, where a worker first committed them. It replays
from the start only where that worker could see no sound checkpoint. If the worker went on from an
older lineage's file instead, the run goes on from the state that it then saved.

Open episodes are compared at the end, and also after each restore, since most have ended by then.
"""

from collections import defaultdict
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from okaff_service.events import AlarmEvent, SilenceEvent
from okaff_service.pipeline import (
    PartitionProcessor,
    PipelineConfig,
    Snapshot,
    restore_processor,
    take_snapshot,
)
from okaff_service.pipeline.view import Watermark
from okaff_service.runtime.checkpoints.format import DamagedCheckpoint, Lineage, verify
from okaff_service.runtime.delivery.commands import NotApplied
from okaff_service.runtime.delivery.metadata import OffsetMetadata
from okaff_service.runtime.delivery.ports import Topic
from tests.service.processing import state_of
from tests.simulation.traffic import DEFAULT_RULE
from tests.support.memory import partition_id
from tests.support.readings import ORIGIN

_FAR_FUTURE_MS = 4e12  # the year 2096


@dataclass
class _Stretch:
    """The offsets that were committed under one lineage."""

    lineage: Lineage
    config: PipelineConfig
    start: int
    end: int
    carried: Snapshot | None = None  # its first state, if that came from an older lineage's file
    ends: tuple[AlarmEvent, ...] = ()  # those by which that state took up the worker's settings


@dataclass
class _Order:
    """An operator's command."""

    process: object
    number: int
    action: str
    stream: str
    answer: Future
    lineage_id: str | None = None  # of the first new checkpoint that was written while it ran
    watermark: Watermark | None = None  # its partition's, at that time
    answered_too_soon: bool = False


class Judge:
    def __init__(self, cluster, exactly_once, happened):
        self._cluster = cluster
        self._exactly_once = exactly_once
        self._happened = happened
        self._processes = {}
        self._stretches = defaultdict(list)
        self._orders = []
        self._branches = {}  # of lineages that began with a replay: parents, first state, ends
        self._looked_at = {}  # by id; holding each partition keeps its id from being used again
        # By lineage and offset, the open episodes of each state that was restored there.
        self._restored = defaultdict(lambda: defaultdict(list))
        cluster.on_commit = self._saw_commit

    def saw_start(self, process):
        self._processes[process.log] = process
        process.store.on_write = lambda name: self._saw_write(process, name)

    def saw_command(self, *details):
        order = _Order(*details)
        self._orders.append(order)
        order.answer.add_done_callback(lambda _: self._saw_answer(order))

    def saw_partition(self, partition):
        """Notes its open episodes the first time that its state is the committed one."""
        is_committed = not (partition.replaying or partition.needs_commit or partition.batch)
        if is_committed and id(partition) not in self._looked_at:
            self._looked_at[id(partition)] = partition
            episodes = _episodes(partition.processor)
            self._restored[partition.lineage.id][partition.next_offset].append(episodes)

    def unanswered(self, processes):
        waiting = (o for o in self._orders if o.process in processes and not o.answer.done())
        return [f"no answer to {order.action} {order.stream}" for order in waiting]

    def check(self, workers):
        owned = [partition for worker in workers for partition in worker.loaded()]
        assert sorted(partition.id for partition in owned) == self._cluster.ids()
        self._check_answers()
        for partition in owned:
            number = partition.id.number
            events, processor = self._uninterrupted(number)
            published = [e for e in self._cluster.events if e.source.partition == number]
            if not self._exactly_once:
                firsts = {event.id: event for event in reversed(published)}
                assert all(event == firsts[event.id] for event in published), "a repeat differs"
                self._happened["repeat"] += len(published) - len(firsts)
                published = list({event.id: event for event in published}.values())
            assert published == events, "events were lost, repeated or changed"
            assert _state(partition.processor) == _state(processor), "the state differs"
            assert _episodes(partition.processor) == _episodes(processor), "open episodes differ"
            listed = _changes(partition.open_episodes())
            assert listed == _changes(_episodes(processor)), "the listed episodes differ"
            self._happened["episode open at the end"] += len(listed)
            self._check_tally(number)
            self._check_ends(number, published, listed)
            self._happened["alarm"] += sum(isinstance(event, AlarmEvent) for event in events)
            self._happened["silence"] += sum(isinstance(event, SilenceEvent) for event in events)
            causes = [getattr(event, "cause", None) for event in events]
            self._happened["detector bug"] += causes.count("detector_failed")

    def _saw_write(self, process, name):
        partition = process.worker.partitions.get(partition_id(name.partition))
        is_new = partition and partition.lineage.id == name.lineage_id and partition.replaying
        if is_new and not partition.lineage_committed:
            snapshot = take_snapshot(partition.processor, np.copy)
            ends = tuple(partition.pending)
            self._branches[name.lineage_id] = set(partition.files.superseded), snapshot, ends
        for order in self._orders:
            is_own = (order.process, order.number) == (process, name.partition)
            is_open = order.answer.running() and order.lineage_id is None
            if is_own and is_open and not self._is_committed(name.lineage_id):
                order.lineage_id = name.lineage_id
                partition = process.worker.partitions[partition_id(order.number)]
                order.watermark = partition.tracker.watermark

    def _saw_answer(self, order):
        if failure := order.answer.exception():
            self._happened[f"command: {type(failure).__name__}"] += 1
        elif order.answer.result().changed:
            self._happened[f"command: {order.action}"] += 1
            order.answered_too_soon = not self._is_committed(order.lineage_id)

    def _is_committed(self, lineage_id):
        return any(s.lineage.id == lineage_id for own in self._stretches.values() for s in own)

    def _check_answers(self):
        for order in self._orders:
            assert not order.answered_too_soon, "a command was answered before its commit"
            if order.answer.done() and isinstance(order.answer.exception(), NotApplied):
                assert not self._is_committed(order.lineage_id), "a refused command took effect"

    def _saw_commit(self, log, positions):
        process = self._processes[log]
        for (_, number), position in positions.items():
            metadata = OffsetMetadata.parse(position.metadata)
            stretches, lineage = self._stretches[number], metadata.lineage
            config = {held.fingerprint(): held for held in process.configs}.get(metadata.settings)
            assert config is not None, "committed under settings that the worker never had"
            last = stretches[-1] if stretches else None
            assert not last or position.offset >= last.end, "the committed offset went back"
            if last and last.lineage == lineage:
                assert last.config == config, "a lineage changed its settings"
                last.end = position.offset
                continue
            parents, first_state, ends = self._branches.get(lineage.id, ((), None, ()))
            carried = first_state if last and last.lineage.id not in parents else None
            if lineage.inherited:
                assert last, "a state was changed before its first commit"
                assert lineage.id in process.store.tried, "committed before its checkpoint"
                self._happened["settings changed"] += last.config != config
                if carried:
                    assert self._is_excused(process, number, last), "state was lost for no reason"
                    self._happened["gap"] += 1
            elif last:
                assert self._is_excused(process, number, last), "state was lost for no reason"
                self._happened["gap"] += 1
            start = last.end if last else 0
            stretches.append(_Stretch(lineage, config, start, position.offset, carried, ends))

    def _check_ends(self, number, published, listed):
        """Unless state was lost, each episode has ended just once, or is still listed."""
        stretches = self._stretches[number]
        if any(stretch.carried or not stretch.lineage.inherited for stretch in stretches[1:]):
            return
        if not all(stretch.config.detector.rule == DEFAULT_RULE for stretch in stretches):
            return
        alarms = [event for event in published if isinstance(event, AlarmEvent)]
        opened = [alarm.id for alarm in alarms if alarm.phase == "opened"]
        ended = [alarm.episode for alarm in alarms if alarm.ended_by]
        assert sorted(opened) == sorted([*ended, *(e.id for e in listed)]), "an end is wrong"
        self._happened.update(f"ended by {alarm.ended_by}" for alarm in alarms if alarm.ended_by)

    def _check_tally(self, number):
        """A wrong one would later be taken for a gap."""
        position = self._cluster.partitions[number].position
        count = OffsetMetadata.parse(position.metadata).tally
        read = range(count.since_offset, position.offset)
        records = self._cluster.partitions[number].records
        assert count.records == sum(record[0] in read for record in records), "a wrong count"

    def _is_excused(self, process, number, last):
        for name in process.files_at_restore[number] & process.store.files.keys():
            if name.lineage_id == last.lineage.id:
                with suppress(DamagedCheckpoint):
                    verify(process.store.files[name])
                    return False
        return last.lineage.inherited or any(held != last.config for held in process.configs)

    def _uninterrupted(self, number):
        records = self._cluster.partitions[number].records
        origin = Topic(ORIGIN.topic, ORIGIN.topic_id, 0).origin(number)
        events, processor = [], None
        outlived = defaultdict(set)  # by an episode's id, what has happened while it was open
        for stretch in self._stretches[number]:
            if stretch.carried:
                processor = restore_processor(origin, stretch.carried)
                events += stretch.ends
            elif stretch.lineage.inherited:
                if stretch.config != processor.config:
                    processor = processor.reconfigured(stretch.config, events)
                    _note(outlived, processor, "a reload")
                for order in self._orders:
                    if order.lineage_id == stretch.lineage.id:
                        before = _changes(_episodes(processor))
                        applied = processor.command(order.action, order.stream, order.watermark)
                        events += applied.events
                        ended = before - _changes(_episodes(processor))
                        alarms = [e for e in applied.events if isinstance(e, AlarmEvent)]
                        assert {e.id for e in ended} == {e.episode for e in alarms}
                        self._happened["episode ended by a command"] += len(ended)
                        _note(outlived, processor, "a command")
            else:
                processor = PartitionProcessor(origin, stretch.config)
                processor.process([r for r in records if r[0] < stretch.start])
            start, restored = stretch.start, self._restored[stretch.lineage.id]
            for end in sorted({*restored, stretch.end}):
                outcome = processor.process([r for r in records if start <= r[0] < end])
                events += outcome.events
                self._happened["eviction"] += outcome.evicted
                self._count_phases(outcome.events, outlived, stretch.config)
                for episodes in restored.get(end, ()):
                    assert episodes == _episodes(processor), "the restored episodes differ"
                    _note(outlived, processor, "a restore")
                start = end
        return events, processor

    def _count_phases(self, events, outlived, config):
        for event in events:
            if isinstance(event, AlarmEvent) and config.detector.rule == DEFAULT_RULE:
                self._happened[f"episode {event.phase}"] += 1
                for what in outlived[event.episode]:
                    self._happened[f"episode {event.phase} after {what}"] += 1


def _episodes(processor):
    """Those that the records have opened, and every stream that would be missed in the end."""
    view = processor.view()
    return {*view.decided_episodes(), *view.open_episodes(Watermark(_FAR_FUTURE_MS))}


def _changes(episodes):
    """Whether a stream is listed as silent depends on when one looks."""
    return {episode for episode in episodes if episode.kind != "silent"}


def _note(outlived, processor, what):
    for episode in _changes(_episodes(processor)):
        outlived[episode.id].add(what)


def _state(processor):
    # As text, since NaN does not equal itself.
    state = state_of(processor)
    return state | {"banks": {stream: repr(own) for stream, own in state["banks"].items()}}
