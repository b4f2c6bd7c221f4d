"""A Modbus unit that keeps each of its requests, for a probe's timing, its trace and a dump."""

import math
import time

from pymodbus.pdu import ModbusPDU

from edge_controller.drivers.modbus.bus import Bus
from edge_controller.drivers.modbus.unit import BusyError, Unit
from sunspec_maps.discovery import Chain, Read, walk
from sunspec_maps.trace import HOLDING, INPUT, Exchange
from sunspec_maps.vendors import Profile

_BUSY = 6  # the Modbus exception


class RecordedUnit(Unit):
    def __init__(self, bus: Bus, number: int, profile: Profile) -> None:
        super().__init__(bus, number, profile)
        self.exchanges: list[Exchange] = []
        self.changed_s = -math.inf  # when a write of a new value was last acknowledged
        self._written: dict[int, list[int]] = {}

    def chain_at(self, base: int) -> Chain:
        """The walk again, over what a scan has read."""
        replies = {
            Read(each.address, each.size): each.registers
            for each in self.exchanges
            if each.function == HOLDING and each.exception is None
        }
        reads = walk([base])
        try:
            read = next(reads)
            while True:
                read = reads.send(replies.get(read))
        except StopIteration as end:
            chain: Chain = end.value
            return chain

    async def _request(self, request: ModbusPDU) -> ModbusPDU:
        began_s, function, address = time.monotonic(), request.function_code, request.address
        is_write = function not in (HOLDING, INPUT)
        registers = list(request.registers) if is_write else []
        size = len(registers) or request.count
        exception: int | None = 0
        try:
            reply = await super()._request(request)
            exception = reply.exception_code if reply.isError() else None
            if not is_write and exception is None:
                registers = list(reply.registers)
            return reply
        except BusyError:
            exception = _BUSY
            raise
        finally:
            now_s = time.monotonic()
            if is_write and exception is None and self._written.get(address) != registers:
                self._written[address], self.changed_s = registers, now_s
            took_s = now_s - began_s
            self.exchanges.append(
                Exchange(now_s, took_s, function, address, size, registers, exception)
            )
