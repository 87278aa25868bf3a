"""Routes for probes and for Prometheus."""

from fastapi import APIRouter, HTTPException, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from okaff_service.metrics import Metrics
from okaff_service.outputs.api.local.worker_view import WorkerView
from okaff_service.outputs.api.models import Health, Readiness
from okaff_service.outputs.api.problems import documented
from okaff_service.runtime.delivery.view import WatchedWorker

# Longer than a step can block on a lost broker, which is no reason to restart.
STALLED_AFTER_S = 120.0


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
