"""Calls between workers, in memory. Messages go through JSON, as they do over HTTP.

Each call first asks `fault(call)`, as in `memory.py`.
"""

from concurrent.futures import Future

from okaff_service.runtime.delivery.directory import Directory
from okaff_service.runtime.delivery.peers import Call, Peers, PeerUnavailable, Reply
from okaff_service.runtime.delivery.ports import LogUnavailable
from tests.support.memory import Crash, no_fault

TIMEOUT_S = 3


class MemoryPeers(Peers):
    """`find(url)` gives the worker that listens there, or None."""

    def __init__(self, cluster, find, clock, key, fault=no_fault):
        self.key = key
        self.calls = []  # the latest, as they were sent
        self._cluster, self._find, self._clock, self._fault = cluster, find, clock, fault

    def owners(self):
        cluster, read = self._cluster, Future()
        if self._fault("owners") == "timeout":
            read.set_exception(LogUnavailable("no answer"))
            return read
        positions = {key: cluster[key].position for key in cluster.ids() if cluster[key].position}
        topics = [cluster.topic(name) for name in cluster.topics]
        read.set_result(Directory(lambda: (topics, positions), self._clock).owners())
        return read

    def call(self, address, call):
        self.calls.append(call)
        fault, reply = self._fault("peer"), _Reply(self._clock)
        worker = self._find(address.url)
        if fault not in ("timeout", "killed") and worker and worker.peer_key == address.key:
            answered = worker.take_call(Call.model_validate_json(call.model_dump_json()))
            if fault is None:
                answered.add_done_callback(reply.take)
                return reply
        if fault in ("crash", "killed"):
            raise Crash
        reply.set_exception(PeerUnavailable("cannot be reached"))
        return reply

    def files(self, url, lineage):
        return self._ask(url, lambda worker: worker.files(lineage))

    def read(self, url, name, size_bytes):
        return self._ask(url, lambda worker: worker.read_file(name))

    def _ask(self, url, question):
        if (fault := self._fault("peer_file")) == "killed":
            raise Crash
        if fault is not None or (worker := self._find(url)) is None:
            raise PeerUnavailable("cannot be reached")
        try:
            return question(worker)
        except OSError:
            raise PeerUnavailable("answered with status 410") from None


class _Reply(Future):
    """It fails if the other worker has not answered in time."""

    def __init__(self, clock):
        super().__init__()
        self._clock, self._deadline = clock, clock() + TIMEOUT_S

    def take(self, answered):
        if not super().done():
            self.set_result(Reply.model_validate_json(answered.result().model_dump_json()))

    def done(self):
        if not super().done() and self._clock() > self._deadline:
            self.set_exception(PeerUnavailable("did not answer in time"))
        return super().done()
