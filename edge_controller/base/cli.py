"""One way for every command to report failure and to stop on a signal."""

import asyncio
import signal
from collections.abc import Coroutine
from contextlib import suppress
from typing import Any, TypeVar

import click

from edge_controller.base.errors import InputError, RunError

T = TypeVar("T")
_SIM_EXTRA = (
    "amqtt",
    "clarabel",
    "cryptography",
    "daqp",
    "jinja2",
    "matplotlib",
    "numpy",
    "opendssdirect",
    "rich",
    "scipy",
    "tomli_w",
)


class Commands(click.Group):
    """A command group that turns our errors into a message and an exit status."""

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except (InputError, RunError) as error:
            click.echo(str(error), err=True)
            ctx.exit(2 if isinstance(error, InputError) else 1)
        except ModuleNotFoundError as error:
            if error.name not in (*_SIM_EXTRA, "distributed"):
                raise
            extra = "sim" if error.name in _SIM_EXTRA else "cluster"
            fix = f'Install it with pip install ".[{extra}]".'
            click.echo(f"This needs the {extra} extra. {fix}", err=True)
            ctx.exit(1)


class StoppedError(RunError):
    """A signal ended the work early. Its clean-up has run."""


def stop_if_cancelled() -> None:
    """Call it after a library's wait_for, which on Python 3.11 can swallow a cancellation."""
    task = asyncio.current_task()
    if task and task.cancelling():
        raise asyncio.CancelledError


async def finish(clean_up: Coroutine[Any, Any, None]) -> None:
    """Run a clean-up to its end. A signal that comes meanwhile takes effect after it."""
    task = asyncio.create_task(clean_up)
    try:
        await asyncio.shield(task)
    except asyncio.CancelledError:
        while not task.done():
            with suppress(asyncio.CancelledError):
                await asyncio.shield(task)
        raise


def run_until_signal(work: Coroutine[Any, Any, T]) -> T:
    """Run `work`, cancelling it on SIGINT, SIGTERM or SIGHUP.

    Only the first signal cancels, so an impatient second Ctrl-C cannot cut the clean-up short.
    """

    async def supervised() -> T:
        task = asyncio.create_task(work)

        def stop() -> None:
            if not task.cancelling():
                task.cancel()

        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            # Under nohup, SIGHUP is ignored on purpose.
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:
                asyncio.get_running_loop().add_signal_handler(number, stop)
        try:
            return await task
        except asyncio.CancelledError:
            raise StoppedError("Stopped before the end.") from None

    return asyncio.run(supervised())
