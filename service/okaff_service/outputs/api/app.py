"""Put the sidecar's routes together."""

from collections.abc import Collection
from importlib.metadata import version
from typing import Any

from fastapi import FastAPI
from fastapi.responses import HTMLResponse
from pydantic import SecretStr

from okaff_service.metrics import Metrics
from okaff_service.outputs.api.access.middleware import HostGuard
from okaff_service.outputs.api.access.throttle import Budget
from okaff_service.outputs.api.command_routes import command_routes
from okaff_service.outputs.api.guard import PROBES, TokenGuard
from okaff_service.outputs.api.health_routes import health_routes
from okaff_service.outputs.api.local.worker_view import WorkerView
from okaff_service.outputs.api.peer_routes import peer_routes
from okaff_service.outputs.api.problems import answer_errors_as_problems, documented
from okaff_service.outputs.api.remote.commands import Commands
from okaff_service.outputs.api.remote.fan_out import Gatherer
from okaff_service.outputs.api.remote.group_view import GroupView
from okaff_service.outputs.api.routes import stream_routes
from okaff_service.outputs.page.document import page_document
from okaff_service.runtime.delivery.reporter import Reporter
from okaff_service.runtime.delivery.view import WatchedWorker


def create_app(
    worker: WatchedWorker,
    view: WorkerView,
    gatherer: Gatherer,
    reporter: Reporter,
    metrics: Metrics,
    token: SecretStr | None,
    open_commands: bool = False,
    host_names: Collection[str] | None = (),
) -> FastAPI:
    """With no token, commands are refused unless they are `open_commands`, as in the demo.

    With no token, it also answers only to this machine's own names and to `host_names`, where None
    stands for any name.
    """
    app = FastAPI(
        title="okaff",
        summary="The state of each watched stream, and what is wrong now.",
        version=version("okaff-service"),
        redoc_url=None,
    )
    answer_errors_as_problems(app)
    budget, commands = Budget(), Commands(worker, view, gatherer)
    app.include_router(stream_routes(GroupView(view, gatherer, budget, reporter)))
    app.include_router(peer_routes(view, budget))
    app.include_router(command_routes(commands, token is not None, open_commands))
    app.include_router(health_routes(worker, view, metrics))

    @app.get("/", include_in_schema=False)
    def home() -> HTMLResponse:
        return _page(200)

    if token is not None:
        app.add_middleware(TokenGuard, token=token, sign_in=_page)
        _document_token(app.openapi())
    elif host_names is not None:
        app.add_middleware(HostGuard, names=host_names)
    return app


def _page(status: int) -> HTMLResponse:
    html, policy = page_document()
    return HTMLResponse(html, status, {"Content-Security-Policy": policy})


def _document_token(spec: dict[str, Any]) -> None:
    spec["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
    for path, operations in spec["paths"].items():
        for operation in () if path in PROBES else operations.values():
            operation["security"] = [{"token": []}]
            operation["responses"]["401"] = documented(401)[401]
