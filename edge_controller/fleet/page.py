"""The routes of the fleet's server."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from edge_controller.base.address import Endpoint, parse_listen
from edge_controller.fleet.metrics import metrics_of
from edge_controller.fleet.watch import Watch
from edge_controller.telemetry.metrics import CONTENT_TYPE
from edge_controller.telemetry.server import Query, Reply, Server, as_json, as_text, page_routes

_DEMO_EVERY_S = 2


def serve_fleet(at: Endpoint, watch: Watch) -> Server:
    def site(query: Query) -> Reply:
        view, name = watch.view(), query.get("name", "")
        if name not in view.names:
            return as_text("There is no such site. Ask for /api/site?name=SITE.", 404)
        return as_json(view.site(name))

    routes = {
        "/api/fleet": lambda _: as_json(watch.view().document()),
        "/api/site": site,
        "/metrics": lambda _: Reply(CONTENT_TYPE, metrics_of(watch.view().document())),
    }
    return Server(at, page_routes("fleet", "fleet-table.js", "fleet-site.js") | routes)


@asynccontextmanager
async def fleet_page(broker_url: str) -> AsyncIterator[str]:
    """For a broker that will not last, on a free loopback port. Yields its URL."""
    watch = Watch(broker_url, _DEMO_EVERY_S)
    server = serve_fleet(parse_listen(":0"), watch)
    task = asyncio.create_task(watch.keep_hearing())
    try:
        yield server.url
    finally:
        task.cancel()
        await asyncio.gather(task, asyncio.to_thread(server.close), return_exceptions=True)
