"""An inverter that a maker's map has recognised, and its registers as readings."""

import time
from contextlib import suppress
from dataclasses import dataclass, replace

from edge_controller.control.signals import Battery, Rating, Reading, state_named
from edge_controller.drivers.modbus.bus import TransportError
from edge_controller.drivers.modbus.unit import Unit
from edge_controller.drivers.sunspec.scanned import (
    STANDARD_VAR_PU,
    ScannedDevice,
    completed,
    voltages_v,
)
from edge_controller.site.device_tables import InverterSettings
from sunspec_maps.device import Nameplate
from sunspec_maps.makers.device import Group, MappedRegisters
from sunspec_maps.makers.reads import Counts, counts_in, read_for


@dataclass(frozen=True, slots=True, kw_only=True)
class MappedDevice:
    unit: Unit
    settings: InverterSettings
    registers: MappedRegisters
    sunspec: ScannedDevice | None  # where its readings come from, if not from the map
    cut_short: bool  # a failed read may have hidden some of its registers

    @property
    def title(self) -> str:
        return self.sunspec.device.title if self.sunspec else self.registers.title

    @property
    def nameplate(self) -> Nameplate:
        own = self.registers.nameplate()
        own = self.sunspec.nameplate if self.sunspec and not own.w_max else own
        return completed(own, self.settings.w_max, self.settings.va_max)

    @property
    def rating(self) -> Rating | None:
        """As its map can steer it, once it is set up."""
        nameplate, registers = self.nameplate, self.registers
        if not nameplate.w_max or not nameplate.va_max:
            return None
        table, profile = registers.table, self.unit.profile
        steerable = not registers.why_monitor_only()
        inject_var = absorb_var = 0.0
        if steerable and (function := table.vars) and registers.value(function.to) is not None:
            register = table.registers[function.to]
            whole_var = abs(registers.value(register.share_of or "") or nameplate.va_max)
            inject_var, absorb_var = (
                min(most_var or STANDARD_VAR_PU * nameplate.va_max, whole_var)
                * (function.negative or sign == profile.command_sign)
                for most_var, sign in (
                    (nameplate.var_inject_max, 1),
                    (nameplate.var_absorb_max, -1),
                )
            )
        caps = steerable and table.cap and registers.value(table.cap.to) is not None
        return Rating(
            w_max=nameplate.w_max,
            va_max=nameplate.va_max,
            var_inject_max=inject_var,
            var_absorb_max=absorb_var,
            lowest_cap_pu=profile.lowest_cap_pu if caps else 1.0,
        )

    async def refresh(self, group: Group) -> None:
        """All of the group, or none of it."""
        registers, counts = self.registers, Counts()
        for span in registers.spans.get(group, ()):
            if (words := await self.unit.read(read_for(registers.table, span))) is None:
                raise TransportError(f"it refuses to give its {group}")
            counts |= counts_in(registers.table, span, words)
        registers.counts |= counts

    async def read(self) -> Reading:
        battery = await self._battery()  # first, so that the voltage is as fresh as it can be
        reading = await (self.sunspec.read() if self.sunspec else self._measure())
        return replace(reading, rating=self.rating, battery=battery or reading.battery)

    async def _measure(self) -> Reading:
        await self.refresh("measurements")
        found, settings = self.registers.measurement(), self.settings
        phases = max(len(found.voltage_v), len(found.voltage_ll_v))
        return Reading(
            taken_at_s=time.monotonic(),
            voltages_pu=tuple(
                None if volts is None else volts / settings.nominal_v
                for volts in voltages_v(found, phases, settings)
            ),
            p_w=found.p_w,
            q_var=found.q_var and found.q_var * self.unit.profile.measured_sign,
            frequency_hz=found.frequency_hz,
            state=state_named(found.state),
        )

    async def _battery(self) -> Battery | None:
        if not self.registers.battery():
            return None
        with suppress(TransportError):
            await self.refresh("battery")
            if state := self.registers.battery():
                return Battery(**state._asdict())
        return Battery()  # it is there all the same
