"""One connection's or one line's requests and replies, with the faults of the wire."""

import asyncio
import math
import time
from collections.abc import Callable

from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU

from edge_controller.base.address import Line
from sim_plant.faults.wire import Fate, WireFaults
from sim_plant.modbus.pace import Paced
from sim_plant.modbus.protocol import Units, answer, refusal_of, subject_of

_LONGEST_FRAME = 264
_PARTIAL_FRAME_S = 0.2  # after which the bytes of a broken RTU frame are dropped


class Conversation:
    def __init__(
        self,
        units: Units,
        send: Callable[[bytes], None],
        line: Line | None,
        faults: WireFaults | None,
        hang_up: Callable[[], None] | None = None,
        paced: bool = True,
    ) -> None:
        """`paced` holds each RTU reply for as long as the wire would take."""
        self._units, self._send, self._line = units, send, line
        self._faults, self._hang_up, self._paced = faults, hang_up, paced
        self._connection = faults.connect() if faults and hang_up else None
        self._framer = (FramerRTU if line else FramerSocket)(DecodePDU(is_server=True))
        self._late: list[tuple[int, asyncio.TimerHandle]] = []
        self._paces = {n: unit.pace for n, unit in units.items() if isinstance(unit, Paced)}
        # A serial line is neither opened nor closed.
        self._opened_at_s = time.monotonic() if hang_up else -math.inf
        idles_s = [pace.idle_s for pace in self._paces.values() if pace.idle_s and hang_up]
        self._idle_s = min(idles_s, default=None)

    async def run(self, reader: asyncio.StreamReader) -> None:
        try:
            await self._listen(reader)
        finally:
            for _, timer in self._late:
                timer.cancel()

    async def _listen(self, reader: asyncio.StreamReader) -> None:
        line, pending = self._line, b""
        while True:
            try:
                async with asyncio.timeout(_PARTIAL_FRAME_S if line and pending else self._idle_s):
                    data = await reader.read(4096)
            except TimeoutError:
                if not (line and pending):
                    return
                pending = b""
                continue
            except OSError:
                return
            if not data:
                return
            if line and line.echo:
                self._send(data)
            pending += data
            while pending:
                used, unit, transaction, request = self._framer.decode(pending)
                if not used:
                    pending = pending if len(pending) <= _LONGEST_FRAME else b""
                    break
                pending = pending[used:]
                if request:
                    await self._reply(unit, transaction, request, used)

    async def _reply(self, unit: int, transaction: int, request: bytes, size: int) -> None:
        line, faults, loop = self._line, self._faults, asyncio.get_running_loop()
        subject = subject_of(self._units.get(unit), request)
        fate = faults.fate(unit, subject, self._connection) if faults else Fate()
        if fate.hang_up and self._hang_up:
            self._hang_up()
        self._late = [(owing, timer) for owing, timer in self._late if timer.when() > loop.time()]
        # A unit on a line is deaf until it has answered.
        if fate.unheard or (line and any(owing == unit for owing, _ in self._late)):
            return
        now_s, pace = time.monotonic(), self._paces.get(unit)
        own_s = pace.delay_s(now_s, now_s - self._opened_at_s) if pace else 0.0
        if own_s is None:
            return
        if fate.exception:
            reply: bytes | None = refusal_of(request, fate.exception)
        else:
            reply = await answer(self._units, unit, request, serial=bool(line))
        if not reply:
            return
        frame = self._framer.encode(reply, unit, transaction)
        frame = faults.spoilt(unit, frame, bool(line)) if faults else frame
        wire_s = line.silence_s + self._paced * line.seconds(size + len(frame)) if line else 0.0
        if delay_s := wire_s + own_s + fate.delay_s:
            await asyncio.sleep(delay_s)
        if fate.late_s:
            self._late.append((unit, loop.call_later(fate.late_s, self._send, frame)))
        else:
            self._send(frame)
