"""A small read-only web server. It has its own threads, so it answers when the cycle is stuck."""

import json
import socket
import socketserver
import threading
import zlib
from collections.abc import Callable, Mapping
from contextlib import suppress
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import parse_qsl

from edge_controller.base.address import Endpoint
from edge_controller.base.errors import RunError

_PAGES = Path(__file__).parent / "pages"
_SHARED = ("style.css", "common.js", "charts.js")
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:"
)
_MOST_CLIENTS = 32
_PACKED_FROM_BYTES = 16_384  # a fleet's document or metrics, which may go through a tunnel
_GZIP = 31  # as zlib's wbits


class Reply(NamedTuple):
    content_type: str
    body: bytes
    status: int = 200


Query = Mapping[str, str]
Route = Callable[[Query], Reply]


def as_json(document: object) -> Reply:
    return Reply("application/json", json.dumps(document).encode())


def as_text(text: str, status: int) -> Reply:
    return Reply("text/plain; charset=utf-8", f"{text}\n".encode(), status)


def page_routes(name: str, *scripts: str) -> dict[str, Route]:
    """A page, with its style and scripts. They are read now, so that no request needs the disk."""

    def serving(file: str) -> Route:
        path = _PAGES / file
        reply = Reply(f"{_TYPES[path.suffix]}; charset=utf-8", path.read_bytes())
        return lambda _: reply

    files = {f"/{file}": file for file in (*_SHARED, f"{name}.js", *scripts)}
    return {route: serving(file) for route, file in (files | {"/": f"{name}.html"}).items()}


class Server(socketserver.ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True
    block_on_close = False
    request_queue_size = _MOST_CLIENTS

    def __init__(self, at: Endpoint, routes: Mapping[str, Route]) -> None:
        self.routes, self._slots = routes, threading.Semaphore(_MOST_CLIENTS)
        self.address_family = socket.AF_INET6 if ":" in at.host else socket.AF_INET
        try:
            super().__init__(at, _Handler)
        except OSError as error:
            raise RunError(
                f"It cannot listen on {at} ({error.strerror}). Give another address."
            ) from None
        self.url = f"http://{at._replace(port=self.server_address[1])}/"
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def close(self) -> None:
        self.shutdown()
        self.server_close()

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._slots.acquire(blocking=False)

    def finish_request(self, request: Any, client_address: Any) -> None:
        try:
            with suppress(OSError):  # the browser has gone
                super().finish_request(request, client_address)
        finally:
            self._slots.release()


class _Handler(BaseHTTPRequestHandler):
    server: Server
    timeout = 5

    def do_GET(self) -> None:
        path, _, query = self.path.partition("?")
        route, asked = self.server.routes.get(path), dict(parse_qsl(query))
        self._send(route(asked) if route else as_text("There is no such page.", 404))

    def do_POST(self) -> None:
        self._send(as_text("It is read-only.", 405))

    do_HEAD = do_GET  # noqa: N815 - the names are http.server's
    do_PUT = do_PATCH = do_DELETE = do_POST  # noqa: N815

    def log_message(self, format: str, *args: Any) -> None:  # noqa: A002
        """A line for each request would drown the log."""

    def _send(self, reply: Reply) -> None:
        self.send_response_only(reply.status)
        body = reply.body
        if len(body) >= _PACKED_FROM_BYTES and "gzip" in self.headers.get("Accept-Encoding", ""):
            body = zlib.compress(body, 1, _GZIP)
            self.send_header("Content-Encoding", "gzip")
        self.send_header("Content-Type", reply.content_type)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Allow", "GET, HEAD")
        self.send_header("Cache-Control", "no-store")
        self.send_header("Content-Security-Policy", _POLICY)
        self.send_header("X-Content-Type-Options", "nosniff")
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)
