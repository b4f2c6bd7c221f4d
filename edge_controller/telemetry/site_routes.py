"""The routes of a site's status server."""

import time

from edge_controller.base.address import Endpoint
from edge_controller.telemetry.metrics import CONTENT_TYPE, metrics_of
from edge_controller.telemetry.monitor import Monitor
from edge_controller.telemetry.server import Query, Reply, Server, as_json, as_text, page_routes
from edge_controller.telemetry.status import status_of


def serve_site(at: Endpoint, monitor: Monitor) -> Server:
    def health(_: Query) -> Reply:
        health_problem = monitor.state.health_problem(time.monotonic())
        return as_text(health_problem or "ok", 503 if health_problem else 200)

    def recent(_: Query) -> Reply:
        now_s, points = time.monotonic(), monitor.recent.copy()
        return as_json([[round(now_s - point.at_s, 1), point.span_pu] for point in points])

    def trace(_: Query) -> Reply:
        now_s, points = time.monotonic(), monitor.recent.copy()
        return as_json(
            [
                [round(now_s - at_s, 1), *(span_pu or (None, None)), p_kw, q_kvar]
                for at_s, span_pu, p_kw, q_kvar in points
            ]
        )

    routes = {
        "/api/status": lambda _: as_json(status_of(monitor.state, time.monotonic())),
        "/api/recent": recent,
        "/api/trace": trace,
        "/metrics": lambda _: Reply(
            CONTENT_TYPE, metrics_of(status_of(monitor.state, time.monotonic()))
        ),
        "/healthz": health,
    }
    return Server(at, page_routes("site") | routes)
