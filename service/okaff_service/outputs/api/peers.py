"""Moves and hand-overs over HTTP: the calls that a worker makes, and the routes that take them.

They must work with no token too, so each call also shows something that stands only in the group's
offsets: the worker's key, or a lineage's id.
"""

import asyncio
import secrets
from collections.abc import Coroutine
from concurrent.futures import Future
from hmac import compare_digest
from typing import Any, TypeVar

from fastapi import APIRouter, Depends, HTTPException, Request, Response
from pydantic import ValidationError

from okaff_service.events import Contract
from okaff_service.outputs.api.access.middleware import refuse_other_sites
from okaff_service.outputs.api.peer_client import CallRefused, PeerClient
from okaff_service.outputs.api.settings import ApiSettings
from okaff_service.outputs.http_call import CallFailed
from okaff_service.runtime.background import on_a_thread
from okaff_service.runtime.checkpoints.store import CheckpointName
from okaff_service.runtime.delivery.directory import Directory, Owners
from okaff_service.runtime.delivery.peers import (
    Address,
    Call,
    FileList,
    LineageFiles,
    PeerRefuses,
    Peers,
    PeerUnavailable,
    Reply,
)
from okaff_service.runtime.delivery.view import WatchedWorker

KEY_HEADER = "okaff-peer-key"

_TIMEOUTS_OF_PATIENCE = 10
"""By default this makes 30 s, in which a killed worker's session and transaction both time out."""

_SLOWEST_BYTES_PER_S = 2e6
"""A call that carries state gets as much longer as it would take at this rate."""

_ANSWER_WITHIN_S = 30.0
"""A call that the worker's loop has not taken by then has long been given up by its sender."""

_Result = TypeVar("_Result")


class _File(Contract):
    name: CheckpointName


class HttpPeers(Peers):
    def __init__(self, settings: ApiSettings, directory: Directory) -> None:
        self.key = secrets.token_hex(16)
        self.patience_s = _TIMEOUTS_OF_PATIENCE * settings.peer_timeout_s
        self._client = PeerClient(settings)
        self._directory = directory

    def owners(self) -> Future[Owners]:
        return on_a_thread("peers", self._directory.owners)

    def call(self, address: Address, call: Call) -> Future[Reply]:
        work_s = sum(len(offer.payload or b"") for offer in call.offers) / _SLOWEST_BYTES_PER_S
        headers = {KEY_HEADER: address.key}
        posting = self._client.post(address.url, "moves", call, Reply, work_s, headers)
        return on_a_thread("peers", _awaited, posting)

    def files(self, url: str, lineage: LineageFiles) -> FileList:
        return _awaited(self._client.post(url, "checkpoints", lineage, FileList))

    def read(self, url: str, name: CheckpointName, size_bytes: int) -> bytes:
        work_s, body = size_bytes / _SLOWEST_BYTES_PER_S, _File(name=name)
        return bytes(_awaited(self._client.fetch(url, "checkpoint", body, work_s, size_bytes)))


def _awaited(call: Coroutine[Any, Any, _Result]) -> _Result:
    try:
        return asyncio.run(call)
    except CallRefused as failure:
        raise PeerRefuses(failure) from None
    except CallFailed as failure:
        raise PeerUnavailable(failure) from None


def peer_routes(worker: WatchedWorker, has_token: bool) -> APIRouter:
    async def check_site(request: Request) -> None:
        refuse_other_sites(request.headers, has_token)

    router = APIRouter(prefix="/peer", include_in_schema=False)

    @router.post("/moves")
    async def take_call(request: Request) -> Response:
        key, given = worker.peer_key, request.headers.get(KEY_HEADER, "")
        # The status is not 403, since a caller with an old key will soon have the new one.
        if key is None or not compare_digest(given.encode(), key.encode()):
            raise HTTPException(409, "the key is not the one in this worker's offsets")
        refuse_other_sites(request.headers, has_token=True)
        try:
            call = Call.model_validate_json(await request.body())
            reply = asyncio.wrap_future(worker.take_call(call))
            text = (await asyncio.wait_for(reply, _ANSWER_WITHIN_S)).model_dump_json()
        except ValidationError:
            raise HTTPException(422, "the body is not a worker's call") from None
        except TimeoutError:
            raise HTTPException(503, "the worker did not answer in time") from None
        return Response(text, media_type="application/json")

    @router.post("/checkpoints", dependencies=[Depends(check_site)])
    def list_files(lineage: LineageFiles) -> FileList:
        try:
            return worker.files(lineage)
        except (OSError, ValueError):
            raise HTTPException(503, "the state folder cannot be read") from None

    @router.post("/checkpoint", dependencies=[Depends(check_site)])
    def read_file(file: _File) -> Response:
        try:
            return Response(worker.read_file(file.name), media_type="application/octet-stream")
        except (OSError, ValueError):
            raise HTTPException(410, "there is no such checkpoint") from None

    return router
