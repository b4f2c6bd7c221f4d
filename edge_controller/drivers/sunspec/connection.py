"""A SunSpec inverter that model 123 or 704 steers: what it can be told now, and why no more."""

import math
from dataclasses import replace

from edge_controller.base.text import printable
from edge_controller.control.alarms import Alarm, alarm
from edge_controller.control.signals import InverterSetPoint, Reading
from edge_controller.drivers.sunspec.scanned import ScannedDevice
from edge_controller.drivers.sunspec.writer import SetPointWriter
from sunspec_maps import own_modes

# For an inverter that showed no controls, or failed a read, in case the scan was cut short.
RESCAN_S, RESCAN_SOON_S = 300.0, 10.0


class SunSpecConnection:
    on_a_budget = False

    def __init__(self, device: ScannedDevice, writer: SetPointWriter) -> None:
        self.device, self.writer = device, writer
        self.unit, self.settings, self.rating = device.unit, device.settings, device.rating
        self.base: int | None = device.base
        writer.attach()

    @property
    def rescan_s(self) -> float:
        lacking = self.unit.profile.writable and not self.device.controls.channels
        if lacking and self.device.cut_short:
            return RESCAN_SOON_S
        return RESCAN_S if lacking or self.device.cut_short else math.inf

    @property
    def described(self) -> str:
        if not (channels := self.device.controls.channels):
            return f"{read_through(self.device)}; it can only be monitored"
        takes = " and ".join("a cap" if channel.is_cap else "vars" for channel in channels)
        return (
            f"{read_through(self.device)}; it takes {takes} through model "
            f"{channels[0].block.model.id} (profile {self.unit.profile.name})"
        )

    @property
    def outlives_us(self) -> bool:
        return bool(self.writer.untimed(self.device)) or self.writer.modes.displaced

    @property
    def ceiling_pu(self) -> float | None:
        return self.writer.ceiling_pu(self.device)

    @property
    def foreign_vars(self) -> bool:
        return self.writer.foreign_vars(self.device)

    @property
    def gives_way(self) -> bool:
        return any(map(self.writer.gives_way, self.device.controls.channels))

    def own_modes(self) -> list[str]:
        modes = own_modes.VAR_MODES + own_modes.WATT_MODES
        return own_modes.names(own_modes.switched_on(self.device.device, modes))

    def problems(self) -> list[Exception]:
        return self.writer.problems()

    def vars_barred(self) -> str | None:
        return self.writer.vars_barred(self.device)

    async def read(self) -> Reading:
        return await self.device.read()

    async def watch(self, always: bool) -> None:
        await self.writer.watch(self.device, always)

    def see(self, reading: Reading) -> Reading:
        writer, rating, (var_channel, cap) = self.writer, reading.rating, self.device.controls
        if rating and var_channel and (self.vars_barred() or writer.gives_way(var_channel)):
            rating = replace(rating, var_inject_max=0.0, var_absorb_max=0.0)
        if rating and cap and writer.gives_way(cap):
            rating = replace(rating, lowest_cap_pu=1.0)
        if rating is not reading.rating:
            reading = replace(reading, rating=rating)
        return writer.see(self.device, reading)

    async def apply(self, set_point: InverterSetPoint, asleep: bool = False) -> None:
        await self.writer.apply(self.device, set_point, asleep)

    async def release(self, everything: bool = False) -> None:
        await self.writer.release(self.device, everything)

    def alarms(self, device: str, writes: bool) -> list[Alarm]:
        alarms, writer, controls = [], self.writer, self.device.controls
        if barred := self.vars_barred():
            alarms.append(alarm("var-mode-conflict", device=device, reason=barred))
        if writes and not controls.channels:
            alarms.append(alarm("monitor-only", device=device))
        if writes and not all(channel.has_timer for channel in controls.channels):
            alarms.append(alarm("no-revert-timer", device=device))
        elif self.ceiling_pu is not None and controls.cap in writer.untimed(self.device):
            alarms.append(alarm("cap-untimed", device=device))
        for channel in filter(writer.gives_way, controls.channels):
            what = "cap" if channel.is_cap else "var set-point"
            alarms.append(alarm("other-master", device=device, what=what))
        return alarms


def read_through(device: ScannedDevice) -> str:
    return f"{printable(device.device.title)}, read through model {device.block.model.id}"
