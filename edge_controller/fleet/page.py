"""Keep a view of the fleet fresh, and serve it as a page."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import Any

from edge_controller.base.address import Endpoint, parse_listen
from edge_controller.base.errors import RunError
from edge_controller.fleet.connection import connection_to
from edge_controller.fleet.operator_file import OperatorFile, load_operator
from edge_controller.fleet.overview import SILENT_S, Fleet
from edge_controller.telemetry.server import Server, as_json, page_routes

_RETRY_S = 3.0
_ANSWERS_S = 2  # after a roll call


def latest(fleet: Fleet, every_s: float) -> dict[str, Any]:
    return fleet.document(time.monotonic(), silent_s=min(3 * every_s + 5, SILENT_S))


def serve_fleet(at: Endpoint, fleet: Fleet, every_s: float) -> Server:
    routes = {"/api/fleet": lambda: as_json(latest(fleet, every_s))}
    return Server(at, page_routes("fleet") | routes)


async def follow(
    settings: OperatorFile, fleet: Fleet, every_s: float, draw: Callable[[], None]
) -> None:
    """A broker that fails at the start is a mistake. Later, it is retried."""
    connected = False
    while True:
        try:
            async with connection_to(settings, fleet) as connection:
                connected, fleet.problem = True, None
                while True:
                    await connection.call_the_roll()
                    await connection.listen(min(every_s, _ANSWERS_S))
                    draw()
                    await connection.listen(max(every_s - _ANSWERS_S, 0))
        except RunError as error:
            if not connected:
                raise
            fleet.problem = f"{error} Retrying."
            draw()
            await asyncio.sleep(_RETRY_S)


@asynccontextmanager
async def fleet_page(broker_url: str) -> AsyncIterator[str]:
    """On a free loopback port. Yields its URL."""
    fleet = Fleet(())
    server = serve_fleet(parse_listen(":0"), fleet, _ANSWERS_S)
    task = asyncio.create_task(follow(load_operator(broker_url), fleet, _ANSWERS_S, lambda: None))
    try:
        yield server.url
    finally:
        task.cancel()
        await asyncio.gather(task, asyncio.to_thread(server.close), return_exceptions=True)
