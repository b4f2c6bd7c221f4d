"""A Huawei SUN2000. It has no SunSpec, and its set-points are taken to be in flash."""

import math
import time

from sim_plant.devices.native.bank import Bank, Setting, overlaps
from sim_plant.devices.native.inverter import NativeInverter, Order, Ramps, Values, written_last
from sim_plant.modbus.protocol import ILLEGAL_VALUE, RefusalError
from sim_plant.readings import Meters

MOST_REGISTERS = 64
NO_PERMISSION = 0x80
_OVERLOAD = 1.1  # its most watts, as a multiple of its rated watts
_STATES = {
    "STANDBY": 0x0000,
    "RUNNING": 0x0200,
    "THROTTLED": 0x0201,
    "FAULT": 0x0300,
    "SLEEPING": 0xA000,
}
_ON_ITS_CURVE = 0x0402


class Huawei(NativeInverter):
    LIMITS = ("limit_w", "limit_pct", "limit_kw")

    def read(self, address: int, count: int) -> list[int]:
        if count > MOST_REGISTERS:
            raise RefusalError(ILLEGAL_VALUE)
        return super().read(address, count)

    def subject_at(self, address: int, count: int) -> str:
        if overlaps(address, count, 32064, 32115):
            return "measurements"
        return "controls" if overlaps(address, count, 40120, 42020) else "other"

    def _lay_out(self) -> tuple[Bank, list[Setting]]:
        spans = [(30000, 30082), (32064, 32115), (37758, 37787), (40000, 40001), (40120, 40127)]
        spans += [(42015, 42020), (47000, 47000), (47089, 47089), (47415, 47418)]
        bank, va = Bank(spans, low_word_first=False), self._va
        bank.put_text(30000, 15, self.vendor.model)
        bank.put_text(30015, 10, self._serial)
        bank.put(30073, "u32", va / _OVERLOAD, va, va)
        bank.put(30079, "i32", self._var, -self._var)
        tenths_kw = min(math.ceil(va / 100), 0xFFFF)
        return bank, [
            Setting("limit_kw", 40120, "u16", "flash", tenths_kw, highest=tenths_kw),
            Setting("power_factor", 40122, "i16", "set-up", 1000, -1000, 1000),
            Setting("vars", 40123, "i16", "flash", 0, -1000, 1000),
            Setting("limit_pct", 40125, "i16", "flash", 1000, highest=1000),
            Setting("limit_w", 40126, "u32", "flash", round(va), highest=round(va)),
            Setting("var_ramp", 42015, "u32", "set-up", 125_000, 100, 1_000_000),
            Setting("watt_ramp", 42017, "u32", "set-up", 125_000, 100, 1_000_000),
            Setting("time_out", 42019, "u32", "set-up", self.vendor.timer_s, highest=86_400),
            Setting("export_mode", 47415, "u16", "set-up"),
            Setting("export_w", 47416, "i32", "set-up", lowest=-math.inf),
            Setting("export_pct", 47418, "i16", "set-up", highest=1000),
        ]

    def _refusal(self, function: int) -> int | None:
        return NO_PERMISSION if self.vendor.needs_login else super()._refusal(function)

    def _order(self, values: Values) -> Order:
        if not self.vendor.set_up:  # "Remote power schedule" is off, which no register shows
            return Order(1.0, 0.0)
        name = written_last(values, self.LIMITS)
        return Order(values[name] / self._full(name), values["vars"] / 1000)

    def _limit(self, name: str, cap_pu: float) -> Values:
        return {name: round(cap_pu * self._full(name))}

    def _full(self, name: str) -> float:
        return {"limit_w": round(self._va), "limit_pct": 1000, "limit_kw": self._va / 100}[name]

    def _time_out_s(self) -> float:
        return self._acting["time_out"] or math.inf

    def _fall_backs(self) -> Values:
        return {name: self._settings[name].delivered for name in ("vars", *self.LIMITS)}

    def _ramps(self) -> Ramps:
        watts, var = (self._acting[name] / 100_000 for name in ("watt_ramp", "var_ramp"))
        return Ramps(watts, watts, var, var)

    def _show_measurements(self, meters: Meters) -> None:
        bank, k, inverters = self.holding, self._k, self._plant.inverters
        phase, line = (10 * volts for volts in self._voltages_v(meters))
        if self.vendor.wiring == "single":  # what A shows is unknown, so it must not be relied on
            bank.put(32066, "u16", phase, 0, 0, phase / 2, 0, 0)
        else:
            bank.put(32066, "u16", *[line] * 3, *[phase] * 3)
        bank.put(32080, "i32", meters.p_w[k], self.vendor.measured_sign * meters.q_var[k])
        bank.put(32085, "u16", 100 * meters.hz_at(k))
        state = self._plant.status(k)
        on_curve = state == "RUNNING" and inverters.volt_var_on[k] and not inverters.vars.enabled(k)
        bank.put(32089, "u16", _ON_ITS_CURVE if on_curve else _STATES[state])
        bank.put(40000, "u32", time.time())
        if battery := self._battery(meters):
            bank.put(37758, "u32", battery.capacity_wh)
            bank.put(37760, "u16", 1000 * battery.charge_pu)
            bank.put(37765, "i32", battery.charging_w)
            bank.put(47000, "u16", 2)  # a LUNA2000
