"""`edge-controller fleet`."""

import asyncio
import json
import math
import shutil
import sys
import time
from contextlib import ExitStack, closing, suppress

import click

from edge_controller.base.address import parse_listen
from edge_controller.base.cli import StoppedError, run_until_signal
from edge_controller.base.errors import InputError
from edge_controller.cli.options import broker_argument, json_option, wait_option
from edge_controller.fleet.minutes import keep_collecting
from edge_controller.fleet.table import table_of
from edge_controller.fleet.view import HEARTBEAT_S
from edge_controller.fleet.watch import Watch

_REDRAW_S = 2


@click.command("fleet")
@broker_argument
@click.option(
    "--listen", metavar="[HOST]:PORT", help="Also serve a page and /metrics, on loopback."
)
@click.option(
    "--every",
    "every_s",
    metavar="SECONDS",
    type=click.IntRange(1, 3600),
    help="How often to ask the sites. Unasked, each reports its news, and once a minute.",
)
@click.option("--once", is_flag=True, help="Ask once. Exit with 1 if a site needs looking at.")
@wait_option
@json_option
def fleet_command(
    where: str, listen: str | None, every_s: int | None, once: bool, wait_s: int, as_json: bool
) -> None:
    """Show every site on a broker, until stopped. --json implies --once."""
    if once or as_json:
        if listen:
            raise InputError("--listen keeps it running. Leave out --once and --json.")
        watch = Watch(where)
        run_until_signal(watch.once(wait_s))
        document = watch.view().document()
        width = shutil.get_terminal_size().columns if sys.stdout.isatty() else None
        click.echo(json.dumps(document, indent=2) if as_json else table_of(document, width))
        raise SystemExit(0 if document["sites"] and all(s["ok"] for s in document["sites"]) else 1)

    try:
        at = parse_listen(listen) if listen else None
    except ValueError as error:
        raise InputError(f"--listen {error}.") from None
    from edge_controller.fleet.page import serve_fleet

    watch, footer = Watch(where, every_s), ""
    with ExitStack() as stack, suppress(StoppedError):
        if at:
            server = stack.enter_context(closing(serve_fleet(at, watch)))
            click.echo(footer := f"The page is at {server.url}")
        run_until_signal(_run(watch, every_s or HEARTBEAT_S, footer))


async def _run(watch: Watch, every_s: int, footer: str) -> None:
    await asyncio.gather(
        watch.keep_hearing(),
        watch.keep_reading(),
        keep_collecting(watch.desk, watch.fleet),
        _keep_drawing(watch, every_s, footer),
    )


async def _keep_drawing(watch: Watch, every_s: int, footer: str) -> None:
    """A file or a journal gets a table for each round of reports, and for each new notice."""
    drawn_at_s, notices = -math.inf, None
    while True:
        await asyncio.sleep(min(every_s, _REDRAW_S))
        view, now_s = watch.view(), time.monotonic()
        if sys.stdout.isatty():
            width, height = shutil.get_terminal_size()
            table = table_of(await asyncio.to_thread(view.document), width, height - 2)
            click.clear()
        elif view.notices() != notices or now_s - drawn_at_s >= every_s:
            table = table_of(await asyncio.to_thread(view.document), None)
            drawn_at_s, notices = now_s, view.notices()
        else:
            continue
        click.echo(f"{table}\n{footer}")
