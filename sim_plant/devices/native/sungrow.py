"""A Sungrow SG, or with a battery an SH. Its readings are input registers, apart from the rest."""

from functools import cached_property

from sim_plant.devices.native.bank import Bank, Setting, overlaps
from sim_plant.devices.native.inverter import NativeInverter, Order, Values, written_last
from sim_plant.modbus.protocol import DEVICE_FAILURE
from sim_plant.readings import Meters

_ON, _OFF, _STOP, _START = 0xAA, 0x55, 0xCE, 0xCF
_SET_POINT, _Q_OF_U = 0xA2, 0xA4  # var modes
_VAR_MODES = (_OFF, 0xA1, _SET_POINT, 0xA3, _Q_OF_U)
_WIRINGS = {"single": 0, "four-wire": 1, "three-wire": 2}
# Type codes, by kW.
_RS: dict[float, int] = dict(zip((3, 3.6, 4, 5, 6, 8, 10), range(0x2603, 0x260A), strict=True))
_RT: dict[float, int] = dict(zip((5, 6, 8, 10, 12, 15, 17, 20), range(0x2430, 0x2438), strict=True))
_CX: dict[float, int] = {33: 0x2C00, 40: 0x2C01, 50: 0x2C02, 110: 0x2C06}
_SH_RS, _SH_RT = 0x0D0F, 0x0E03
_STATES = {
    "RUNNING": 0x0000,
    "THROTTLED": 0x8200,
    "SLEEPING": 0x1400,
    "STANDBY": 0x1400,
    "FAULT": 0x5500,
}
_STOPPED = 0x8000


class Sungrow(NativeInverter):
    BAD_VALUE = BAD_WRITE = DEVICE_FAILURE
    LIMITS = ("limit_pct", "limit_kw")

    def read_input(self, address: int, count: int) -> list[int]:
        self._before_a_read()
        return self._input.read(address, count)

    def subject_at(self, address: int, count: int) -> str:
        return "controls" if overlaps(address, count, 5005, 5039) else "other"

    def input_subject_at(self, address: int, count: int) -> str:
        measured = overlaps(address, count, 5018, 5037) or overlaps(address, count, 5147, 5147)
        return "measurements" if measured else "other"

    @property
    def _tenths_kw(self) -> int:
        return min(max(round(self._va / 100), 1), 0xFFFE)

    @property
    def _is_hybrid(self) -> bool:
        return self._battery(self._plant.meters) is not None

    @cached_property
    def _input(self) -> Bank:
        bank = Bank([(4949, 5199)], low_word_first=True, blank=0xFFFF)
        bank.put_text(4989, 10, self._serial)
        bank.put(5000, "u16", self._tenths_kw, _WIRINGS[self.vendor.wiring])
        bank.put(5048, "u16", self._var / 100)
        return bank

    def _lay_out(self) -> tuple[Bank, list[Setting]]:
        most_kw, most_kvar = min(round(1.1 * self._tenths_kw), 0xFFFE), round(self._var / 100)
        return Bank([(4999, 5099)], low_word_first=True, blank=0xFFFF), [
            Setting("start_stop", 5005, "u16", "set-up", _START, choices=(_START, _STOP)),
            Setting("limit_switch", 5006, "u16", "flash", _OFF, choices=(_ON, _OFF)),
            Setting("limit_kw", 5038, "u16", "flash", self._tenths_kw, highest=most_kw),
            Setting("limit_pct", 5007, "u16", "flash", 1000, highest=1100),
            Setting("var_mode", 5035, "u16", "set-up", _OFF, choices=_VAR_MODES),
            Setting("vars_pct", 5036, "i16", "flash", 0, -1000, 1000),
            Setting("vars_kvar", 5039, "i16", "flash", 0, -most_kvar, most_kvar),
        ]

    def _installed(self) -> Values:
        return {"limit_switch": _ON, "var_mode": _SET_POINT}

    def _with_its_curve(self) -> Values:
        return {"var_mode": _Q_OF_U}

    def _after_a_restart(self) -> Values:
        names = () if self.vendor.keeps_limit else ("limit_switch", *self.LIMITS)
        return {name: self._settings[name].delivered for name in names}

    def _refusal(self, function: int) -> int | None:
        """An SH's controls are elsewhere."""
        return DEVICE_FAILURE if self._is_hybrid else super()._refusal(function)

    def _obey(self, values: Values) -> None:
        self._act_on(values)
        inverters = self._plant.inverters
        inverters.connected[self._k] = self._acting["start_stop"] == _START
        inverters.volt_var_on[self._k] = self._acting["var_mode"] == _Q_OF_U

    def _order(self, values: Values) -> Order:
        limit = written_last(values, self.LIMITS)
        cap_pu = values[limit] / self._full(limit) if values["limit_switch"] == _ON else 1.0
        var = written_last(values, ("vars_pct", "vars_kvar"))
        q_pu = values[var] / 1000 if var == "vars_pct" else 100 * values[var] / self._va
        return Order(cap_pu, q_pu if values["var_mode"] == _SET_POINT else 0.0)

    def _limit(self, name: str, cap_pu: float) -> Values:
        return {"limit_switch": _ON, name: round(cap_pu * self._full(name))}

    def _full(self, name: str) -> float:
        return 1000 if name == "limit_pct" else self._tenths_kw

    def _show_measurements(self, meters: Meters) -> None:
        bank, k, wiring = self._input, self._k, self.vendor.wiring
        phase, line = (10 * volts for volts in self._voltages_v(meters))
        shown = {"single": [phase, 0, 0], "four-wire": [phase] * 3, "three-wire": [line] * 3}
        bank.put(5018, "u16", *shown[wiring])
        bank.put(5030, "i32", meters.p_w[k], self.vendor.measured_sign * meters.q_var[k])
        bank.put(5034, "i16", 0x7FFF)
        bank.put(5035, "u16", 10 * meters.hz_at(k))
        bank.put(5147, "u16", 100 * meters.hz_at(k))
        stopped = self._acting["start_stop"] == _STOP
        bank.put(5037, "u16", _STOPPED if stopped else _STATES[self._plant.status(k)])
        codes = _RS if wiring == "single" else _RT | _CX
        code = codes[min(codes, key=lambda kw: abs(1000 * kw - self._va))]
        if battery := self._battery(meters):
            code, charging_w = _SH_RS if wiring == "single" else _SH_RT, battery.charging_w
            bank.put(5638, "u16", battery.capacity_wh / 10)
            bank.put(12999, "u16", *[0xFFFF] * 50)
            bank.put(13000, "u16", (charging_w > 0) << 1 | (charging_w < 0) << 2)
            bank.put(13033, "i32", meters.p_w[k])
            bank.put(13021, "u16", abs(charging_w), 1000 * battery.charge_pu)
        bank.put(4999, "u16", code)
