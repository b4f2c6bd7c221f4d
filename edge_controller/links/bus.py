"""One Modbus connection or serial port, shared by the units on it, one request at a time."""

import asyncio
import logging
import math
import termios
import time
from collections.abc import Iterable
from dataclasses import dataclass

from pymodbus import FramerType, ModbusException
from pymodbus.client import AsyncModbusSerialClient, AsyncModbusTcpClient, ModbusBaseClient
from pymodbus.pdu import ModbusPDU
from pymodbus.pdu.register_message import ReadInputRegistersRequest

from voltwarden_common.address import Line, ModbusUrl
from voltwarden_common.cli import stop_if_cancelled

# The links say what went wrong once; pymodbus would say it on every try.
logging.getLogger("pymodbus").setLevel(logging.CRITICAL)

_CONNECT_S = 3.0
_FRAMING = 21  # the most characters that a request and its reply add to the registers
_SHORTEST_WAIT_S = 0.25
_LATEST_REPLY_S = 10.0  # beyond the time-out, for a unit that has never answered a fence


class LinkError(Exception):
    """The device cannot be used just now. The text says why, in words that stay the same."""


class SilenceError(LinkError):
    """The connection stands, but the unit did not answer."""


@dataclass(slots=True)
class _Record:
    misses: int = 0  # in a row
    heard: bool = False
    answers_fences: bool = False  # Modbus requires it, if only with an exception
    owes_until_s: float = -math.inf  # a reply that may still come

    def owe(self, timeout_s: float) -> None:
        latest_s = math.inf if self.answers_fences else timeout_s + _LATEST_REPLY_S
        self.owes_until_s = time.monotonic() + latest_s


class Bus:
    def __init__(self, url: ModbusUrl) -> None:
        self._url = url
        self._client: ModbusBaseClient | None = None
        self._lock = asyncio.Lock()
        self._records: dict[int, _Record] = {}
        self._free_at_s = -math.inf
        self.connections = 0  # a new one may lead to a device that has restarted

    @property
    def shared(self) -> bool:
        return len(self._records) > 1

    def attach(self, unit: int) -> None:
        self._records.setdefault(unit, _Record())

    def close(self) -> None:
        if self._client:
            self._client.close()
        self._client = None

    async def request(self, request: ModbusPDU, timeout_s: float, gap_s: float) -> ModbusPDU:
        """The reply, which may be a Modbus exception. A write is never sent twice."""
        try:
            return await self._request(request, timeout_s, gap_s)
        finally:
            stop_if_cancelled()

    async def _request(self, request: ModbusPDU, timeout_s: float, gap_s: float) -> ModbusPDU:
        record = self._records[request.dev_id]
        async with self._lock:
            client = await self._connect()
            if time.monotonic() < record.owes_until_s:
                # RTU has no transaction id. A unit answers in order, so once it has answered a
                # function code that we use for nothing else, no older reply can follow.
                fence = ReadInputRegistersRequest(address=0, count=1, dev_id=request.dev_id)
                await self._exchange(client, fence, timeout_s, gap_s)
                record.answers_fences = True
            if self._url.line:
                record.owe(gap_s + timeout_s)
            reply = await self._exchange(client, request, timeout_s, gap_s)
            record.owes_until_s = -math.inf
            return reply

    def distrust(self, unit: int, timeout_s: float) -> None:
        """A reply did not fit its request, so the right one may still be on its way."""
        if self._url.line:
            self._records[unit].owe(timeout_s)
        else:
            self.close()

    async def _exchange(
        self, client: ModbusBaseClient, request: ModbusPDU, timeout_s: float, gap_s: float
    ) -> ModbusPDU:
        record, line = self._records[request.dev_id], self._url.line
        wait_s = self._free_at_s + max(gap_s, line.silence_s if line else 0) - time.monotonic()
        if wait_s > 0:
            await asyncio.sleep(wait_s)
        if self.shared and (record.misses or not record.heard):
            # A dead unit must not hold up the others, and a slow one must still be found.
            timeout_s = min(timeout_s, _SHORTEST_WAIT_S * 2 ** (record.misses % 6))
        wire_s = line.seconds(2 * request.count + _FRAMING) if line else 0.0
        client.ctx.comm_params.timeout_connect = timeout_s + wire_s
        client.ctx.sent_buffer = b""  # an echo that never came must not eat the next reply
        try:
            reply = await client.execute(False, request)
            # pymodbus lets transaction id 0 pass for any request.
            if not line and reply.transaction_id != request.transaction_id:
                raise ModbusException("wrong transaction id")
        except asyncio.CancelledError:
            self._free_at_s = time.monotonic() + (wire_s + _SHORTEST_WAIT_S if line else 0)
            raise
        except (ModbusException, OSError):
            self._free_at_s = time.monotonic()
            record.misses += 1
            if not client.connected:
                raise LinkError("the connection was closed") from None
            if not isinstance(self._url.place, str) and not self._anyone_answers():
                self.close()  # it may be half open, or out of step
            raise SilenceError("it does not answer") from None
        self._free_at_s = time.monotonic()
        record.misses, record.heard = 0, True
        assert isinstance(reply, ModbusPDU)
        return reply

    def _anyone_answers(self) -> bool:
        return any(record.heard and not record.misses for record in self._records.values())

    async def _connect(self) -> ModbusBaseClient:
        if self._client and self._client.connected:
            return self._client
        self.close()
        client = self._client = self._new_client()
        client.set_max_no_responses(2**62)  # we decide when to hang up
        try:
            connected = await client.connect()
        except (termios.error, ValueError):
            raise LinkError("the serial port refuses these line settings") from None
        if not connected:
            serial = isinstance(self._url.place, str)
            raise LinkError(
                "the serial port is missing, in use or not permitted"
                if serial
                else "no connection can be made"
            )
        self.connections += 1
        return client

    def _new_client(self) -> ModbusBaseClient:
        place, line = self._url.place, self._url.line
        client: ModbusBaseClient
        if isinstance(place, str):
            assert line
            client = AsyncModbusSerialClient(
                place,
                baudrate=line.baud,
                parity=line.parity,
                stopbits=line.stop_bits,
                timeout=_CONNECT_S,
                retries=0,
                reconnect_delay=0,
            )
        else:
            client = AsyncModbusTcpClient(
                place.host,
                port=place.port,
                framer=FramerType.RTU if line else FramerType.SOCKET,
                timeout=_CONNECT_S,
                retries=0,
                reconnect_delay=0,
            )
        client.ctx.comm_params.handle_local_echo = bool(line and line.echo)
        return client


class Buses:
    """One Bus for each port, however many devices and sites name it."""

    def __init__(self) -> None:
        self._buses: dict[tuple[str, Line | None], Bus] = {}

    def to(self, url: ModbusUrl) -> Bus:
        if (url.bus, url.line) not in self._buses:
            self._buses[url.bus, url.line] = Bus(url)
        return self._buses[url.bus, url.line]

    def keep_only(self, urls: Iterable[ModbusUrl]) -> None:
        """A port that is left open could not be opened again with other settings."""
        for key in self._buses.keys() - {(url.bus, url.line) for url in urls}:
            self._buses.pop(key).close()

    def close(self) -> None:
        for bus in self._buses.values():
            bus.close()
