"""Put the API's routes and access checks together."""

from collections.abc import Collection
from functools import partial
from importlib.metadata import version
from typing import Any

from fastapi import FastAPI
from pydantic import SecretStr

from okaff_service.metrics import Metrics
from okaff_service.outputs.alertmanager.worker_alerts import WorkerAlerts
from okaff_service.outputs.api.access.middleware import (
    PROBES,
    AccessMiddleware,
    page_response,
    require_own_host,
    require_token,
)
from okaff_service.outputs.api.commands import CommandRouter
from okaff_service.outputs.api.group import Group
from okaff_service.outputs.api.peers import peer_routes
from okaff_service.outputs.api.problems import answer_errors_as_problems, documented
from okaff_service.outputs.api.routes import command_routes, health_routes, stream_routes
from okaff_service.outputs.page.history_store import HistoryStore
from okaff_service.runtime.delivery.reporter import Reporter


def create_app(
    group: Group,
    history_store: HistoryStore,
    alerts: WorkerAlerts,
    reporter: Reporter,
    metrics: Metrics,
    token: SecretStr | None,
    open_commands: bool = False,
    host_names: Collection[str] | None = (),
) -> FastAPI:
    """Without a token, two limits apply.

    Commands are refused, unless `open_commands` is set, as in the demo. And a request must name
    this machine or one of `host_names`; None allows any name.
    """
    app = FastAPI(
        title="okaff",
        summary="The state of each watched stream, and what is wrong now.",
        version=version("okaff-service"),
        redoc_url=None,
    )
    answer_errors_as_problems(app)
    commands = CommandRouter(group, alerts)
    app.include_router(stream_routes(group, history_store, reporter))
    app.include_router(command_routes(group, commands, token is not None, open_commands))
    app.include_router(peer_routes(group.worker, token is not None))
    app.include_router(health_routes(group.worker, metrics))
    app.get("/", include_in_schema=False)(lambda: page_response(200))
    if token is not None:
        app.add_middleware(AccessMiddleware, refusal=partial(require_token, token))
        _document_token(app.openapi())
    elif host_names is not None:
        app.add_middleware(AccessMiddleware, refusal=partial(require_own_host, host_names))
    return app


def _document_token(spec: dict[str, Any]) -> None:
    spec["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
    for path, operations in spec["paths"].items():
        for operation in () if path in PROBES else operations.values():
            operation["security"] = [{"token": []}]
            operation["responses"]["401"] = documented(401)[401]
