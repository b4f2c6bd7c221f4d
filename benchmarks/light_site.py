"""A gateway's conversation with its broker and nothing else, so that one process can hold 10,000.

It speaks MQTT 3.1.1 on a bare TLS socket. A library's client would cost more than the broker does.
"""

import asyncio
import json
import socket
import ssl
import struct
import time
import uuid
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field

from edge_controller.base.backoff import backoff_s
from edge_controller.mqtt import topics
from edge_controller.peers.messages import Message
from edge_controller.telemetry.summary import Summary

_CONNECT, _PUBLISH, _PUBACK, _SUBSCRIBE, _PING = 0x10, 0x30, 0x40, 0x82, 0xC0
_PONG, _RETAIN, _QOS_1 = 0xD0, 0x01, 0x02
_SUMMARY_S = 60
_SUMMARY = Summary(
    version=1,
    site="x",
    period_s=1.0,
    mode="control",
    law="neighbour",
    healthy=True,
    asleep=False,
    holding=True,
    stops={},
    alarms=[],
    voltage_pu=(1.0412, 1.0412),
    limits_pu=(0.95, 1.05),
    let_go_pu=(1.0612, 1.0612),
    p_kw=7.123,
    q_kvar=-2.345,
    cap_pu=1.0,
    release="0.1.0",
    nominal_v=240.0,
    lost_kwh=0.123,
    available_kwh=21.234,
    settings={"mode": "control", "law": "neighbour", "v_min_pu": 0.95, "v_max_pu": 1.05}
    | {"margin_pu": 0.003, "max_energy_loss_pct": 10.0, "plan": "0123abcd"},
).model_dump()


@dataclass(frozen=True)
class Habits:
    """What all sites share."""

    keepalive_s: int
    timeout_s: float
    longest_backoff_s: float
    turn: asyncio.Lock = field(default_factory=asyncio.Lock)


def _text(text: str) -> bytes:
    return struct.pack("!H", len(data := text.encode())) + data


class LightSite:
    def __init__(
        self,
        name: str,
        group: str,
        login: tuple[ssl.SSLContext, str | None],
        habits: Habits,
        counts: Counter[str],
    ) -> None:
        self.name, self._group, self._counts = name, group, counts
        (self._context, self._password), self._habits = login, habits
        self.online, self.speaks_every = False, 0  # cycles between its requests; 0 is never
        self.stopped_at_s: float | None = None  # Unix time
        self.stops: dict[str, int] = {}
        self._asked = self._enrolled = False
        self._sent_at_s = self._heard_at_s = 0.0
        self._in, self._pong = b"", asyncio.Event()
        self._acks: asyncio.Queue[bytes | None] = asyncio.Queue()  # None when the line is lost
        request = Message(
            version=1,
            site=name,
            period_s=1.0,
            shadow=False,
            run="0123abcd",
            absorb=0.5123,
            inject=0.0,
            curtail_pu=0.0,
        )
        self._request = self._topic("request") + request.model_dump_json().encode()

    async def run(self, port: int) -> None:
        tries, longest_s = 0, self._habits.longest_backoff_s
        while True:
            began_s = time.monotonic()
            try:
                await self._converse(port)
            except OSError as error:
                self._counts["timeouts"] += isinstance(error, TimeoutError)
            tries = 1 if time.monotonic() - began_s > 2 * longest_s else tries + 1
            await asyncio.sleep(backoff_s(tries, longest_s))

    def cycle(self, number: int, now_s: float) -> None:
        if self.speaks_every and number % self.speaks_every == 0 and not self.stops:
            self._send(_PUBLISH, self._request)
        if self._asked or number % _SUMMARY_S == 0:
            held = {"mode": "stopped", "holding": False, "stops": self.stops} if self.stops else {}
            summary = json.dumps(_SUMMARY | {"site": self.name} | held, separators=",:")
            retain = 0 if self._enrolled else _RETAIN
            self._send(_PUBLISH | retain, self._topic("status") + summary.encode())
            self._asked, self._enrolled = False, True
        if now_s - min(self._sent_at_s, self._heard_at_s) >= self._habits.keepalive_s:
            self._heard_at_s = now_s
            self._send(_PING, b"")

    async def ping(self) -> None:
        """It returns when the broker answers, or hangs up."""
        if self.online:
            self._pong.clear()
            self._send(_PING, b"")
            await self._pong.wait()

    async def _converse(self, port: int) -> None:
        loop, plain = asyncio.get_running_loop(), socket.socket()
        self._in, self._acks = b"", asyncio.Queue()
        with plain:
            plain.setblocking(False)
            plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            async with asyncio.timeout(self._habits.timeout_s):
                await loop.sock_connect(plain, ("127.0.0.1", port))
            self._socket = self._context.wrap_socket(
                plain, server_hostname="127.0.0.1", do_handshake_on_connect=False
            )
        with self._socket:
            try:
                await self._shake_hands()
                loop.add_reader(self._socket, self._read)
                await self._log_in()
                self.online = self._asked = True
                self._enrolled = False
                await self._ack(None)
            finally:
                self._counts["drops"] += self.online
                self.online = False
                self._pong.set()
                loop.remove_reader(self._socket.fileno())

    async def _shake_hands(self) -> None:
        """The costly step is taken by one site at a time, or all would time out on our account."""
        loop, number = asyncio.get_running_loop(), self._socket.fileno()

        def readable() -> None:
            loop.remove_reader(number)
            self._acks.put_nowait(b"")

        with suppress(ssl.SSLWantReadError):
            return self._socket.do_handshake()
        while True:
            loop.add_reader(number, readable)
            await self._ack(self._habits.keepalive_s)  # as paho does
            async with self._habits.turn:
                await asyncio.sleep(0)
                with suppress(ssl.SSLWantReadError):
                    return self._socket.do_handshake()

    async def _log_in(self) -> None:
        name, login = self.name, self._password and _text(self.name) + _text(self._password)
        head = _text("MQTT") + struct.pack(
            "!BBH", 4, 0xC2 if login else 0x02, self._habits.keepalive_s
        )
        self._send(_CONNECT, head + _text(f"voltwarden{uuid.uuid4().hex[:12]}") + (login or b""))
        if (await self._ack(self._habits.timeout_s))[1]:
            raise ConnectionRefusedError
        for qos, *wanted in (
            (1, topics.STOP_ALL, topics.stop_of(name)),
            (0, topics.change_of(name), topics.ask_minutes_of(name)),
            (0, topics.ROLL_CALL, topics.in_group(self._group, "request/+")),
        ):
            self._send(_SUBSCRIBE, b"\0\1" + b"".join(_text(t) + bytes([qos]) for t in wanted))
            await self._ack(self._habits.timeout_s)

    async def _ack(self, most_s: float | None) -> bytes:
        async with asyncio.timeout(most_s):
            if (body := await self._acks.get()) is None:
                raise ConnectionResetError
            return body

    def _topic(self, kind: str) -> bytes:
        return _text(topics.in_group(self._group, f"{kind}/{self.name}"))

    def _send(self, kind: int, body: bytes) -> None:
        size = len(body)
        head = [kind, size] if size < 128 else [kind, size % 128 + 128, size // 128]
        self._sent_at_s = time.monotonic()
        try:
            self._socket.sendall(bytes(head) + body)
        except OSError:
            self._acks.put_nowait(None)

    def _read(self) -> None:
        try:
            if not (data := self._socket.recv(16384)):  # a whole TLS record
                raise ConnectionResetError
        except ssl.SSLWantReadError:
            return
        except OSError:
            self._acks.put_nowait(None)
            return
        self._heard_at_s, data = time.monotonic(), self._in + data
        while len(data) >= 2 and len(data) >= (start := 2 + data[1] // 128):
            end = start + data[1] % 128 + (128 * data[2] if start == 3 else 0)
            if len(data) < end:
                break
            self._hear(data[0], data[start:end])
            data = data[end:]
        self._in = data

    def _hear(self, kind: int, body: bytes) -> None:
        if kind == _PONG:
            self._pong.set()
        elif kind & 0xF0 != _PUBLISH:
            self._acks.put_nowait(body)
        elif kind & _QOS_1:  # only an order has it
            end = 2 + body[1]
            self._send(_PUBACK, body[end : end + 2])
            order = json.loads(body[end + 2 :])
            self.stops = {"all": order["issued_ms"]} if order["stop"] else {}
            self.stopped_at_s, self._asked = time.time() if order["stop"] else None, True
        elif body.endswith(b"/roll-call"):
            self._asked = True
        else:
            self._counts["deliveries"] += 1
