"""What the makers' inverters have in common: settings, one timer, ramps and a count of writes."""

import math
from abc import abstractmethod
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import ClassVar, NamedTuple

from sim_plant import ieee1547
from sim_plant.devices.native.bank import Bank, Setting
from sim_plant.modbus.pace import Pace, Paced
from sim_plant.modbus.protocol import ILLEGAL_ADDRESS, ILLEGAL_VALUE, Mapped, RefusalError
from sim_plant.plant import Plant
from sim_plant.readings import BatteryMeter, Meters
from sim_plant.vendors import Vendor

_EPSILON_S = 1e-6  # steps of 0.1 s do not add up exactly
_AT_ONCE_PU_PER_S = 1.0  # a faster ramp is lost in the inverter's own lag
Values = Mapping[str, float]


class Order(NamedTuple):
    """What the settings ask of the power stage, in per unit of kVA. Injected vars are positive."""

    cap_pu: float
    q_pu: float


class Ramps(NamedTuple):
    """In per unit a second. Vars go up as their magnitude grows."""

    cap_up: float = math.inf
    cap_down: float = math.inf
    q_up: float = math.inf
    q_down: float = math.inf


class NativeInverter(Mapped, Paced):
    BAD_VALUE: ClassVar[int] = ILLEGAL_VALUE
    BAD_WRITE: ClassVar[int] = ILLEGAL_ADDRESS
    LIMITS: ClassVar[tuple[str, ...]]  # of watts. Another master writes the first, or the second.

    def __init__(self, plant: Plant, k: int, vendor: Vendor) -> None:
        self._plant, self._k, self.vendor = plant, k, vendor
        self._va = 1000 * plant.sites[k].kva
        self._var = ieee1547.VAR_MAX_PU * self._va
        self._serial = f"SIM{k:06}"
        self.pace = Pace(vendor)
        self.writes: Counter[str] = Counter()  # by setting, refused ones too
        self.set_up_writes: Counter[str] = Counter()  # those of them that are the installer's
        self.reads = self.write_requests = self.flash_writes = 0
        self.holding, settings = self._lay_out()
        self._settings = {setting.name: setting for setting in settings}
        self._at = {setting.address: setting for setting in settings}
        # What it acts on, in the order written. Its registers may show something else.
        self._acting: dict[str, float] = {}
        self._left_s = math.inf
        self._shown: Meters | None = None
        values = {setting.name: setting.delivered for setting in settings}
        values |= self._installed() if vendor.set_up else {}
        values |= self._with_its_curve() if plant.factory_curves[k] else {}
        values |= {self._at[address].name: value for address, value in vendor.settings.items()}
        self._set(values)
        self._found = {name: self.value(name) for name in self._settings}
        plant.inverters.standby.by_habit(k, vendor.standby_under_pu)
        self._now = self._order(self._acting)
        self._steer(0.0)

    def value(self, name: str) -> float:
        """What a setting's register shows."""
        setting = self._settings[name]
        return self.holding.get(setting.address, setting.type)

    def read(self, address: int, count: int) -> list[int]:
        self._before_a_read()
        return self.holding.read(address, count)

    def write(self, address: int, registers: list[int], function: int) -> None:
        self.write_requests += 1
        values = self._values_in(address, registers)
        self.writes.update(values.keys())
        kept = {name: self._settings[name].kept for name in values}
        self.set_up_writes.update(name for name in values if kept[name] == "set-up")
        if refusal := self._refusal(function):
            raise RefusalError(refusal)
        if not all(self._settings[name].takes(value) for name, value in values.items()):
            raise RefusalError(self.BAD_VALUE)
        self.flash_writes += set(kept.values()) != {"volatile"}
        self._take(values)

    def take_limit(self, cap_pu: float | None) -> None:
        """From a second master, on a port of its own. None ends its limit."""
        name = self.LIMITS[self.vendor.rival_uses_twin]
        self._take(self._limit(name, 1.0 if cap_pu is None else cap_pu))

    def advance(self, step_s: float) -> None:
        """Just before the plant's step."""
        self._steer(step_s)
        self._left_s -= step_s * self._plant.inverters.cap.timer_runs[self._k]
        if self._left_s < _EPSILON_S:
            self._left_s = math.inf
            self._act_on(fall_backs := self._fall_backs())
            if self.vendor.shows_expiry:
                self._show(fall_backs)

    def restart(self) -> None:
        """As after a loss of power. What is in flash stays."""
        self._set(self._after_a_restart())
        self._now = self._order(self._acting)

    def changed_points(self) -> list[str]:
        """The settings that differ from how a gateway first found them."""
        return [name for name, found in self._found.items() if self.value(name) != found]

    @property
    def timed(self) -> bool:
        """Whether its set-points lapse when nobody writes them."""
        return self.vendor.timer != "dead" and math.isfinite(self._time_out_s())

    @property
    def lapses_to_pu(self) -> float:
        """The limit that is left once its timer has run out."""
        return self._order(self._lapsed()).cap_pu

    @abstractmethod
    def _lay_out(self) -> tuple[Bank, list[Setting]]:
        """The holding registers, with all that never changes in them."""

    @abstractmethod
    def _show_measurements(self, meters: Meters) -> None: ...

    @abstractmethod
    def _order(self, values: Values) -> Order: ...

    @abstractmethod
    def _limit(self, name: str, cap_pu: float) -> Values:
        """What a master writes to set a limit through that register."""

    def _installed(self) -> Values:
        return {}

    def _with_its_curve(self) -> Values:
        """Where the scenario has the default curves, the installer has left its Q(U) on."""
        return {}

    def _after_a_restart(self) -> Values:
        return {}

    def _time_out_s(self) -> float:
        return math.inf

    def _fall_backs(self) -> Values:
        """The set-points that its timer is about, and what they become."""
        return {}

    def _ramps(self) -> Ramps:
        return Ramps()

    def _refusal(self, function: int) -> int | None:
        return ILLEGAL_ADDRESS if function == self.vendor.refused_function else None

    def _take(self, values: Values) -> None:
        self._show(values)
        if self._plant.inverters.cap.deaf[self._k]:
            return
        self._obey(values)
        if self.timed and values.keys() & self._fall_backs().keys():
            self._left_s = self._time_out_s()
        self._steer(0.0)

    def _obey(self, values: Values) -> None:
        self._act_on(values)

    def _set(self, values: Values) -> None:
        self._show(values)
        self._act_on(values)

    def _show(self, values: Values) -> None:
        for name, value in values.items():
            self.holding.put(self._settings[name].address, self._settings[name].type, value)

    def _act_on(self, values: Values) -> None:
        self._acting = _then(self._acting, values)

    def _lapsed(self) -> Values:
        return _then(self._acting, self._fall_backs()) if self.timed else self._acting

    def _steer(self, step_s: float) -> None:
        inverters, k, ramps = self._plant.inverters, self._k, self._ramps()
        obeys = self.vendor.obeys
        wanted, now = self._order(self._acting) if obeys else Order(1.0, 0.0), self._now
        cap_rate = ramps.cap_up if wanted.cap_pu > now.cap_pu else ramps.cap_down
        q_rate = ramps.q_up if abs(wanted.q_pu) > abs(now.q_pu) else ramps.q_down
        self._now = now = Order(
            _towards(now.cap_pu, wanted.cap_pu, cap_rate, step_s),
            _towards(now.q_pu, wanted.q_pu, q_rate, step_s),
        )
        timing = math.isfinite(self._left_s)
        after = self._order(self._lapsed()) if timing and obeys else now
        for setting, value_pu, after_pu in zip(
            (inverters.cap, inverters.vars), self._in_force(now), self._in_force(after), strict=True
        ):
            setting.write(k, value_pu, self._left_s if after_pu != value_pu else 0, after_pu)

    def _in_force(self, order: Order) -> tuple[float | None, float | None]:
        """With no enable for either, full power and no vars stand for none."""
        cap_pu = order.cap_pu if order.cap_pu < 1 - 1e-6 else None
        return cap_pu, self.vendor.command_sign * order.q_pu or None

    def _values_in(self, address: int, registers: list[int]) -> dict[str, float]:
        """Half of a 32-bit value is refused, as is anything that is no setting."""
        values, start = {}, 0
        while start < len(registers):
            setting = self._at.get(address + start)
            if not setting or start + setting.size > len(registers):
                self.writes["?"] += 1
                raise RefusalError(self.BAD_WRITE)
            words = registers[start : start + setting.size]
            values[setting.name] = self.holding.decode(setting.type, words)
            start += setting.size
        return values

    def _before_a_read(self) -> None:
        self.reads += 1
        if self._shown is not self._plant.meters:
            self._shown = self._plant.meters
            self._show_measurements(self._shown)

    def _voltages_v(self, meters: Meters) -> tuple[float, float]:
        """To neutral, and between the lines of a balanced supply."""
        return meters.voltage_v[self._k], math.sqrt(3) * meters.voltage_v[self._k]

    def _battery(self, meters: Meters) -> BatteryMeter | None:
        if self.vendor.battery and self._k not in meters.batteries:  # in its registers only
            return BatteryMeter(capacity_wh=self._va, charge_pu=0.8, charging_w=-self._va / 4)
        return meters.batteries.get(self._k)


def written_last(values: Values, twins: Iterable[str]) -> str:
    return max(twins, key=list(values).index)


def _then(values: Values, newer: Values) -> dict[str, float]:
    return {name: value for name, value in values.items() if name not in newer} | dict(newer)


def _towards(now_pu: float, wanted_pu: float, pu_per_s: float, step_s: float) -> float:
    if pu_per_s >= _AT_ONCE_PU_PER_S:
        return wanted_pu
    return min(max(wanted_pu, now_pu - pu_per_s * step_s), now_pu + pu_per_s * step_s)
