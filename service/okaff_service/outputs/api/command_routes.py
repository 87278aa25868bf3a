"""The only routes that change anything."""

from typing import get_args

from fastapi import APIRouter, Depends, HTTPException, Request

from okaff_service.outputs.api.access.middleware import refuse_other_sites
from okaff_service.outputs.api.models import Actions, Command, CommandResult
from okaff_service.outputs.api.peer_protocol import Order, Receipt
from okaff_service.outputs.api.problems import documented
from okaff_service.outputs.api.remote.commands import Commands
from okaff_service.pipeline import Action


def command_routes(commands: Commands, has_token: bool, open_commands: bool) -> APIRouter:
    router, allowed = APIRouter(), has_token or open_commands

    async def admit(request: Request) -> None:
        if not allowed:
            raise HTTPException(403, "commands are off until the workers have an http_token")
        refuse_other_sites(request.headers, has_token)

    @router.get("/commands")
    async def list_actions() -> Actions:
        """What may be posted here."""
        return Actions(actions=list(get_args(Action)) if allowed else [])

    refusals = documented(400, 403, 404, 409, 415, 422, 503)

    @router.post("/commands", dependencies=[Depends(admit)], responses=refusals)
    async def give_command(command: Command) -> CommandResult:
        """Accept or reset a stream, on whichever worker. Once answered, it survives a crash."""
        return await commands.carry_out(command)

    @router.post("/peer/command", dependencies=[Depends(admit)], include_in_schema=False)
    async def take_order(order: Order) -> Receipt:
        return await commands.apply(order)

    return router
