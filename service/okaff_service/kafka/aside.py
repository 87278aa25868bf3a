"""Make a call that may block for long, away from the poll loop."""

from collections.abc import Callable
from concurrent.futures import Future
from threading import Thread
from typing import TypeVar, TypeVarTuple

Result = TypeVar("Result")
Arguments = TypeVarTuple("Arguments")


def on_a_thread(
    name: str, call: Callable[[*Arguments], Result], *arguments: *Arguments
) -> Future[Result]:
    """A daemon thread, unlike an executor's, cannot keep the process from exiting."""
    future: Future[Result] = Future()

    def run() -> None:
        try:
            future.set_result(call(*arguments))
        except Exception as error:
            future.set_exception(error)

    Thread(target=run, name=name, daemon=True).start()
    return future
