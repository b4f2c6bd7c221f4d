"""A feeder solved at one load and one sun, with no clock and no law."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hil_rig.study.advice.levels import Load
from hil_rig.study.advice.settings import OffLoadTap, read_settings
from sim_plant.grid.feeder import Feeder, PowerFlowError
from sim_plant.grid.model import set_mode
from sim_plant.grid.switchgear import TapChanger
from sim_plant.ieee1547 import DEFAULT_CURVES, Array, var_capability_pu
from sim_plant.scenario import Scenario

Complex = NDArray[np.complex128]
_FIRST_GAIN, _MOST_CURVE_STEPS, _SETTLED_PU = 0.5, 60, 5e-4


@dataclass(frozen=True, slots=True)
class Condition:
    load: Load
    sun: float = 0.0  # as a profile's value
    var_share: float = 0.0  # of what each site with any control can give; -1 absorbs fully
    volt_var: bool = False  # in place of that share, they follow the default curve


def with_commands(scenario: Scenario, commands: Sequence[str]) -> Scenario:
    return scenario.changed("feeder", commands=[*scenario.feeder.commands, *commands])


class Snapshots:
    """Voltages are those of every customer, with the sites first. Taps stay where they were."""

    def __init__(self, scenario: Scenario) -> None:
        feeder = self.feeder = Feeder(scenario)
        self._dss = feeder.engine
        set_mode(self._dss, "snapshot")
        self.settings = read_settings(feeder)
        self.changers = [TapChanger(feeder, each.name) for each in self.settings.regulators]
        self._kva = np.array([site.kva for site in feeder.sites])
        self._array_pu = scenario.pv.scale * np.array([site.array_pu for site in feeder.sites])
        self._has_vars = np.array([s.controlled or scenario.inverter.curves for s in feeder.sites])
        self._curve_pu = np.zeros(len(self._kva))  # the vars, as the curve last left them
        self._irradiance = {pv.Name(): pv.Irradiance() for pv in self._dss.PVsystems}

    def solve(self, condition: Condition, controls: bool = True) -> Array:
        feeder, load = self.feeder, condition.load
        scale, feeder.load_scale = feeder.load_scale, 1.0  # our levels are of the rated load
        feeder.set_loads(load.level, load.own)
        feeder.load_scale = scale
        for name, irradiance in self._irradiance.items():  # the model's own solar
            self._dss.PVsystems.Name(name)
            self._dss.PVsystems.Irradiance(irradiance * condition.sun)
        p_pu = np.minimum(self._array_pu * condition.sun, 1.0)
        room_pu = var_capability_pu(p_pu) * self._has_vars
        if not condition.volt_var:
            return self._flow(p_pu, condition.var_share * room_pu, controls)
        gain = _FIRST_GAIN
        last_pu = np.zeros(len(p_pu))
        for _ in range(_MOST_CURVE_STEPS):
            v_pu = self._flow(p_pu, self._curve_pu, controls)
            wanted_pu = np.interp(v_pu[: len(p_pu)], *DEFAULT_CURVES.volt_var)
            error_pu = wanted_pu.clip(-room_pu, room_pu) - self._curve_pu
            if np.abs(error_pu).max() < _SETTLED_PU:
                break
            gain *= 0.7 if error_pu @ last_pu < 0 else 1  # it overshot, as on a weak feeder
            self._curve_pu, last_pu = self._curve_pu + gain * error_pu, error_pu
        return v_pu

    def _flow(self, p_pu: Array, q_pu: Array, controls: bool) -> Array:
        feeder = self.feeder
        try:
            v_pu, _ = feeder.solve(p_pu * self._kva, q_pu * self._kva, controls)
        except PowerFlowError:  # after a leap, the matrix may be too far from the new load
            feeder.rewire()
            v_pu, _ = feeder.solve(p_pu * self._kva, q_pu * self._kva, controls)
        return np.concatenate([v_pu, feeder.others_pu])

    def creep(self, condition: Condition) -> Array:
        """A tap at a time, as in a run. So each regulator stops as soon as it is in its band."""
        control, most = self._dss.RegControls, {}
        for changer in self.changers:
            control.Name(changer.name)
            most[changer.name] = control.MaxTapChange()
            control.MaxTapChange(1)
        v_pu = self.solve(condition)
        for name, steps in most.items():
            control.Name(name)
            control.MaxTapChange(steps)
        return v_pu

    def push_out_of_band(self, direction: int) -> None:
        for changer, regulator in zip(self.changers, self.settings.regulators, strict=True):
            steps = math.ceil(regulator.band_v / regulator.vreg_v / changer.step_pu)
            position = changer.position + direction * steps
            changer.move_to(min(max(position, changer.lowest), changer.highest))

    def set_tap(self, tap: OffLoadTap, tap_pu: float) -> None:
        self._dss.Transformers.Name(tap.name)
        self._dss.Transformers.Wdg(tap.winding)
        self._dss.Transformers.Tap(tap_pu)

    def sensed(self) -> Complex:
        """Two rows: each regulator's volts, and its load current in per unit of its CT's rating."""
        return np.array([self._sensed(c.name) for c in self.changers], complex).reshape(-1, 2).T

    def _sensed(self, name: str) -> tuple[complex, complex]:
        dss = self._dss
        control, element = dss.RegControls, dss.CktElement
        control.Name(name)
        written = dss.Properties.Value("ptphase")
        phase = int(written) - 1 if written.isdecimal() else 0
        remote, winding = control.MonitoredBus(), control.Winding()
        ratio, rated_a = control.PTRatio(), control.CTPrimary()
        if remote:  # it measures there, and so compensates for nothing
            dss.Circuit.SetActiveBus(remote)
            bus_volts = dict(zip(dss.Bus.Nodes(), _phasors(dss.Bus.Voltages()), strict=True))
            node = [*remote.split("."), "1"][1]
            return bus_volts.get(int(node), next(iter(bus_volts.values()))) / ratio, 0j
        dss.Transformers.Name(control.Transformer())
        dss.Transformers.Wdg(winding)
        phases, first = element.NumPhases(), (winding - 1) * element.NumConductors()
        back = (phase - 1) % phases if dss.Transformers.IsDelta() and phases > 1 else phases
        volts, amps = _phasors(element.Voltages()), _phasors(element.Currents())
        return (volts[first + phase] - volts[first + back]) / ratio, -amps[first + phase] / rated_a


def _phasors(pairs: Sequence[float]) -> Complex:
    return np.array(pairs, float).view(complex)
