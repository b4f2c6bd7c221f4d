"""One Modbus connection or serial port, shared by the units on it, one request at a time."""

import asyncio
import logging
import math
import termios
import time
from collections.abc import AsyncIterator, Collection, Iterable
from contextlib import asynccontextmanager
from dataclasses import dataclass

from pymodbus import FramerType, ModbusException
from pymodbus.client import AsyncModbusSerialClient, AsyncModbusTcpClient, ModbusBaseClient
from pymodbus.pdu import ModbusPDU
from pymodbus.pdu.bit_message import ReadCoilsRequest
from pymodbus.pdu.register_message import ReadHoldingRegistersRequest, ReadInputRegistersRequest

from edge_controller.base.address import Line, ModbusUrl
from edge_controller.base.cli import stop_if_cancelled

# The drivers say what went wrong once; pymodbus would say it on every try.
logging.getLogger("pymodbus").setLevel(logging.CRITICAL)

_CONNECT_S = 3.0
_FRAMING = 21  # the most characters that a request and its reply add to the registers
_SHORTEST_WAIT_S = 0.25
_WARM_UP_S = 5.0  # some dongles drop what comes in the first seconds of each connection
_LATEST_REPLY_S = 10.0  # beyond the time-out, for a unit that has never answered a fence


class TransportError(Exception):
    """The device cannot be used just now. The text says why, in words that stay the same."""


class SilenceError(TransportError):
    """The connection stands, but the unit did not answer."""


@dataclass(slots=True)
class _Record:
    misses: int = 0  # in a row
    heard: bool = False
    took_s: float = 0.0  # its last reply
    answers_fences: bool = False  # Modbus requires it, if only with an exception
    reads_inputs: bool = False
    owes_until_s: float = -math.inf  # a reply that may still come

    def owe(self, timeout_s: float) -> None:
        latest_s = math.inf if self.answers_fences else timeout_s + _LATEST_REPLY_S
        self.owes_until_s = time.monotonic() + latest_s


class Bus:
    def __init__(self, url: ModbusUrl, hurried: bool) -> None:
        self._url, self._hurried = url, hurried
        self._client: ModbusBaseClient | None = None
        self._lock = asyncio.Lock()
        self._records: dict[int, _Record] = {}
        self._free_at_s = self._answered_at_s = self._connected_at_s = -math.inf
        self._warm_at_s = -math.inf  # for a connection that has not yet brought a byte
        self.connections = 0  # a new one may lead to a device that has restarted

    @property
    def shared(self) -> bool:
        return len(self._records) > 1

    def attach(self, unit: int) -> None:
        self._records.setdefault(unit, _Record())

    def keep_only(self, units: Collection[int]) -> None:
        """A unit that is no longer asked would seem to answer for ever."""
        self._records = {unit: record for unit, record in self._records.items() if unit in units}

    def close(self) -> None:
        if self._client:
            self._client.close()
        self._client, self._warm_at_s = None, -math.inf

    async def request(
        self, request: ModbusPDU, timeout_s: float, gap_s: float, connect_wait_s: float = 0.0
    ) -> ModbusPDU:
        """The reply, which may be a Modbus exception. A write is never sent twice."""
        while True:
            try:
                return await self._request(request, timeout_s, gap_s, connect_wait_s)
            except SilenceError:
                if not self._is_worth_repeating(request):
                    raise
            finally:
                stop_if_cancelled()

    def _is_worth_repeating(self, request: ModbusPDU) -> bool:
        """To a dongle that may be warming up. A device that has never spoken gets one chance."""
        hopeful = self.connections == 1 or self._answered_at_s > -math.inf
        is_read = isinstance(request, ReadHoldingRegistersRequest)
        return not self._hurried and is_read and hopeful and self._warm_at_s > -math.inf

    @asynccontextmanager
    async def _turn_of(self, record: _Record, timeout_s: float) -> AsyncIterator[None]:
        """With full time-outs, a silent unit lets those that answer get their work done first."""
        latest_s = time.monotonic() + timeout_s * bool(record.misses and not self._hurried)
        while True:
            async with self._lock:
                now_s = time.monotonic()
                if now_s >= min(latest_s, self._answered_at_s + _SHORTEST_WAIT_S):
                    yield
                    return
            await asyncio.sleep(_SHORTEST_WAIT_S)

    async def _request(
        self, request: ModbusPDU, timeout_s: float, gap_s: float, connect_wait_s: float
    ) -> ModbusPDU:
        record = self._records[request.dev_id]
        async with self._turn_of(record, timeout_s):
            client = await self._connect()
            if (wait_s := self._connected_at_s + connect_wait_s - time.monotonic()) > 0:
                await asyncio.sleep(wait_s)
            if time.monotonic() < record.owes_until_s:
                # RTU has no transaction id. A unit answers in order, so once it has answered a
                # function code that we use for nothing else, no older reply can follow.
                kind = ReadCoilsRequest if record.reads_inputs else ReadInputRegistersRequest
                fence = kind(address=0, count=1, dev_id=request.dev_id)
                await self._exchange(client, fence, timeout_s, gap_s)
                record.answers_fences = True
            record.reads_inputs |= isinstance(request, ReadInputRegistersRequest)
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
        if self._hurried and self.shared and (record.misses or not record.heard):
            # A dead unit must not hold up the others, and a slow one must still be found.
            short_s = max(_SHORTEST_WAIT_S * 2 ** (record.misses % 6), 2 * record.took_s)
            timeout_s = min(timeout_s, short_s)
        wire_s = line.seconds(2 * request.count + _FRAMING) if line else 0.0
        client.ctx.comm_params.timeout_connect = timeout_s + wire_s
        client.ctx.sent_buffer = b""  # an echo that never came must not eat the next reply
        sent_at_s = time.monotonic()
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
                raise TransportError("the connection was closed") from None
            if sent_at_s >= self._warm_at_s:  # before that, a new connection would fare no better
                self._warm_at_s = -math.inf
                if not isinstance(self._url.place, str) and not self._anyone_answers():
                    self.close()  # it may be half open, or out of step
            raise SilenceError("it does not answer") from None
        self._free_at_s = self._answered_at_s = time.monotonic()
        record.misses, record.heard, record.took_s = 0, True, self._free_at_s - sent_at_s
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
            raise TransportError("the serial port refuses these line settings") from None
        if not connected:
            serial = isinstance(self._url.place, str)
            raise TransportError(
                "the serial port is missing, in use or not permitted"
                if serial
                else "no connection can be made"
            )
        self.connections, self._connected_at_s = self.connections + 1, time.monotonic()
        if not isinstance(self._url.place, str):
            self._warm_at_s = time.monotonic() + _WARM_UP_S
        return client

    def _see(self, sending: bool, data: bytes) -> bytes:
        if not sending:
            self._warm_at_s = -math.inf
        return data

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
                trace_packet=self._see,
                timeout=_CONNECT_S,
                retries=0,
                reconnect_delay=0,
            )
        client.ctx.comm_params.handle_local_echo = bool(line and line.echo)
        return client


class Buses:
    """One Bus for each port, however many devices and sites name it."""

    def __init__(self, hurried: bool = False) -> None:
        """`hurried` is for a caller that has a cycle to keep, and asks again by itself."""
        self._hurried = hurried
        self._buses: dict[tuple[str, Line | None], Bus] = {}

    def to(self, url: ModbusUrl) -> Bus:
        if (url.bus, url.line) not in self._buses:
            self._buses[url.bus, url.line] = Bus(url, self._hurried)
        return self._buses[url.bus, url.line]

    def keep_only(self, units: Iterable[tuple[ModbusUrl, int]]) -> None:
        """A port that is left open could not be opened again with other settings."""
        wanted = [((url.bus, url.line), unit) for url, unit in units]
        for key, bus in list(self._buses.items()):
            if kept := {unit for place, unit in wanted if place == key}:
                bus.keep_only(kept)
            else:
                self._buses.pop(key).close()

    def close(self) -> None:
        for bus in self._buses.values():
            bus.close()
