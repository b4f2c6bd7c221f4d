"""The routes of a site's status server."""

import time

from edge_controller.watch.metrics import CONTENT_TYPE, metrics_of
from edge_controller.watch.monitor import Monitor
from edge_controller.watch.server import Reply, Server, as_json, as_text, page_routes
from edge_controller.watch.status import status_of
from voltwarden_common.address import Endpoint


def serve_site(at: Endpoint, monitor: Monitor) -> Server:
    def health() -> Reply:
        sickness = monitor.state.sickness(time.monotonic())
        return as_text(sickness or "ok", 503 if sickness else 200)

    def recent() -> Reply:
        now_s, points = time.monotonic(), monitor.recent.copy()
        return as_json([[round(now_s - at_s, 1), span_pu] for at_s, span_pu in points])

    routes = {
        "/api/status": lambda: as_json(status_of(monitor.state, time.monotonic())),
        "/api/recent": recent,
        "/metrics": lambda: Reply(
            CONTENT_TYPE, metrics_of(status_of(monitor.state, time.monotonic()))
        ),
        "/healthz": health,
    }
    return Server(at, page_routes("site") | routes)
