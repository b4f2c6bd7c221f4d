"""Place the taps slowly for the range of voltage that sun and cloud will bring.

Equations are numbered as in `docs/study/laws.md`. Voltages are kept as they would be at the plan's
positions, so that a step does not spoil the record.
"""

import math
from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from edge_controller.api import Parameters
from edge_controller.control.signals import GridDeviceState
from edge_controller.laws.coordinators.dispatch import Array
from edge_controller.laws.coordinators.placement import Needs, Travel, best_moves
from edge_controller.laws.coordinators.reports import Reports
from edge_controller.laws.coordinators.tap_plan import TapPlan
from edge_controller.laws.coordinators.voltage_range import Range, Record
from edge_controller.laws.sun import FULL_SUN_PU

_INTERVAL_S = 15.0
_HASTE_S = 11.0  # sooner than that while some customer is low
_QUIET_CYCLES = 4  # after a step, until the reports show it
_CLOUD_PU = 0.2
_DAY_PU, _DUSK_PU = 0.2, 0.12  # of the sun's recent peak
_VARS_PU = 0.44  # of kVA: all that the plan takes an inverter to have
_ABSORBED, _INJECTED = 0.5, 0.3  # the shares of those that the taps count on
# A voltage that costs less than a move, for each step beyond its target, moves nothing.
_TAP_PRICE, _CAPACITOR_PRICE = 0.5, 3.0
# Each step that turns a tap back makes its next ones dearer, so that its moves last the day.
_TURN_PRICE, _TURN_FADES_S = 0.5, 7200.0
_NEEDS_VARS, _NEEDS_WATTS, _MAY_NEED_WATTS = 0.7, 3.0, 0.6
_NEEDS_INJECTION, _LOW, _MAY_BE_LOW = 1.2, 6.0, 0.8


class _Wear:
    def __init__(self) -> None:
        self._position: int | None = None
        self._rising: bool | None = None
        self._turns, self._at_s = 0.0, -math.inf

    def price(self, position: int, now_s: float) -> float:
        """What its recent turns add to the price of a step."""
        self._turns *= math.exp((self._at_s - now_s) / _TURN_FADES_S)
        if self._position not in (None, position):
            rising = position > (self._position or 0)
            self._turns += self._rising is (not rising)
            self._rising = rising
        self._position, self._at_s = position, now_s
        return _TURN_PRICE * self._turns


class Taps:
    def __init__(self, plan: TapPlan, kva: Array, volts_pu: Array, parameters: Parameters) -> None:
        """`kva` and `volts_pu` are the zones', as in the coordinator's plan."""
        self._plan, self._kva, self._volts_pu, self._parameters = plan, kva, volts_pu, parameters
        self._territories = [
            np.flatnonzero(np.equal(plan.territories, number)) for number in set(plan.territories)
        ]
        self._states: dict[str, GridDeviceState] = {}  # of the devices that it can steer
        self._positions: list[int] = []
        self._homes: dict[str, int] = {}  # where each was found
        self.targets: dict[str, int] = {}  # empty while they are under their own control
        self._quiet_cycles, self._due_s = 0, -math.inf
        self._wear: defaultdict[str, _Wear] = defaultdict(_Wear)
        self._remodel()

    @property
    def unheld(self) -> list[str]:
        """The regulators that are under their own control."""
        return [n for n, d in self._plan.devices.items() if d.senses and n not in self.targets]

    @property
    def shift_pu(self) -> Array:
        """What the devices add to each zone's voltage, and then to each probe's."""
        shift_pu: Array = self._per_step @ (self._positions - self._origin)
        return shift_pu

    def see(self, states: Mapping[str, GridDeviceState]) -> bool:
        """Call it in each cycle. Returns whether it has gained or lost a device."""
        before, self._states = (
            self._states,
            {
                name: state
                for name, device in self._plan.devices.items()
                # A bank that is discharging cannot move just now, and is ours all the same.
                if (state := states.get(name))
                and (state.lowest < state.highest or device.capacitor)
            },
        )
        positions = [state.position for state in self._states.values()]
        self._quiet_cycles = self._quiet_cycles + 1 if positions == self._positions else 0
        self._positions = positions
        if changed := before.keys() != self._states.keys():
            self._remodel()
            self.targets = {n: self._states[n].position for n in self.targets if n in self._states}
        return changed

    def step(self, reports: Reports | None, now_s: float) -> None:
        """`reports` is None while most sites are silent."""
        if reports is None or self._mean(reports, reports.clear) < self._least_sun_pu:
            self._hand_back()
        elif self._states and self._quiet_cycles >= _QUIET_CYCLES:
            now = self._range(reports)
            self._record.add(now, self._mean(reports, reports.sun), now_s)
            low = (now.low_pu + self.shift_pu < self._parameters.target_low_pu).any()
            if now_s >= self._due_s - _HASTE_S * low:
                self._due_s = now_s + _INTERVAL_S
                self._place(self._needs(now), now_s)

    @property
    def _least_sun_pu(self) -> float:
        return _DUSK_PU if self.targets else _DAY_PU

    def _mean(self, reports: Reports, power: Array) -> float:
        return float(power @ self._kva) / (float(reports.live @ self._kva) or 1.0)

    def _remodel(self) -> None:
        """A regulator that we cannot steer takes back part of whatever we do."""
        plan, devices = self._plan, list(self._plan.devices.items())
        effects = np.array([plan.per_sun, plan.per_vars, *(d.per_step for _, d in devices)]).T
        free = [k for k, (name, d) in enumerate(devices) if d.senses and name not in self._states]
        if free:
            senses, own = np.array([devices[k][1].senses for k in free]), [2 + k for k in free]
            effects -= effects[:, own] @ np.linalg.pinv(senses[:, own]) @ senses
        self._per_sun, self._per_vars = effects[:, 0], effects[:, 1]
        self._per_step = effects[:, 2:][:, [name in self._states for name, _ in devices]]
        self._origin = np.array([plan.devices[name].position for name in self._states], float)
        self._record = Record()

    def _range(self, reports: Reports) -> Range:
        plan, sun_pu = self._plan, self._mean(reports, reports.sun)
        zones, near, share = plan.zones, plan.probe_zones, self._mean(reports, reports.q) / _VARS_PU
        measured_pu = reports.pcc_pu - self.shift_pu[:zones]
        by_vars_pu = self._volts_pu[:, :zones] @ reports.q
        by_cuts_pu = self._volts_pu[:, zones:] @ (reports.p - reports.sun)
        # By the watts that flow. By the sun, a deeper cut would hide each step up from a probe.
        p_pu = self._mean(reports, reports.p)
        probes_pu = measured_pu[:, near] + (self._per_sun[zones:] - self._per_sun[near]) * p_pu
        probes_pu += (self._per_vars[zones:] - self._per_vars[near]) * share
        high_pu = np.r_[
            measured_pu[0] - by_vars_pu - by_cuts_pu, probes_pu[0] + plan.probe_above_pu
        ]
        low_pu = np.r_[measured_pu[1], probes_pu[1] - plan.probe_below_pu]
        by_vars_pu = np.r_[by_vars_pu, self._per_vars[zones:] * share]
        return Range(
            high_pu=high_pu,
            low_pu=low_pu - np.maximum(by_vars_pu, 0.0),
            sunny_pu=high_pu + self._per_sun * (FULL_SUN_PU - sun_pu),
            shaded_pu=low_pu - by_vars_pu - self._per_sun * max(p_pu - _CLOUD_PU, 0.0),
        )

    def _needs(self, now: Range) -> Needs:
        """The worst voltage in each territory, for each thing that can go wrong."""
        seen = self._record.seen
        vars_pu = np.maximum(self._per_vars, 0.0)
        vars_pu[self._plan.zones :] = 0.0  # no inverter answers for a probe
        rows, shift_pu, parameters = [], self.shift_pu, self._parameters
        for sign, volts_pu, price in (
            (1, np.fmax(seen.high_pu, seen.sunny_pu), _NEEDS_VARS),
            (1, seen.high_pu - _ABSORBED * vars_pu, _NEEDS_WATTS),
            (1, now.high_pu - _ABSORBED * vars_pu, _NEEDS_WATTS),
            (1, seen.sunny_pu - _ABSORBED * vars_pu, _MAY_NEED_WATTS),
            (-1, seen.low_pu, _NEEDS_INJECTION),
            (-1, seen.low_pu + _INJECTED * vars_pu, _LOW),
            (-1, now.low_pu, _LOW),
            (-1, seen.shaded_pu, _MAY_BE_LOW),
        ):
            target_pu = parameters.target_high_pu if sign > 0 else parameters.target_low_pu
            beyond_pu = np.nan_to_num(sign * (volts_pu + shift_pu - target_pu), nan=-1.0)
            for members in self._territories:
                worst, firm = members[beyond_pu[members].argmax()], volts_pu is now.low_pu
                rows.append([beyond_pu[worst], price, firm, *(sign * self._per_step[worst])])
        table = np.array(rows)
        return Needs(
            beyond_pu=table[:, 0], price=table[:, 1], firm=table[:, 2], per_step_pu=table[:, 3:]
        )

    def _hand_back(self) -> None:
        """Own controls start from where the devices are. A bank may have none, so it goes home."""
        self._record = Record()
        self.targets = {
            name: self._homes[name]
            for name in self.targets
            if self._plan.devices[name].capacitor
            and self._states[name].position != self._homes[name]
        }

    def _place(self, needs: Needs, now_s: float) -> None:
        if not self.targets and needs.beyond_pu.max() <= 0:
            return  # their own controls will do
        states, here = self._states, np.array(self._positions)
        found = {name: state.position for name, state in states.items()}
        self._homes = found | (self._homes if self.targets else {})
        banks = np.array([self._plan.devices[name].capacitor for name in states])
        worn = [self._wear[name].price(position, now_s) for name, position in found.items()]
        travel = Travel(
            lowest=[state.lowest for state in states.values()] - here,
            highest=[state.highest for state in states.values()] - here,
            price=np.where(banks, _CAPACITOR_PRICE, _TAP_PRICE + np.array(worn)),
            home=[self._homes[name] for name in states] - here,
            # A bank is there for the loads' vars, so it goes back once the voltage allows.
            away_price=banks * (_CAPACITOR_PRICE + _TAP_PRICE),
        )
        positions = here + best_moves(needs, travel).astype(int)
        self.targets = dict(zip(states, positions.tolist(), strict=True))
