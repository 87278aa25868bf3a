"""`okaff accept`, `dismiss`, `reset` and `move`, which call any worker's `POST /commands`."""

import logging
from argparse import ArgumentParser, Namespace
from ssl import create_default_context
from typing import get_args

import httpx
from pydantic import ValidationError

from okaff_service.cli.flags import add_settings, settings_from
from okaff_service.cli.terminal import note, printable
from okaff_service.errors import ServiceError, UsageError
from okaff_service.ingest.readings import MAX_NAME_LENGTH
from okaff_service.outputs.api.access.addresses import is_worker_url
from okaff_service.outputs.api.commands import COMMAND_WITHIN_S
from okaff_service.outputs.api.models import (
    MAX_BY_LENGTH,
    MAX_REASON_LENGTH,
    Command,
    CommandResult,
    Problem,
)
from okaff_service.pipeline.alerts.feedback import Sort
from okaff_service.settings import Settings

_STREAM_STATUSES = (404, 409, 503)
"""These refusals are about one stream, so the other streams' commands are still sent."""


def configure(parser: ArgumentParser) -> None:
    parser.set_defaults(to=None, match=[], reason=None, by=None, episode=None, only=None)
    if (action := parser.get_default("command")) == "move":
        parser.add_argument("ids", nargs=1, metavar="OLD", help="The stream's id until now.")
        parser.add_argument(
            "to", metavar="NEW", help="Its new id. What has been learned under that is given up."
        )
    else:
        parser.add_argument("ids", nargs="*", metavar="STREAM", help="A stream's id.")
        parser.add_argument(
            "--match",
            action="append",
            metavar="PATTERN",
            help="Every stream whose id matches, such as 'boiler/*'. It may be repeated.",
        )
        parser.add_argument("--reason", help=f"Why, in {MAX_REASON_LENGTH} characters at most.")
        parser.add_argument("--by", metavar="NAME", help=f"Who, in {MAX_BY_LENGTH} at most.")
        parser.add_argument(
            "--episode",
            metavar="ID",
            help="The id of the last alarm that you saw. It is refused if there has been another.",
        )
    if action == "accept":
        parser.add_argument("--only", choices=get_args(Sort), help="Leave the other sort open.")
    parser.add_argument("--topic", metavar="NAME", help="Its topic, if the id is on several.")
    parser.add_argument(
        "--url", help="Any worker of the group. Default: the one that listens on this machine."
    )
    add_settings(parser, only=["http_port"])
    parser.epilog = "The token is OKAFF_HTTP_TOKEN, or http_token in the file."


def run(arguments: Namespace) -> None:
    settings = settings_from(arguments)
    url = arguments.url or _local_url(settings)
    if not is_worker_url(url):
        raise UsageError("write --url as http(s)://HOST[:PORT][/PATH], with no password or query")
    bodies = _bodies(arguments)
    headers = {"content-type": "application/json"}
    if settings.http_token:
        headers["authorization"] = f"Bearer {settings.http_token.get_secret_value()}"
    with httpx.Client(
        headers=headers,
        verify=create_default_context(),
        trust_env=False,
        timeout=httpx.Timeout(2 * COMMAND_WITHIN_S, connect=10),
    ) as client:
        failures = sum(not _send(client, url.rstrip("/"), body) for body in bodies)
    if failures:
        raise ServiceError(f"{failures} of {len(bodies)} commands failed")


def _bodies(arguments: Namespace) -> list[str]:
    to = arguments.to
    if to is not None and (to in arguments.ids or not 0 < len(to) <= MAX_NAME_LENGTH):
        raise UsageError(f"the new id must be another one, of 1 to {MAX_NAME_LENGTH} characters")
    targets = [{"stream": s} for s in arguments.ids] + [{"match": p} for p in arguments.match]
    if not targets:
        raise UsageError("name a stream, or give --match")
    if arguments.episode and len(targets) > 1:
        raise UsageError("--episode is for one stream")
    names = "topic", "to", "reason", "by", "episode", "only"
    fields = {name: getattr(arguments, name) for name in names} | {"action": arguments.command}
    try:
        commands = [Command.model_validate(fields | target) for target in targets]
        # A worker of an earlier release would refuse a field that it does not know.
        return [command.model_dump_json(exclude_none=True) for command in commands]
    except ValidationError as error:
        first = error.errors()[0]
        flags = "".join(f"--{name}: " for name in first["loc"])
        raise UsageError(flags + first["msg"].removeprefix("Value error, ")) from None
    except ValueError:
        raise UsageError("a stream's id and its topic must be valid UTF-8") from None


def _local_url(settings: Settings) -> str:
    host = {"": "127.0.0.1", "0.0.0.0": "127.0.0.1", "::": "::1"}.get(
        settings.http_host, settings.http_host
    )
    return f"http://{f'[{host}]' if ':' in host else host}:{settings.http_port}"


def _send(client: httpx.Client, url: str, body: str) -> bool:
    try:
        response = client.post(f"{url}/commands", content=body)
        if response.is_success:
            result = CommandResult.model_validate_json(response.content)
            print(printable(f"{result.stream}: {result.detail}"), flush=True)
            return True
        problem = Problem.model_validate_json(response.content)
    except (httpx.ConnectError, httpx.ConnectTimeout, httpx.InvalidURL, UnicodeError) as error:
        raise ServiceError(f"cannot reach {url} ({error}); name a worker with --url") from None
    except httpx.HTTPError:
        raise ServiceError(f"{url} gave no answer; the command may have taken effect") from None
    except ValidationError:
        raise ServiceError(
            f"{url} does not answer as a worker does (status {response.status_code})"
        ) from None
    if problem.status == httpx.codes.UNAUTHORIZED:
        raise UsageError(f"set OKAFF_HTTP_TOKEN to the token of the worker at {url}")
    if problem.status not in _STREAM_STATUSES:
        raise ServiceError(problem.detail)
    note(f"okaff: {problem.detail}", logging.ERROR)
    return False
