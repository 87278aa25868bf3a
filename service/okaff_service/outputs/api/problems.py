"""Every error leaves as an RFC 9457 problem document."""

from collections.abc import Mapping
from http import HTTPStatus
from typing import Any

from fastapi import FastAPI, Request
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from starlette.exceptions import HTTPException

from okaff_service.outputs.api.models import Problem

MEDIA_TYPE = "application/problem+json"


class CannotTell(Exception):
    """The answer may lie in a partition whose owner cannot be asked just now."""


def documented(*statuses: int) -> dict[int | str, dict[str, Any]]:
    """OpenAPI entries for the errors that a route can give."""
    content = {MEDIA_TYPE: {"schema": Problem.model_json_schema()}}
    return {s: {"description": HTTPStatus(s).phrase, "content": content} for s in statuses}


def answer_errors_as_problems(app: FastAPI) -> None:
    @app.exception_handler(HTTPException)
    def refused(_: Request, error: HTTPException) -> JSONResponse:
        return problem_response(error.status_code, error.detail, error.headers)

    @app.exception_handler(RequestValidationError)
    def invalid(_: Request, error: RequestValidationError) -> JSONResponse:
        return problem_response(422, "; ".join(map(_complaint, error.errors())))

    @app.exception_handler(CannotTell)
    def incomplete(_: Request, error: CannotTell) -> JSONResponse:
        return problem_response(503, f"cannot tell yet: {error}", {"Retry-After": "1"})

    @app.exception_handler(Exception)
    def failed(_: Request, __: Exception) -> JSONResponse:
        return problem_response(500, "the cause is in the worker's log")


def _complaint(error: Mapping[str, Any]) -> str:
    """Name the field. Its location may end in a number: an index, or a position in bad JSON."""
    name = next(part for part in reversed(error["loc"]) if isinstance(part, str))
    return f"{name}: {error['msg']}"


def problem_response(
    status: int, detail: str, headers: Mapping[str, str] | None = None
) -> JSONResponse:
    problem = Problem(title=HTTPStatus(status).phrase, status=status, detail=detail)
    return JSONResponse(problem.model_dump(), status, headers, MEDIA_TYPE)
