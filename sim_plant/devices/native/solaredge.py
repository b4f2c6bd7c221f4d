"""A SolarEdge: SunSpec for its readings, and its dynamic control block for the rest."""

import math

from sim_plant.devices.native.bank import Bank, Setting, overlaps
from sim_plant.devices.native.inverter import NativeInverter, Order, Ramps, Values
from sim_plant.modbus.protocol import DEVICE_FAILURE
from sim_plant.plant import power_scale_factor
from sim_plant.readings import Meters

COMMIT_S = 7.0  # for which it stops
_Q_OF_U, _RRCR = 3, 4  # reactive modes
_NEED_A_COMMIT = ("advanced_control", "reactive_mode")
_RAMPS = ("watt_ramp_up", "watt_ramp_down", "var_ramp_up", "var_ramp_down")
_STATES = {"SLEEPING": 2, "RUNNING": 4, "THROTTLED": 5, "FAULT": 7, "STANDBY": 8}
_BATTERY = 0xE100


class SolarEdge(NativeInverter):
    BAD_VALUE = DEVICE_FAILURE
    LIMITS = ("plain_limit", "watt_limit")  # a standing limit needs the one with no time-out
    _stopped_s = 0.0

    def subject_at(self, address: int, count: int) -> str:
        if overlaps(address, count, 40071, 40120):
            return "measurements"
        return "controls" if overlaps(address, count, 0xF000, 0xF327) else "other"

    def take_limit(self, cap_pu: float | None) -> None:
        if not self.vendor.has_controls:
            return
        super().take_limit(cap_pu)
        if cap_pu == 1:  # a master that wants full power lifts both
            self._take(self._limit("watt_limit", 1.0))

    def advance(self, step_s: float) -> None:
        self._plant.inverters.connected[self._k] = self._stopped_s < step_s / 2
        self._stopped_s -= step_s
        super().advance(step_s)

    def restart(self) -> None:
        self._left_s = math.inf
        super().restart()

    def _lay_out(self) -> tuple[Bank, list[Setting]]:
        spans = [(40000, 40122), (_BATTERY, _BATTERY + 0x9F), (_BATTERY + 0x100, _BATTERY + 0x19F)]
        controls = [(0xF000, 0xF003), (0xF100, 0xF105), (0xF142, 0xF143), (0xF300, 0xF327)]
        bank, vendor = Bank(spans + controls * self.vendor.has_controls, True), self.vendor
        bank.put_text(40000, 2, "SunS")
        bank.put(40002, "u16", 1, 65)
        bank.put_text(40004, 16, f"{vendor.manufacturer} ")
        bank.put_text(40020, 16, vendor.model)
        bank.put_text(40044, 8, "1")
        bank.put_text(40052, 16, self._serial)
        bank.put(40068, "u16", 1, 101 if vendor.wiring == "single" else 103, 50, *[0xFFFF] * 50)
        for signed in (40091, 40092, 40097, 40099, 40100, 40101, 40102, 40104, 40105):
            bank.put(signed, "u16", 0x8000)
        bank.put(40103, "i16", 40)
        bank.put(40106, "i16", 0)
        bank.put(40121, "u16", 0xFFFF, 0)
        if vendor.has_controls:
            bank.put(0xF304, "f32", self._va, self._var)
        settings = [
            Setting("plain_limit", 0xF001, "u16", "volatile", 100, highest=100),
            Setting("plain_cos_phi", 0xF002, "f32", "volatile", 1, -1, 1),
            Setting("commit", 0xF100, "i16", "set-up", choices=(0, 1)),
            Setting("restore_defaults", 0xF101, "i16", "set-up", choices=(0, 1)),
            Setting("reactive_mode", 0xF104, "i32", "set-up", highest=4),
            Setting("advanced_control", 0xF142, "i32", "set-up", choices=(0, 1)),
            Setting("dynamic_control", 0xF300, "u16", "set-up", choices=(0, 1)),
            Setting("watt_priority", 0xF308, "u16", "set-up", choices=(0, 1)),
            Setting("steers_by_q", 0xF309, "u16", "set-up", choices=(0, 1)),
            Setting("watt_base", 0xF30C, "f32", "set-up", self._va, highest=1.001 * self._va),
            Setting("var_base", 0xF30E, "f32", "set-up", self._var, highest=1.001 * self._var),
            Setting("time_out", 0xF310, "u32", "set-up", vendor.timer_s),
            Setting("fall_back_limit", 0xF312, "f32", "set-up", 100, highest=100),
            Setting("fall_back_vars", 0xF314, "f32", "set-up", highest=100),
            Setting("fall_back_cos_phi", 0xF316, "f32", "set-up", 1, -1, 1),
            *(
                Setting(name, 0xF318 + 2 * n, "f32", "set-up", 5, -1, 100)
                for n, name in enumerate((*_RAMPS, "cos_phi_ramp"))
            ),
            Setting("watt_limit", 0xF322, "f32", "volatile", 100, highest=100),
            Setting("vars", 0xF324, "f32", "volatile", highest=100),
            Setting("cos_phi", 0xF326, "f32", "volatile", 1, -1, 1),
        ]
        return bank, settings * vendor.has_controls

    def _installed(self) -> Values:
        switches = ("advanced_control", "steers_by_q", "dynamic_control")
        values = {"reactive_mode": _RRCR} | dict.fromkeys(switches, 1) | dict.fromkeys(_RAMPS, -1)
        return values if self.vendor.has_controls else {}

    def _with_its_curve(self) -> Values:
        return {"advanced_control": 1, "reactive_mode": _Q_OF_U} if self.vendor.has_controls else {}

    def _obey(self, values: Values) -> None:
        self._act_on({name: v for name, v in values.items() if name not in _NEED_A_COMMIT})
        if values.get("restore_defaults"):
            self._set({name: setting.delivered for name, setting in self._settings.items()})
        if values.get("commit"):
            self._act_on({name: self.value(name) for name in _NEED_A_COMMIT})
            self._stopped_s = COMMIT_S
            self.restart()
        if values.get("commit") or values.get("restore_defaults"):
            own_curve = self._acting["reactive_mode"] == _Q_OF_U
            self._plant.inverters.volt_var_on[self._k] = own_curve

    def _after_a_restart(self) -> Values:
        if not self.vendor.has_controls:
            return {}
        committed = {name: self._acting[name] for name in _NEED_A_COMMIT}
        plain = {"plain_limit": 100, "plain_cos_phi": 1}
        return {"commit": 0, **plain, **committed, **self._fall_backs()}

    def _order(self, values: Values) -> Order:
        plain_pu = values.get("plain_limit", 100) / 100
        if not values.get("dynamic_control"):
            return Order(plain_pu, 0.0)
        cap_pu = values["watt_limit"] / 100 * values["watt_base"] / self._va
        by_q = values["advanced_control"] and values["steers_by_q"]
        absorbed_var = values["vars"] / 100 * values["var_base"]
        takes_vars = by_q and values["reactive_mode"] == _RRCR
        return Order(min(cap_pu, plain_pu), -absorbed_var / self._va if takes_vars else 0.0)

    def _limit(self, name: str, cap_pu: float) -> Values:
        return {name: round(100 * cap_pu)}

    def _time_out_s(self) -> float:
        return self._acting.get("time_out") or math.inf

    def _fall_backs(self) -> Values:
        names = {"watt_limit": "limit", "vars": "vars", "cos_phi": "cos_phi"}
        return {name: self._acting[f"fall_back_{of}"] for name, of in names.items()}

    def _ramps(self) -> Ramps:
        if not self._acting.get("dynamic_control"):
            return Ramps()
        bases_pu = (1.0, 1.0, self._var / self._va, self._var / self._va)
        rates = (self._acting[name] for name in _RAMPS)  # in % a minute
        return Ramps(
            *(r / 6000 * pu if r >= 0 else math.inf for r, pu in zip(rates, bases_pu, strict=True))
        )

    def _show_measurements(self, meters: Meters) -> None:
        bank, k, site = self.holding, self._k, self._plant.sites[self._k]
        (phase_v, line_v), p_w = self._voltages_v(meters), meters.p_w[k]
        q_var = self.vendor.measured_sign * meters.q_var[k]
        va, phases = math.hypot(p_w, q_var), 1 if self.vendor.wiring == "single" else 3
        power, volts = power_scale_factor(site.kva), -1 if site.terminal.nominal_v < 3000 else 0
        amps = va / max(phase_v, 1) / 10.0 ** (power - 2)
        bank.put(40071, "u16", amps, *[amps / phases] * phases)
        bank.put(40075, "i16", power - 2)
        if phases == 3:
            bank.put(40076, "u16", *[line_v / 10.0**volts] * 3)
        if self.vendor.wiring != "three-wire":
            bank.put(40079, "u16", *[phase_v / 10.0**volts] * phases)
        bank.put(40082, "i16", volts, p_w / 10.0**power, power, 100 * meters.hz_at(k), -2)
        bank.put(40087, "i16", va / 10.0**power, power, q_var / 10.0**power, power)
        energy = int(meters.energy_wh[k] / 10 ** max(power, 0)) % (1 << 32)
        bank.put(40093, "u16", *divmod(energy, 1 << 16), max(power, 0))  # SunSpec's word order
        bank.put(40107, "u16", _STATES[self._plant.status(k)], 0)
        if battery := self._battery(meters):
            flow = 3 if battery.charging_w > 0 else 4 if battery.charging_w < 0 else 6
            bank.put(0xE142, "f32", battery.capacity_wh)
            bank.put(0xE174, "f32", battery.charging_w)
            bank.put(0xE184, "f32", 100 * battery.charge_pu)
            bank.put(0xE186, "u32", flow)
