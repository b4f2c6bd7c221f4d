"""Reads and writes for one Modbus unit, at the pace and with the function code that it wants."""

import asyncio
import math
import time
from collections.abc import Generator
from typing import TypeVar

from pymodbus.pdu import ModbusPDU
from pymodbus.pdu.register_message import (
    ReadHoldingRegistersRequest,
    ReadInputRegistersRequest,
    WriteMultipleRegistersRequest,
    WriteSingleRegisterRequest,
)

from edge_controller.drivers.modbus.bus import Bus, SilenceError, TransportError
from sunspec_maps.controls import Write
from sunspec_maps.discovery import Read, Reply
from sunspec_maps.makers.reads import InputRead
from sunspec_maps.vendors import Profile

T = TypeVar("T")

_BUSY = (5, 6)  # Modbus exception codes
_NO_SUCH_UNIT = (10, 11)
_NOT_THERE = (1, 2, 3)  # any other exception may pass
_READ_TRIES = 3
_WRONG_FUNCTION = (1, 2)  # a Kostal says "illegal address" to function 16


class BusyError(TransportError):
    """It asks to be tried again later."""


class RefusedError(Exception):
    """The device answered a write with a Modbus exception, or did not carry it out."""

    def __init__(self, reason: str, code: int | None = None) -> None:
        super().__init__(reason)
        self.code = code


class Unit:
    def __init__(self, bus: Bus, number: int, profile: Profile) -> None:
        bus.attach(number)
        self.bus = bus
        self.number = number
        self.profile = profile
        self.writes = 0
        self.faltered = False  # in the last `follow`, it failed to give registers that it may have
        self.silent_at_s = -math.inf  # when it last failed to answer in time
        self._read_code = 0
        self._working_function: int | None = None
        self._written_at_s = time.monotonic()  # another process may just have written

    async def read(self, read: Read) -> Reply:
        """The registers, or None if the device refuses them."""
        inputs = isinstance(read, InputRead)
        kind = ReadInputRegistersRequest if inputs else ReadHoldingRegistersRequest
        reply = await self._request(kind(address=read.address, count=read.size, dev_id=self.number))
        self._read_code = reply.exception_code if reply.isError() else 0
        if reply.isError():
            return None
        self._expect(len(reply.registers) == read.size)
        return list(reply.registers)

    async def follow(self, reads: Generator[Read, Reply, T], answered: Read | None = None) -> T:
        """Serve one of the generators in `sunspec_maps`. `answered` is a read known to work."""
        reply: Reply = None
        self.faltered = False
        while True:
            try:
                read = reads.send(reply)
            except StopIteration as end:
                result: T = end.value
                return result
            try:
                reply = await self._read_firmly(read)
            except SilenceError:
                if answered is None:
                    raise
                reply = await self._read_again(read, answered)
            answered = read if reply is not None else answered

    async def write(self, write: Write, one_request: bool = False) -> None:
        """If one function code is refused it tries the other, unless that would cost a write."""
        function = self._working_function or self.profile.write_function
        single = len(write.registers) == 1
        code = await self._write_with(function if single else 16, write)
        if code in _WRONG_FUNCTION and single:
            other = 6 if function == 16 else 16
            if one_request:
                self._working_function = other  # for the next try
            elif not await self._write_with(other, write):
                self._working_function, code = other, 0
        if code:
            reason = f"it refuses a write to {write.point} (Modbus exception {code})"
            raise RefusedError(reason, code)

    async def wait_to_write(self) -> None:
        if (wait_s := self._written_at_s + self.profile.write_gap_s - time.monotonic()) > 0:
            await asyncio.sleep(wait_s)

    async def _read_firmly(self, read: Read) -> Reply:
        """One passing failure must not be taken for the end of the chain."""
        for _ in range(1 if self.faltered else _READ_TRIES):
            if (reply := await self.read(read)) is not None or self._read_code in _NOT_THERE:
                return reply
        self.faltered = True
        return None

    async def _read_again(self, read: Read, answered: Read) -> Reply:
        """Some devices refuse by silence. A read that worked before tells that from an outage."""
        await self.read(answered)
        try:
            return await self.read(read)
        except SilenceError:
            await self.read(answered)
            return None

    async def _write_with(self, function: int, write: Write) -> int:
        """The Modbus exception code, or 0."""
        await self.wait_to_write()
        kind = WriteSingleRegisterRequest if function == 6 else WriteMultipleRegistersRequest
        self.writes += 1
        try:
            reply = await self._request(
                kind(address=write.address, registers=write.registers, dev_id=self.number)
            )
        finally:
            self._written_at_s = time.monotonic()
        if reply.isError():
            return reply.exception_code or 4
        self._expect(reply.address == write.address)
        return 0

    async def _request(self, request: ModbusPDU) -> ModbusPDU:
        pace = self.profile
        try:
            reply = await self.bus.request(
                request, pace.timeout_s, pace.request_gap_s, pace.connect_wait_s
            )
        except SilenceError:
            self.silent_at_s = time.monotonic()
            raise
        if reply.isError() and reply.exception_code in _BUSY:
            raise BusyError("it is busy")
        if reply.isError() and reply.exception_code in _NO_SUCH_UNIT:
            raise TransportError("nothing answers to this unit id")
        return reply

    def _expect(self, fits: bool) -> None:
        if not fits:
            self.bus.distrust(self.number, self.profile.timeout_s)
            raise TransportError("its reply does not fit the request")
