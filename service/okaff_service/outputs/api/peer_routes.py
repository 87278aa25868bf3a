"""Routes that workers call on each other. They answer from this worker alone, so no call loops."""

from typing import Annotated

from fastapi import APIRouter, Query, Response

from okaff_service.outputs.api.access.throttle import Budget
from okaff_service.outputs.api.local.worker_view import WorkerView
from okaff_service.outputs.api.models import AlarmQuery, EpisodeQuery, StreamQuery
from okaff_service.outputs.api.peer_protocol import Scoped, Share
from okaff_service.outputs.api.stream_table import summaries


class _Streams(StreamQuery, Scoped):
    table: bool = False


class _Episodes(EpisodeQuery, Scoped):
    pass


class _Alarms(AlarmQuery, Scoped):
    pass


# The id is in the query because a client would tidy away a "/../" in a path.
class _Stream(Scoped):
    id: str = ""
    alarm: str | None = None


def peer_routes(view: WorkerView, budget: Budget) -> APIRouter:
    router = APIRouter(prefix="/peer", include_in_schema=False)

    @router.get("/streams")
    async def share_streams(query: Annotated[_Streams, Query()]) -> Response:
        share = await budget.run(view.streams, query, query.scope())
        if share.table and not query.table:
            streams = summaries(share.table, range(len(share.table.id)))
            share = share.model_copy(update={"streams": streams, "table": None})
        return _json(share)

    @router.get("/stream")
    async def share_stream(query: Annotated[_Stream, Query()]) -> Response:
        return _json(await budget.run(view.stream, query.id, query.scope()))

    @router.get("/history")
    async def share_history(query: Annotated[_Stream, Query()]) -> Response:
        return _json(await budget.run(view.history, query.id, query.scope(), query.alarm))

    @router.get("/episodes")
    async def share_episodes(query: Annotated[_Episodes, Query()]) -> Response:
        return _json(await budget.run(view.episodes, query, query.scope()))

    @router.get("/alarms")
    async def share_alarms(query: Annotated[_Alarms, Query()]) -> Response:
        return _json(await budget.run(view.alarms, query, query.scope()))

    # It is for a command, which does not wait behind viewers.
    @router.get("/homes")
    def share_homes(query: Annotated[_Stream, Query()]) -> Response:
        return _json(view.homes(query.id, query.scope()))

    return router


def _json(share: Share) -> Response:
    return Response(share.model_dump_json(), media_type="application/json")
