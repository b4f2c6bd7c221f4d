"""The feeder and its inverters, stepped together. It has no clock and no socket."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from sim_plant import weather
from sim_plant.batteries import Batteries, Storage, places_for
from sim_plant.faults.board import Board
from sim_plant.grid.faults import GridFaults
from sim_plant.grid.feeder import Feeder, PowerFlowError
from sim_plant.grid.sanity import doubts_about, require_a_solution
from sim_plant.grid.switchgear import find_switchgear
from sim_plant.ieee1547 import Array
from sim_plant.inverter_faults import InverterFaults
from sim_plant.inverters import Inverters
from sim_plant.makers import vendors_for
from sim_plant.readings import Meters, Refresh, metered
from sim_plant.scenario import Scenario
from sunspec_maps.codec import scale_factor_for

_RUNNING_OR_THROTTLED = np.array(["RUNNING", "THROTTLED"], object)
# A run comes up gently: in full sun it would start uncontrolled, and slow inverters would trip.
_RISING_SHARE = 0.5  # of time.settle_s; the rest is for the laws to settle in
# The taps start where the full sun puts them, and wait there for this share of it. Otherwise a
# law that drives them would be handed the night's taps, and charged for a morning's moves.
_TAPS_WAIT_FOR = 0.5


@dataclass(frozen=True, slots=True, kw_only=True)
class State:
    """What is true at one step, with an entry for each site. No controller sees it."""

    time_s: float  # from midnight
    v_pu: Array
    p_kw: Array
    q_kvar: Array
    # The output, were no sun lost. At a hybrid it is the sun less what the battery takes.
    available_kw: Array
    loss_kw: float
    storage: Storage | None = None  # None on a feeder with no battery

    @property
    def sun_kw(self) -> Array:
        return self.available_kw + self.storage.charging_kw if self.storage else self.available_kw


class Plant:
    state: State

    def __init__(self, scenario: Scenario, curves: bool | None = None) -> None:
        """`curves` overrides `inverter.curves` for the controlled inverters."""
        self.scenario = scenario
        self.sun, self.load = weather.common_sun(scenario), weather.common_load(scenario)
        self.feeder = Feeder(scenario)
        self.sites = self.feeder.sites
        self.switchgear = find_switchgear(self.feeder)
        self._own_suns = weather.own_suns(scenario, self.feeder)
        self._own_loads = weather.own_loads(scenario, self.feeder)
        self._leads_s = weather.leads_s(scenario, self.feeder)
        self._array_pu = scenario.pv.scale * np.array([site.array_pu for site in self.sites])
        self._elapsed_s = 0.0
        self.frequency_hz = self.feeder.frequency_hz  # a power flow does not move it
        count = len(self.sites)
        self.inverters = Inverters(count, scenario.inverter, scenario.step_s)
        self.vendors = vendors_for(scenario.inverter.vendor, count, scenario.time.seed)
        given_s = scenario.inverter.refresh_s
        every_s = [vendor.refresh_s if given_s is None else given_s for vendor in self.vendors]
        self.refresh = Refresh(np.array(every_s), scenario.time.seed)
        self.factory_curves = [
            curves if site.controlled and curves is not None else scenario.inverter.curves
            for site in self.sites
        ]
        self.inverters.volt_var_on[:] = self.inverters.volt_watt_on[:] = self.factory_curves
        self.kva = np.array([site.kva for site in self.sites])
        hybrids = [vendor.battery for vendor in self.vendors]
        places = places_for(scenario.battery, hybrids, scenario.time.seed)
        self.batteries = (
            Batteries(scenario.battery, places, self.kva, scenario.step_s) if places else None
        )
        self._inverters_at = Counter(site.terminal for site in self.sites)
        self._nominal_v = np.array([site.terminal.nominal_v for site in self.sites])
        self._random = np.random.default_rng([scenario.time.seed, 1])  # apart from the clouds
        self._bias_pu = self._random.uniform(-1, 1, count) * scenario.inverter.bias_pu
        self._power_step_w = np.array([10.0 ** power_scale_factor(kva) for kva in self.kva])
        self._energy_wh = 1000 * self.kva  # an hour's worth, since zero means "not implemented"
        self._meters_before: Meters | None = None
        self.stand_ins_pu: dict[int, complex] = {}  # P + jQ that real inverters measure
        names = [site.name for site in self.sites]
        self.faults = Board(names, scenario.time.seed)
        self._grid_faults = GridFaults(self.faults, self.feeder, self.switchgear)
        self._inverter_faults = InverterFaults(self.faults, self.inverters, names)
        for number, fault in enumerate(scenario.fault, 1):
            self.faults.add(fault, f"{scenario.path}: fault[{number}]")
        available_pu = self._available_pu(scenario.time.start)
        self._set_conditions(scenario.time.start)
        try:
            self._solve(scenario.time.start, available_pu, available_pu, np.zeros(count))
            if self.batteries:  # the loads are known now
                available_pu = self._offered_pu(self.batteries, available_pu)
                self._solve(scenario.time.start, available_pu, available_pu, np.zeros(count))
        except PowerFlowError:
            require_a_solution(self._fresh_feeder())  # or the solar would get the blame
            raise
        self._rising_steps = scenario.steps_in(_RISING_SHARE * scenario.time.settle_s)
        if self._risen(0) < 1:
            first_pu = available_pu * self._risen(0)
            self._solve(scenario.time.start, first_pu, first_pu, np.zeros(count), controls=False)

    def step(self, index: int) -> State:
        """Advance one step, under the sun of step `index`. Repeating an index holds the sun."""
        step_s = self.scenario.step_s
        time_s = round(self.scenario.time.start + index * step_s, 6)
        self._follow_faults(step_s)
        available_pu, risen = self._available_pu(time_s), self._risen(index)
        if risen < 1:
            available_pu *= risen
        self._elapsed_s += step_s
        for switch in self.switchgear:
            switch.advance(step_s)
        # The rise stands for a whole morning, in which the regulators' delays are as nothing.
        self._set_conditions(time_s, delays=index >= self._rising_steps)
        if self.batteries:
            available_pu, p_pu, q_pu = self._with_batteries(self.batteries, available_pu)
        else:
            p_pu, q_pu = self._power_pu(available_pu)
        for k, power_pu in self.stand_ins_pu.items():
            power_pu *= not self._grid_faults.islanded[k]
            # What a real inverter could have given is not known, so none counts as curtailed.
            available_pu[k], p_pu[k], q_pu[k] = power_pu.real, power_pu.real, power_pu.imag
        self._solve(time_s, available_pu, p_pu, q_pu, controls=risen > _TAPS_WAIT_FOR)
        return self.state

    @property
    def files(self) -> list[Path]:
        """All that it was made from."""
        return [*self.scenario.files, *self.feeder.files]

    @cached_property
    def doubts(self) -> list[str]:
        """What is not sane with no solar. A copy is solved, since that moves the taps."""
        return doubts_about(self._fresh_feeder())

    @property
    def free_v_pu(self) -> Array:
        """What the voltages would be just now with no vars and no curtailment."""
        available_kw, none = self.state.available_kw, np.zeros(len(self.sites))
        v_pu, _ = self.feeder.solve(available_kw, none, controls=False)
        return self._grid_faults.stiffened(v_pu, none, none, none)

    def give_registers(self) -> None:
        """From now on another master's limit comes through them, as any other write does."""
        self._inverter_faults.has_registers = True

    def status(self, k: int) -> str:
        """The state that inverter k reports, in the words of SunSpec model 701."""
        return (self.meters.late_statuses if self.refresh.every_s[k] else self._statuses)[k]

    @cached_property
    def meters(self) -> Meters:
        """Made when first read in a step, since a run with no gateway reads none."""
        state, noise, step_w = self.state, self._noise, self._power_step_w
        power_kva = np.array((state.p_kw, state.q_kvar))
        p_w, q_var = (np.rint(1000 * power_kva * (1 + noise[1:]) / step_w) * step_w).tolist()
        voltage_pu, voltage_v = metered(state.v_pu + self._bias_pu + noise[0], self._nominal_v)
        meters = Meters(
            voltage_pu=voltage_pu,
            voltage_v=voltage_v,
            p_w=p_w,
            q_var=q_var,
            energy_wh=np.floor(self._energy_wh).tolist(),
            frequency_hz=self._metered_hz,
            batteries=self.batteries.meters(step_w) if self.batteries else {},
        )
        meters = self.refresh.shown(meters, lambda: self._statuses, self._elapsed_s)
        return self._inverter_faults.reported(meters, self._meters_before, self._nominal_v)

    @cached_property
    def _statuses(self) -> list[str]:
        inverters, state = self.inverters, self.state
        # Each line overrules those above it.
        found = _RUNNING_OR_THROTTLED.take(state.p_kw < 0.99 * state.available_kw)
        found[state.available_kw <= 0] = "SLEEPING"
        if storage := state.storage:  # it is awake while it charges, or has a discharge to give
            found[(state.available_kw <= 0) & (storage.charging_kw > 0)] = "RUNNING"
            found[storage.blocked_kw + storage.diverted_kw > 0.001 * self.kva] = "THROTTLED"
        found[~inverters.connected | inverters.standby.on] = "STANDBY"
        found[inverters.protection.tripped | inverters.stopped] = "FAULT"
        return list(found.tolist())

    def _fresh_feeder(self) -> Feeder:
        feeder, start_s = Feeder(self.scenario), self.scenario.time.start
        feeder.set_clock(0)
        own_levels = {name: own.at(start_s) for name, own in self._own_loads.items()}
        feeder.set_loads(self.load.at(start_s), own_levels)
        return feeder

    def _follow_faults(self, step_s: float) -> None:
        held = self.faults.cues or self.refresh.every_s.any()  # a reading may be frozen or late
        self._meters_before = self.meters if held else None
        self.faults.advance(step_s)
        if self.faults.begun or self.faults.ended:
            self._grid_faults.follow()
            self._inverter_faults.follow()
            self.inverters.stopped = self._inverter_faults.stopped | self._grid_faults.islanded

    def _risen(self, index: int) -> float:
        """The share of its sun that step `index` gets."""
        return (index + 1) / self._rising_steps if index < self._rising_steps else 1.0

    def _available_pu(self, time_s: float) -> Array:
        sun_pu: float | list[float] = self.sun.sun_at(time_s)
        if self._own_suns or self.scenario.pv.crossing_s:
            sun_pu = [
                self._own_suns[k].sun_at(time_s)
                if k in self._own_suns
                else self.sun.sun_at(time_s + lead_s)
                for k, lead_s in enumerate(self._leads_s)
            ]
        # What an oversized array loses to the inverter's rating is not curtailment.
        array_pu = self._array_pu * self._inverter_faults.sun_factor
        available_pu: Array = np.minimum(array_pu * sun_pu, 1.0)
        return available_pu

    def _power_pu(self, available_pu: Array) -> tuple[Array, Array]:
        return self.inverters.advance(self.state.v_pu, available_pu)

    def _offered_pu(self, batteries: Batteries, sun_pu: Array) -> Array:
        """A battery follows its house's load a step late. Inverters at one house share that."""
        load_kw = np.zeros(len(self.sites))
        for k in batteries.places:
            terminal = self.sites[k].terminal
            load_kw[k] = self.feeder.drawn_kva(terminal).real / self._inverters_at[terminal]
        offered_pu: Array = batteries.offer(sun_pu * self.kva, load_kw, self.kva) / self.kva
        return offered_pu

    def _with_batteries(self, batteries: Batteries, sun_pu: Array) -> tuple[Array, Array, Array]:
        """What is available on the AC side, and P and Q."""
        p_pu, q_pu = self._power_pu(self._offered_pu(batteries, sun_pu))
        inverters = self.inverters
        running = inverters.connected & ~(inverters.stopped | inverters.protection.tripped)
        running[list(self.stand_ins_pu)] = False  # a real inverter has its own battery, or none
        return batteries.settle(p_pu * self.kva, running) / self.kva, p_pu, q_pu

    def _set_conditions(self, time_s: float, delays: bool = True) -> None:
        self.feeder.set_clock(self._elapsed_s, delays)
        factor = self._grid_faults.load_factor
        own_levels = {name: factor * own.at(time_s) for name, own in self._own_loads.items()}
        self.feeder.set_loads(factor * self.load.at(time_s), own_levels)

    def _power_flow(self, p_kw: Array, q_kvar: Array, controls: bool) -> tuple[Array, float]:
        try:
            return self.feeder.solve(p_kw, q_kvar, controls)
        except PowerFlowError:
            if not any(self.faults.of("switch")):
                raise
        # In an island, a load diverges once it is twice what the matrix was built with.
        self.feeder.rewire()
        return self.feeder.solve(p_kw, q_kvar, controls)

    def _solve(
        self, time_s: float, available_pu: Array, p_pu: Array, q_pu: Array, controls: bool = True
    ) -> None:
        p_kw, q_kvar = p_pu * self.kva, q_pu * self.kva
        try:
            v_pu, loss_kw = self._power_flow(p_kw, q_kvar, controls)
        except PowerFlowError as error:
            raise PowerFlowError(
                f"{self.scenario.path}: at {time_of_day(time_s)} {str(error).rstrip('.')}. The "
                "feeder may not carry this much power: lower pv.growth or load.scale."
            ) from None
        v_pu = self._grid_faults.stiffened(v_pu, available_pu, p_pu, q_pu)
        self.state = State(
            time_s=time_s,
            v_pu=v_pu,
            p_kw=p_kw,
            q_kvar=q_kvar,
            available_kw=available_pu * self.kva,
            loss_kw=loss_kw,
            storage=self.batteries.state if self.batteries else None,
        )
        # Drawn whether the meters are read or not, so that reading them changes no later draw.
        self._noise = self._random.normal(0.0, self.scenario.inverter.noise_pu, (3, len(p_kw)))
        self._energy_wh = self._energy_wh + p_kw * self.scenario.step_s / 3.6
        self._metered_hz = self.frequency_hz + self._grid_faults.by_hz
        for cached in ("meters", "_statuses"):
            vars(self).pop(cached, None)


def power_scale_factor(kva: float) -> int:
    """The power registers' scale factor, with room for a noisy reading above the rating."""
    return scale_factor_for(1500 * kva)


def time_of_day(time_s: float) -> str:
    minutes, seconds = divmod(int(time_s), 60)
    return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
