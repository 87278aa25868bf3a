"""Carry questions and offers between partitions: by a call here, and in batches to other workers.

Everything happens on the worker's thread, and nothing waits. One call to each worker is in flight
at a time, with all that is due for it.
"""

from collections import defaultdict
from collections.abc import Iterable
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass, field
from math import inf
from queue import Empty, SimpleQueue

from okaff_service.ingest.blocks import Decoded
from okaff_service.records import Origin, PartitionId, Record
from okaff_service.runtime.background import PeriodicTask
from okaff_service.runtime.checkpoints.format import DamagedCheckpoint, NewerCheckpoint, decode
from okaff_service.runtime.checkpoints.transfers import Transfer
from okaff_service.runtime.delivery.commands import CommandQueue
from okaff_service.runtime.delivery.directory import FRESH_FOR_S, Owners
from okaff_service.runtime.delivery.moving import holder
from okaff_service.runtime.delivery.moving.added import AddedPartitions
from okaff_service.runtime.delivery.moving.finder import ASK_AGAIN_S, Assigned, Finder
from okaff_service.runtime.delivery.moving.progress import Arrival, Inquiry, Request
from okaff_service.runtime.delivery.partition import OwnedPartition
from okaff_service.runtime.delivery.peers import (
    Address,
    Answer,
    Call,
    Offer,
    PeerRefuses,
    Peers,
    PeerUnavailable,
    Question,
    Receipt,
    Reply,
)
from okaff_service.runtime.delivery.ports import LogUnavailable, Ports
from okaff_service.runtime.delivery.reporter import Reporter

_OWNERS_KEPT_S = 2.0
"""A question goes by a list of the partitions and their owners that is at most so old."""

_OFFER_UNUSABLE_S = 30.0
"""A transfer that its target cannot read, as during an upgrade, is offered again after so long."""

_ANNOUNCE_EVERY_S = 5.0
"""A worker with no partition tells the others of itself so often, for when one of them stops."""

_MOST_IDLE_WORKERS = 16
"""So many of those are remembered. One is enough to make a worker wait as it stops."""


@dataclass
class _Exchange:
    """One call, and what its entries are about."""

    questions: list[tuple[Inquiry, Question]] = field(default_factory=list)
    offers: list[tuple[OwnedPartition, Offer]] = field(default_factory=list)
    reply: Future[Reply] | None = None

    def call(self, sender: str = "") -> Call:
        questions, offers = [q for _, q in self.questions], [offer for _, offer in self.offers]
        return Call(sender=sender, questions=questions, offers=offers)


class Mover:
    """Any thread may call `submit` and `idle_workers`."""

    def __init__(
        self,
        ports: Ports,
        peers: Peers,
        url: str,
        assigned: Assigned,
        queue: CommandQueue,
        reporter: Reporter,
    ) -> None:
        self._ports, self._clock, self._peers, self._url = ports, ports.clock, peers, url
        self._assigned, self._queue, self._reporter = assigned, queue, reporter
        self._finder = Finder(peers.patience_s, ports.clock, ports.wall_clock, reporter)
        self._inbox: SimpleQueue[tuple[Call, Future[Reply]]] = SimpleQueue()
        self._in_flight: dict[Address, _Exchange] = {}
        self._call_at: dict[Address, float] = {}  # for those whose last call came to nothing
        self._owners, self._owners_at = Owners([], {}), -inf
        self._reading_owners = PeriodicTask[Owners](FRESH_FOR_S, ports.clock)
        self._reading_ends = PeriodicTask[dict[PartitionId, int]](ASK_AGAIN_S, ports.clock)
        self._awaiting_ends: list[tuple[PartitionId, Request]] = []
        self._announced_at = -inf
        self._is_stopped = False
        self._idle_workers: dict[str, float] = {}
        self.added = AddedPartitions(ports)

    def submit(self, call: Call) -> Future[Reply]:
        """Take another worker's call. It is answered at the next step."""
        reply = Future[Reply]()
        self._inbox.put((call, reply))
        if self._is_stopped:
            self._answer_calls()
        return reply

    def stop(self) -> None:
        """The worker has no partition left and takes no more steps, so callers are told at once."""
        self._is_stopped = True
        self._answer_calls()

    def idle_workers(self) -> list[str]:
        since = self._clock() - 3 * _ANNOUNCE_EVERY_S
        return [url for url, heard_at in self._idle_workers.copy().items() if heard_at >= since]

    def screen(self, partition: OwnedPartition, records: list[Record], decoded: Decoded) -> None:
        """Before a live batch. It is held back, unless all that must answer can do so at once."""
        if self._finder.screen(partition, records, decoded):
            self._exchange([partition], with_peers=False)

    def step(self) -> None:
        """Call it between batches' pieces."""
        self._answer_calls()
        for address, exchange in list(self._in_flight.items()):
            if exchange.reply and exchange.reply.done():
                del self._in_flight[address]
                self._take_reply(address, exchange, exchange.reply)
        self._take_owners()
        live = self._live(self._assigned)
        self._finder.begin_rechecks(live)
        self._exchange(live, with_peers=True)
        self._prepare_releases(live)
        if self.added:
            self._knows_owners()
            self.added.hold_back_silence(live, self._owners)

    def _answer_calls(self) -> None:
        with suppress(Empty):
            for _ in range(self._inbox.qsize()):
                call, reply = self._inbox.get_nowait()
                if reply.set_running_or_notify_cancel():
                    reply.set_result(self._reply_to(call))

    def _live(self, keys: Iterable[PartitionId]) -> list[OwnedPartition]:
        return [p for p in map(self._assigned.get, keys) if p and not p.replaying]

    def _exchange(self, partitions: list[OwnedPartition], *, with_peers: bool) -> None:
        inquiries = [(p, inquiry) for p in partitions for inquiry in self._finder.inquiries(p)]
        offers = [(p, transfer) for p in partitions for transfer in self._to_offer(p)]
        is_announcing = (
            not self._assigned and self._clock() >= self._announced_at + _ANNOUNCE_EVERY_S
        )
        if (inquiries or offers or is_announcing) and self._knows_owners():
            exchanges = defaultdict[Address | None, _Exchange](_Exchange)
            for partition, inquiry in inquiries:
                self._add_questions(partition, inquiry, exchanges)
            for partition, transfer in offers:
                self._add_offer(partition, transfer, exchanges)
            if is_announcing:
                self._announced_at = self._clock()
                for key in self._owners.keys:
                    exchanges.setdefault(self._address_of(key), _Exchange())
            if own := exchanges.pop(None, None):
                self._take(own, self._reply_to(own.call()))
            for address, exchange in exchanges.items():
                if with_peers and address and self._may_call(address):
                    sender = self._url if is_announcing else ""
                    exchange.reply = self._peers.call(address, exchange.call(sender))
                    self._in_flight[address] = exchange
        for partition in partitions:
            self._finder.conclude(partition)

    def _knows_owners(self) -> bool:
        if self._clock() - self._owners_at >= FRESH_FOR_S:
            self._reading_owners.start_if_due(self._peers.owners)
        self._take_owners()
        return self._clock() - self._owners_at < _OWNERS_KEPT_S

    def _take_owners(self) -> None:
        if read := self._reading_owners.take_finished():
            with suppress(LogUnavailable):
                self._owners, self._owners_at = read.result(), self._clock()

    def _address_of(self, key: PartitionId) -> Address | None:
        """None for a partition of this worker's."""
        if key in self._assigned:
            return None
        return Address(self._owners.urls.get(key, ""), self._owners.keys.get(key, ""))

    def _may_call(self, address: Address) -> bool:
        return address not in self._in_flight and self._clock() >= self._call_at.get(address, -inf)

    def _add_questions(
        self,
        partition: OwnedPartition,
        inquiry: Inquiry,
        exchanges: defaultdict[Address | None, _Exchange],
    ) -> None:
        if inquiry.unanswered is None:
            self._finder.address(partition, inquiry, self._owners, self._assigned)
        by_owner, origin = defaultdict(list), partition.processor.origin
        for key in sorted(inquiry.unanswered or ()):
            by_owner[self._address_of(key)].append(key)
        for address, keys in by_owner.items():
            if address and not address.key:
                self._finder.unanswered(inquiry, keys, "is of an earlier release", for_good=True)
                continue
            question = Question.model_construct(
                asker=partition.id,
                input_topic=origin.input_topic,
                is_forwarded=inquiry.may_wait and bool(origin.forwarded_from),
                partitions=keys,
                streams=inquiry.streams,
            )
            exchanges[address].questions.append((inquiry, question))

    def _to_offer(self, partition: OwnedPartition) -> list[Transfer]:
        """Until its lineage is committed, a transfer's streams may yet come back in a restore."""
        receipts, now = partition.moves.receipts, self._clock()
        outgoing = partition.transfers.outgoing if partition.lineage_committed else ()
        return [t for t in outgoing if t.id not in receipts or now >= receipts[t.id][1]]

    def _add_offer(
        self,
        partition: OwnedPartition,
        transfer: Transfer,
        exchanges: defaultdict[Address | None, _Exchange],
    ) -> None:
        if (address := self._address_of(transfer.to)) and not address.key:
            partition.moves.receipts[transfer.id] = "absent", self._clock() + ASK_AGAIN_S
            return
        offers, offer = exchanges[address].offers, Offer(id=transfer.id, to=transfer.to)
        is_wanted = partition.moves.receipts.get(transfer.id, ("wanted",))[0] == "wanted"
        # A call to another worker has one payload, so that it ends in time.
        if is_wanted and not (address and any(other.payload for _, other in offers)):
            whole = {
                "ids": dict(transfer.ids),
                "at_ms": transfer.at_ms,
                "payload": transfer.payload,
            }
            offer = offer.model_copy(update=whole)
        offers.append((partition, offer))

    def _take_reply(self, address: Address, exchange: _Exchange, future: Future[Reply]) -> None:
        self._call_at = {a: at for a, at in self._call_at.items() if at > self._clock()}
        try:
            reply = future.result()
            sizes = len(exchange.questions), len(exchange.offers)
            if (len(reply.answers), len(reply.receipts)) != sizes:
                raise PeerUnavailable(f"at {address.url} does not answer as a worker does")
        except PeerUnavailable as failure:
            for_good = isinstance(failure, PeerRefuses)
            self._call_at[address] = self._clock() + (0 if for_good else ASK_AGAIN_S)
            for inquiry, question in exchange.questions:
                self._finder.unanswered(
                    inquiry, question.partitions, str(failure), for_good=for_good
                )
            for partition, offer in exchange.offers:
                text = f"streams are on their way to {offer.to}, but its owner {failure}"
                self._reporter.warn("transfer", text)
                partition.moves.receipts[offer.id] = "absent", self._clock() + ASK_AGAIN_S
            return
        self._take(exchange, reply)
        pairs = zip(exchange.questions, reply.answers, strict=True)
        if any(question.partitions != answer.partitions for (_, question), answer in pairs):
            self._call_at[address] = self._clock() + ASK_AGAIN_S

    def _take(self, exchange: _Exchange, reply: Reply) -> None:
        for (inquiry, question), answer in zip(exchange.questions, reply.answers, strict=True):
            self._finder.answered(inquiry, question.partitions, answer)
        waits_s = {"wanted": 0.0, "done": inf, "unusable": _OFFER_UNUSABLE_S}
        for (partition, offer), receipt in zip(exchange.offers, reply.receipts, strict=True):
            again_at = self._clock() + waits_s.get(receipt, ASK_AGAIN_S)
            partition.moves.receipts[offer.id] = receipt, again_at

    def _reply_to(self, call: Call) -> Reply:
        if call.sender:
            self._idle_workers.pop(call.sender, None)
            self._idle_workers[call.sender] = self._clock()
            if len(self._idle_workers) > _MOST_IDLE_WORKERS:
                del self._idle_workers[next(iter(self._idle_workers))]
        answers = list(map(self._answer, call.questions))
        return Reply(answers=answers, receipts=list(map(self._receive, call.offers)))

    def _answer(self, question: Question) -> Answer:
        live = self._live(question.partitions)
        own = [p for p in live if p.processor.origin.input_topic == question.input_topic]
        return holder.answer(question, own, self._ports.wall_clock() * 1e3, self._reporter)

    def _receive(self, offer: Offer) -> Receipt:
        if not (live := self._live([offer.to])):
            return "absent"
        partition, moves = live[0], live[0].moves
        if offer.id in partition.transfers.received:
            return "done" if partition.lineage_committed else "queued"
        if offer.id in moves.unusable:
            return "unusable"
        if offer.id not in moves.arrivals:
            if offer.payload is None:
                return "wanted"
            try:
                checkpoint = decode(offer.payload)
            except (DamagedCheckpoint, NewerCheckpoint) as error:
                self._reporter.warn("arrival", f"{offer.to}: cannot take in streams: {error}")
                return "unusable"
            source = Origin(checkpoint.topic or "", checkpoint.topic_id, checkpoint.partition)
            moves.arrivals[offer.id] = Arrival(offer, source, checkpoint.snapshot)
        return "queued"

    def _prepare_releases(self, live: list[OwnedPartition]) -> None:
        """Find out where the logs ended when streams were asked for, and scan up to there."""
        requests = []
        for partition in live:
            own = [*partition.moves.requests.values()]
            own += [request for _, request in self._queue.moves(partition.id)]
            requests += [(partition.id, request) for request in own if request.end_offset is None]
            if own:
                now_ms = round(self._ports.wall_clock() * 1e3)
                holder.scan(partition, self._ports.limits.batch_bytes, now_ms)
        if requests and self._reading_ends.is_due():
            self._awaiting_ends, keys = requests, sorted({key for key, _ in requests})
            ports = self._ports
            self._reading_ends.start_if_due(lambda: ports.loading.submit(ports.log.ends, keys))
        if read := self._reading_ends.take_finished():
            with suppress(LogUnavailable):
                ends = read.result()
                for key, request in self._awaiting_ends:
                    request.end_offset = ends.get(key)
            self._awaiting_ends = []
