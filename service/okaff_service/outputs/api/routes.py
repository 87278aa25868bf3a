"""The API's routes. A route's docstring is its description in /openapi.json."""

from typing import Annotated, Any, get_args

from fastapi import APIRouter, Depends, HTTPException, Request, Response
from fastapi import Query as InUrl
from fastapi.responses import PlainTextResponse
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from starlette.convertors import PathConvertor, register_url_convertor

from okaff_service.metrics import Metrics
from okaff_service.outputs.api.access.middleware import refuse_other_sites
from okaff_service.outputs.api.commands import CommandRouter, PeerCommand, PeerCommandResult
from okaff_service.outputs.api.group import Group, PeerRequest, Query
from okaff_service.outputs.api.models import (
    Actions,
    AlarmList,
    AlarmQuery,
    Command,
    CommandAction,
    CommandResult,
    EpisodePage,
    EpisodeQuery,
    Health,
    LeadUp,
    Readiness,
    ReviewPage,
    ReviewQuery,
    StreamDetail,
    StreamHistory,
    StreamPage,
    StreamQuery,
)
from okaff_service.outputs.api.problems import documented
from okaff_service.outputs.api.queries import alarms, detail, episodes, history, review, streams
from okaff_service.outputs.page.history_store import HistoryStore
from okaff_service.runtime.delivery.reporter import Reporter
from okaff_service.runtime.delivery.view import WatchedWorker

STALLED_AFTER_S = 120.0
"""Liveness fails after this long. A lost broker, which a restart cannot mend, blocks for less."""


class _AnyText(PathConvertor):
    regex = "(?s:.*)"  # the built-in path stops at a line break, which an id may hold


register_url_convertor("text", _AnyText())


def stream_routes(group: Group, history_store: HistoryStore, reporter: Reporter) -> APIRouter:
    router, history_query = (
        APIRouter(responses=documented(422, 503)),
        history.query_of(history_store),
    )
    lists = streams.QUERY, episodes.QUERY, alarms.QUERY, review.QUERY
    for query in (*lists, detail.QUERY, history_query, history.EVIDENCE):
        _add_peer_route(router, group, query)

    @router.get("/streams")
    async def list_streams(query: Annotated[StreamQuery, InUrl()]) -> StreamPage:
        """The streams that the group is watching."""
        page = streams.merge(await group.ask(streams.QUERY, query, query.topic), query)
        streams.warn_of_splits(page.streams, reporter)
        return page

    @router.get("/streams/{id:text}", responses=documented(404))
    async def show_stream(id: str, topic: str | None = None) -> StreamDetail:
        """One stream's state, whichever worker has it. The id may hold slashes."""
        lookup = detail.StreamLookup(stream=id, topic=topic)
        return await detail.find(group, detail.QUERY, lookup, reporter)

    @router.get("/history", responses=documented(404))
    async def show_history(
        stream: str, topic: str | None = None, alarm: str | None = None
    ) -> StreamHistory:
        """A stream's state with its latest readings. Asking makes the worker keep more of them."""
        lookup = detail.StreamLookup(stream=stream, topic=topic, alarm=alarm)
        return await detail.find(group, history_query, lookup, reporter)

    @router.get("/evidence", responses=documented(404))
    async def show_evidence(stream: str, alarm: str, topic: str | None = None) -> LeadUp:
        """The readings around a recent alarm, or around an open episode's first or latest."""
        lookup = detail.StreamLookup(stream=stream, topic=topic, alarm=alarm)
        return await history.find_evidence(group, lookup)

    @router.get("/review")
    async def show_review(query: Annotated[ReviewQuery, InUrl()]) -> ReviewPage:
        """What happened in a range of time: episodes, worst first, and the noisiest streams."""
        return review.merge(await group.ask(review.QUERY, query, query.topic), query)

    @router.get("/episodes")
    async def list_episodes(query: Annotated[EpisodeQuery, InUrl()]) -> EpisodePage:
        """What is wrong now: the group's open episodes, worst first."""
        return episodes.merge(await group.ask(episodes.QUERY, query, query.topic), query)

    @router.get("/alarms")
    async def list_alarms(query: Annotated[AlarmQuery, InUrl()]) -> AlarmList:
        """The group's recent alarms. The alarm topic has them all."""
        return alarms.merge(await group.ask(alarms.QUERY, query, query.topic), query)

    return router


def _add_peer_route(router: APIRouter, group: Group, query: Query[Any, Any]) -> None:
    """Let other workers ask the query. This route calls no further worker, so no call can loop."""

    @router.post(f"/peer/{query.name}", include_in_schema=False)
    async def answer_peer(request: PeerRequest[query.parameters]) -> Response:  # type: ignore[name-defined]
        answer = await group.answer(query, request.parameters, lambda p: p.id in request.partitions)
        return Response(answer.model_dump_json(), media_type="application/json")


def command_routes(
    group: Group, commands: CommandRouter, has_token: bool, open_commands: bool
) -> APIRouter:
    router, allowed = APIRouter(), has_token or open_commands
    _add_peer_route(router, group, commands.locations)
    _add_peer_route(router, group, commands.matches)

    async def check_allowed(request: Request) -> None:
        if not allowed:
            raise HTTPException(403, "commands are off until the workers have an http_token")
        refuse_other_sites(request.headers, has_token)

    @router.get("/commands")
    async def list_actions() -> Actions:
        """What may be posted here."""
        return Actions(actions=list(get_args(CommandAction)) if allowed else [])

    refusals = documented(400, 403, 404, 409, 415, 422, 503)

    @router.post("/commands", dependencies=[Depends(check_allowed)], responses=refusals)
    async def give_command(command: Command) -> CommandResult:
        """Accept, dismiss, reset or move, on any worker. Once answered, it survives a crash."""
        return await commands.submit(command)

    @router.post("/peer/command", dependencies=[Depends(check_allowed)], include_in_schema=False)
    async def apply_command(command: PeerCommand) -> PeerCommandResult:
        return await commands.apply(command)

    return router


def health_routes(worker: WatchedWorker, metrics: Metrics) -> APIRouter:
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
        return Response(generate_latest(metrics.registry), media_type=CONTENT_TYPE_LATEST)

    return router
