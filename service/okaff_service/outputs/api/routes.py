"""The API's routes. A route's docstring is its description in /openapi.json."""

from typing import Annotated, get_args

from fastapi import APIRouter, Depends, HTTPException, Query, Request, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from starlette.convertors import PathConvertor, register_url_convertor

from okaff_service.metrics import Metrics
from okaff_service.outputs.api.access.middleware import refuse_other_sites
from okaff_service.outputs.api.access.throttle import Throttle
from okaff_service.outputs.api.local.worker_view import WorkerView
from okaff_service.outputs.api.models import (
    Actions,
    AlarmList,
    AlarmQuery,
    Command,
    CommandResult,
    EpisodePage,
    EpisodeQuery,
    Health,
    Readiness,
    StreamDetail,
    StreamHistory,
    StreamPage,
    StreamQuery,
)
from okaff_service.outputs.api.peer_protocol import (
    AnyDetail,
    Partial,
    PeerCommand,
    PeerCommandResult,
    PeerQuery,
)
from okaff_service.outputs.api.problems import documented
from okaff_service.outputs.api.remote.commands import CommandRouter
from okaff_service.outputs.api.remote.group_view import GroupView
from okaff_service.pipeline import Action
from okaff_service.runtime.delivery.view import WatchedWorker

STALLED_AFTER_S = 120.0
"""Liveness fails after this long. A lost broker, which a restart cannot mend, blocks for less."""


class _AnyText(PathConvertor):
    regex = "(?s:.*)"  # the built-in path stops at a line break, which an id may hold


register_url_convertor("text", _AnyText())


def stream_routes(group: GroupView) -> APIRouter:
    router = APIRouter(responses=documented(422, 503))

    @router.get("/streams")
    async def list_streams(query: Annotated[StreamQuery, Query()]) -> StreamPage:
        """The streams that the group is watching."""
        return await group.streams(query)

    @router.get("/streams/{id:text}", responses=documented(404))
    async def show_stream(id: str, topic: str | None = None) -> StreamDetail:
        """One stream's state, whichever worker has it. The id may hold slashes."""
        return _found(await group.stream(id, topic), id)

    @router.get("/history", responses=documented(404))
    async def show_history(
        stream: str, topic: str | None = None, alarm: str | None = None
    ) -> StreamHistory:
        """A stream's state with its latest readings. Asking makes the worker keep more of them."""
        return _found(await group.history(stream, topic, alarm), stream)

    @router.get("/episodes")
    async def list_episodes(query: Annotated[EpisodeQuery, Query()]) -> EpisodePage:
        """What is wrong now: the group's open episodes, worst first."""
        return await group.episodes(query)

    @router.get("/alarms")
    async def list_alarms(query: Annotated[AlarmQuery, Query()]) -> AlarmList:
        """The group's recent alarms. The alarm topic has them all."""
        return await group.alarms(query)

    return router


def _found(detail: AnyDetail | None, stream: str) -> AnyDetail:
    if detail is None:
        raise HTTPException(404, f"no stream has the id {stream!r}")
    return detail


def command_routes(commands: CommandRouter, has_token: bool, open_commands: bool) -> APIRouter:
    router, allowed = APIRouter(), has_token or open_commands

    async def check_allowed(request: Request) -> None:
        if not allowed:
            raise HTTPException(403, "commands are off until the workers have an http_token")
        refuse_other_sites(request.headers, has_token)

    @router.get("/commands")
    async def list_actions() -> Actions:
        """What may be posted here."""
        return Actions(actions=list(get_args(Action)) if allowed else [])

    refusals = documented(400, 403, 404, 409, 415, 422, 503)

    @router.post("/commands", dependencies=[Depends(check_allowed)], responses=refusals)
    async def give_command(command: Command) -> CommandResult:
        """Accept or reset a stream, on whichever worker. Once answered, it survives a crash."""
        return await commands.submit(command)

    @router.post("/peer/command", dependencies=[Depends(check_allowed)], include_in_schema=False)
    async def apply_command(command: PeerCommand) -> PeerCommandResult:
        return await commands.apply(command)

    return router


def health_routes(worker: WatchedWorker, view: WorkerView, metrics: Metrics) -> APIRouter:
    router = APIRouter()

    @router.get("/livez", responses=documented(503))
    async def live() -> Health:
        """Fails only if the poll loop has stopped."""
        if (idle_s := worker.since_last_step_s()) > STALLED_AFTER_S:
            raise HTTPException(503, f"the poll loop has not run for {idle_s:.0f} s")
        return Health()

    @router.get("/readyz", responses=documented(503), response_model_exclude_unset=True)
    async def ready() -> Readiness:
        """Succeeds when Kafka is reachable and the partitions are restored, but for any stuck."""
        if problem := worker.problem():
            raise HTTPException(503, problem)
        troubles = worker.troubles()
        return Readiness(status="ok", unwatched=troubles) if troubles else Readiness(status="ok")

    @router.get("/metrics", response_class=PlainTextResponse)
    def scrape() -> Response:
        """Metrics in Prometheus's text format."""
        for status, count in view.count_streams().items():
            metrics.streams.labels(status).set(count)
        for phase, count in view.count_partitions().items():
            metrics.partitions.labels(phase).set(count)
        return Response(generate_latest(metrics.registry), media_type=CONTENT_TYPE_LATEST)

    return router


class _PeerStreamsQuery(StreamQuery, PeerQuery):
    pass


class _PeerEpisodesQuery(EpisodeQuery, PeerQuery):
    pass


class _PeerAlarmsQuery(AlarmQuery, PeerQuery):
    pass


# The id is a parameter and not part of the path, where a client would remove any "/../" in it.
class _PeerStreamQuery(PeerQuery):
    id: str = ""
    alarm: str | None = None


def peer_routes(view: WorkerView, throttle: Throttle) -> APIRouter:
    """What workers call on each other. These never call a further worker, so no call can loop."""
    router = APIRouter(prefix="/peer", include_in_schema=False)

    @router.get("/streams")
    async def streams(query: Annotated[_PeerStreamsQuery, Query()]) -> Response:
        return _json(await throttle.run(view.streams, query, query.scope()))

    @router.get("/stream")
    async def stream(query: Annotated[_PeerStreamQuery, Query()]) -> Response:
        return _json(await throttle.run(view.stream, query.id, query.scope()))

    @router.get("/history")
    async def history(query: Annotated[_PeerStreamQuery, Query()]) -> Response:
        return _json(await throttle.run(view.history, query.id, query.scope(), query.alarm))

    @router.get("/episodes")
    async def episodes(query: Annotated[_PeerEpisodesQuery, Query()]) -> Response:
        return _json(await throttle.run(view.episodes, query, query.scope()))

    @router.get("/alarms")
    async def alarms(query: Annotated[_PeerAlarmsQuery, Query()]) -> Response:
        return _json(await throttle.run(view.alarms, query, query.scope()))

    # A command needs this, and should not wait behind readers of the page, so it is not throttled.
    @router.get("/locations")
    def locations(query: Annotated[_PeerStreamQuery, Query()]) -> Response:
        return _json(view.locations(query.id, query.scope()))

    return router


def _json(partial: Partial) -> Response:
    return Response(partial.model_dump_json(), media_type="application/json")
