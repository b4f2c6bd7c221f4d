"""The memory bench's drivers: the plant's devices behind a site's ports, with no registers."""

import math
from collections.abc import Callable
from dataclasses import replace

from edge_controller.control.alarms import Alarm, alarm
from edge_controller.control.signals import (
    RELEASED,
    Battery,
    InverterSetPoint,
    Position,
    Rating,
    Reading,
    state_named,
)
from edge_controller.control.write_budget import HELD_BACK, WriteBudget
from edge_controller.drivers.sunspec.writer import REFRESHES_IN_A_REVERT
from edge_controller.site.device_tables import InverterSettings
from sim_plant.grid.switchgear import Switch
from sim_plant.ieee1547 import VAR_MAX_PU
from sim_plant.plant import Plant
from sim_plant.readings import BatteryMeter
from sunspec_maps.vendors import GENERIC

# With no sockets, each of these loses a cycle's reading and its writes.
_LOSSES = ("silence", "drop", "exception", "late", "garble")


class _Device:
    def alarms(self) -> list[Alarm]:
        return []


class MemoryInverter(_Device):
    def __init__(self, plant: Plant, k: int, revert_s: float, clock: Callable[[], float]) -> None:
        self._plant, self._k, self._revert_s, self._clock = plant, k, revert_s, clock
        va, var = 1000 * plant.sites[k].kva, 1000 * plant.sites[k].kva * VAR_MAX_PU
        self._rating = Rating(
            w_max=va,
            va_max=va,
            var_inject_max=var * plant.vendors[k].injects,
            var_absorb_max=var,
            lowest_cap_pu=GENERIC.lowest_cap_pu,
        )
        vendor = plant.vendors[k]
        self._deaf = not vendor.set_up and vendor.registers == "huawei"  # no register shows it
        if not vendor.set_up and not self._deaf:
            self._rating = _without_vars(self._rating)
            if not vendor.flash:
                self._rating = replace(self._rating, lowest_cap_pu=1.0)
        self._reached = True
        # Its vars and its cap as last written, and when.
        self._q_var: float | None = None
        self._cap_w: float | None = None
        self._q_s = self._cap_s = 0.0
        self._refresh_s = revert_s / REFRESHES_IN_A_REVERT
        # SunSpec has a value and its enable, and a maker's own map the value alone.
        self._requests = 2 if vendor.registers == "sunspec" else 1
        self.writes = 0

    def read(self) -> Reading | None:
        plant, k = self._plant, self._k
        self._reached = not plant.faults.active or self._gets_through()
        if not self._reached:
            return None
        meters, ceiling_pu = plant.meters, plant.inverters.ceiling_pu[k]
        return Reading(
            taken_at_s=self._clock(),
            voltages_pu=(meters.voltage_pu[k],),
            p_w=meters.p_w[k],
            q_var=meters.q_var[k],
            frequency_hz=meters.hz_at(k),
            energy_wh=meters.energy_wh[k],
            state=state_named(plant.status(k)),
            rating=self._rating,
            ceiling_w=float(ceiling_pu * self._rating.w_max) if ceiling_pu < 1 else None,
            battery=_battery(meters.batteries[k]) if k in meters.batteries else None,
        )

    def write(self, set_point: InverterSetPoint) -> None:
        if not self._reached:
            return
        q_var, cap_w, now_s = set_point.q_var, set_point.cap_w, self._clock()
        self._command(q_var, cap_w)
        # As the drivers make them: on a change or a refresh.
        if q_var != self._q_var or (q_var is not None and now_s - self._q_s >= self._refresh_s):
            self._q_var, self._q_s, self.writes = q_var, now_s, self.writes + self._requests
        if cap_w != self._cap_w or (cap_w is not None and now_s - self._cap_s >= self._refresh_s):
            self._cap_w, self._cap_s, self.writes = cap_w, now_s, self.writes + self._requests

    async def release(self) -> bool:
        return self.release_now()

    def release_now(self) -> bool:
        if reached := self._gets_through():
            self._command(None, None)
        return reached

    def _command(self, q_var: float | None, cap_w: float | None) -> None:
        if self._deaf:
            return
        inverters, va = self._plant.inverters, self._rating.va_max
        inverters.vars.write(self._k, None if q_var is None else q_var / va, self._revert_s)
        inverters.cap.write(self._k, None if cap_w is None else cap_w / va, self._revert_s)

    def _gets_through(self) -> bool:
        faults, name = self._plant.faults, self._plant.sites[self._k].name
        lost = any(faults.strikes(f"modbus-{kind}", name) for kind in _LOSSES)
        if lost or faults.on("inverter-reboot", name) or faults.strikes("rtu-noise", name):
            return False
        period_s, delay = (
            self._plant.scenario.control.period_s,
            faults.strikes("modbus-delay", name),
        )
        cycles = math.ceil(delay.delay_s / period_s) if delay else 1
        return math.floor(round(self._clock() / period_s, 6)) % cycles == 0


class MemoryFlashInverter(MemoryInverter):
    """It has no timer, and each change of a set-point takes one write of its budget."""

    def __init__(
        self, plant: Plant, k: int, table: InverterSettings, clock: Callable[[], float]
    ) -> None:
        super().__init__(plant, k, 0.0, clock)
        self._full_rating, self._budget = self._rating, WriteBudget(0)
        self._inherited_w: float | None = None
        self.configure(table)

    def configure(self, table: InverterSettings) -> None:
        self._table, self._budget.per_day = table, table.max_writes_per_day or 0
        self._steered, self._rating = self._budget.per_day > HELD_BACK, self._full_rating
        if not self._steered or table.command_sign is None:
            self._rating = _without_vars(self._rating)
        if not self._steered:
            self._rating = replace(self._rating, lowest_cap_pu=1.0)

    def inherit(self) -> None:
        """Its gateway has started anew."""
        self._inherited_w = self._cap_w

    def read(self) -> Reading | None:
        if (reading := super().read()) and self._steered:
            reading.allowance = self._budget.allowance(self._clock())
            reading.own_cap_w = self._inherited_w
        return reading

    def write(self, set_point: InverterSetPoint) -> None:
        if not self._reached:
            return
        q_var, cap_w = set_point.q_var or None, set_point.cap_w
        cap_w = None if cap_w is None or cap_w >= self._rating.w_max else cap_w
        if cap_w != self._cap_w and self._spend(releasing=cap_w is None):
            self._cap_w, self._inherited_w = cap_w, None
        if q_var != self._q_var and self._spend(releasing=q_var is None):
            self._q_var = q_var
        # Once it is set up for our vars, its own curve does not come back.
        self._command(self._q_var or (0.0 if self._rating.var_absorb_max else None), self._cap_w)

    def release_now(self) -> bool:
        self._reached = self._gets_through()
        self.write(RELEASED)
        return self._q_var is None and self._cap_w is None

    def alarms(self) -> list[Alarm]:
        device = f'Inverter "{self._table.name}"'
        if not self._steered:
            return [alarm("no-write-budget", device=device)]
        codes = ["no-revert-timer"]
        codes += ["var-sign-unproven"] * (self._table.command_sign is None)
        codes += ["writes-spent"] * (not self._budget.allows(self._clock(), releasing=False))
        return [alarm(code, device=device) for code in codes]

    def _spend(self, releasing: bool) -> bool:
        if allowed := self._budget.allows(self._clock(), releasing):
            self._budget.spend(self._clock())
            self.writes += 1
        return allowed


def _without_vars(rating: Rating) -> Rating:
    return replace(rating, var_inject_max=0.0, var_absorb_max=0.0)


def _battery(meter: BatteryMeter) -> Battery:
    return Battery(
        discharging=meter.charging_w < 0,
        charging_w=meter.charging_w,
        charge_pu=meter.charge_pu,
        capacity_wh=meter.capacity_wh,
    )


class MemoryLoadMeter(_Device):
    def __init__(self, plant: Plant, k: int, clock: Callable[[], float]) -> None:
        self._plant, self._k, self._clock = plant, k, clock

    def read(self) -> Reading:
        va = 1000 * self._plant.feeder.drawn_kva(self._plant.sites[self._k].terminal)
        return Reading(taken_at_s=self._clock(), voltages_pu=(), p_w=va.real, q_var=va.imag)


class MemoryGridDevice(_Device):
    def __init__(self, switch: Switch) -> None:
        self._switch = switch

    def read(self) -> Position:
        switch = self._switch
        return Position(step=switch.position, local=switch.local, voltage_pu=switch.voltage_pu)

    def write(self, position: int | None) -> None:
        switch = self._switch
        if not switch.local:
            switch.target = switch.target if position is None else position
            switch.set_remote(position is not None)

    def earlier_moves_s(self) -> list[float]:
        return []

    async def release(self) -> bool:
        self.write(None)
        return not self._switch.local
