"""Keep a hybrid's battery up to date, for one request in most readings. It never fails one."""

import math
from collections.abc import Mapping

from edge_controller.control.signals import Battery
from edge_controller.drivers.modbus.bus import SilenceError, TransportError
from edge_controller.drivers.modbus.unit import Unit
from sunspec_maps.battery import battery_in, flow_models, needed_size
from sunspec_maps.codec import Block
from sunspec_maps.discovery import MOST_REGISTERS, Read, reread

_CHARGE_EVERY_S = 30.0  # where the state of charge is in a model of its own
_BELIEVED_S = 5.0  # what it did, after a read has failed
_SILENCE_RESTS_S = 60.0  # since each try makes a voltage reading late by the time-out


class BatteryReader:
    def __init__(self, unit: Unit, blocks: Mapping[int, Block], now_s: float) -> None:
        """`blocks` are the storage models, as a scan has just read them."""
        self._unit, self._blocks = unit, dict(blocks)
        self._sizes = {key: needed_size(block) for key, block in blocks.items()}
        self._flowing = flow_models(blocks)
        self._has_the_charge = _charge_pu({key: blocks[key] for key in self._flowing}) is not None
        self._last, self._read_at_s, self._all_read_at_s = Battery(), now_s, now_s
        self._resting_until_s = -math.inf
        self._take(now_s)

    async def read(self, now_s: float) -> Battery:
        if now_s >= self._resting_until_s:
            try:
                await self._refresh(now_s)
            except SilenceError:
                self._resting_until_s = now_s + _SILENCE_RESTS_S
            except TransportError:
                pass
        if now_s - self._read_at_s > _BELIEVED_S:
            return Battery(capacity_wh=self._last.capacity_wh)
        return self._last

    async def _refresh(self, now_s: float) -> None:
        fresh = [await self._renew(key) for key in self._flowing]
        complete = self._has_the_charge and self._last.discharging is not None
        if not complete and now_s - self._all_read_at_s >= _CHARGE_EVERY_S:
            self._all_read_at_s = now_s
            for key in self._blocks.keys() - self._flowing:
                await self._renew(key)
            self._flowing = flow_models(self._blocks)
        if all(fresh):
            self._take(now_s)

    async def _renew(self, key: int) -> bool:
        old, size = self._blocks[key], self._sizes[key]
        if size > MOST_REGISTERS:
            block = await self._unit.follow(reread(old))
        else:
            registers = await self._unit.read(Read(old.address, size))
            block = Block(old.model, old.address, registers) if registers else None
        if block is None or block.registers[:2] != old.registers[:2]:
            return False
        self._blocks[key] = block
        return True

    def _take(self, now_s: float) -> None:
        self._read_at_s = now_s
        # One that has been seen and now shows nothing may only be asleep.
        self._last = Battery(capacity_wh=self._last.capacity_wh)
        if found := battery_in(self._blocks):
            self._last = Battery(
                discharging=found.discharging,
                charging_w=found.charging_w,
                charge_pu=found.charge_pu,
                capacity_wh=found.capacity_wh,
            )


def _charge_pu(blocks: Mapping[int, Block]) -> float | None:
    found = battery_in(blocks)
    return found.charge_pu if found else None
