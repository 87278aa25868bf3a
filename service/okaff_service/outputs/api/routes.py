"""Routes that show streams, episodes and alarms."""

from typing import Annotated

from fastapi import APIRouter, HTTPException, Query
from starlette.convertors import PathConvertor, register_url_convertor

from okaff_service.outputs.api.models import (
    AlarmList,
    AlarmQuery,
    EpisodePage,
    EpisodeQuery,
    StreamDetail,
    StreamHistory,
    StreamPage,
    StreamQuery,
)
from okaff_service.outputs.api.peer_protocol import AnyDetail
from okaff_service.outputs.api.problems import documented
from okaff_service.outputs.api.remote.group_view import GroupView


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
