"""The feeder's tap changers and capacitor banks, under their own control or a remote one."""

import math
from abc import ABC, abstractmethod
from typing import ClassVar, Literal

from sim_plant.grid.feeder import Feeder

WATCHDOG_S = 60.0  # remote control ends this long after it was last asked for
_DISCHARGE_S = 300.0


class Switch(ABC):
    kind: ClassVar[Literal["tap_changer", "capacitor"]]
    name: str
    bus: str  # the regulated side, or where the bank stands
    phases: list[int]
    lowest: int
    highest: int
    step_s: float  # the time that one step takes
    automatic: bool  # it has a control of its own, which may move it

    def __init__(self, feeder: Feeder) -> None:
        self._feeder, self._dss = feeder, feeder.engine
        self.target = 0
        self.local = False  # a crew has it, and it takes no remote command
        self.stuck = False
        self.moves = 0  # by remote command
        self._remote_s = self._moving_s = 0.0

    @property
    @abstractmethod
    def position(self) -> int: ...

    @property
    def remote(self) -> bool:
        return self._remote_s > 0

    @property
    def voltage_pu(self) -> float:
        self._dss.Circuit.SetActiveBus(self.bus)
        by_node = dict(zip(self._dss.Bus.Nodes(), self._dss.Bus.puVmagAngle()[::2], strict=True))
        return float(sum(by_node[phase] for phase in self.phases) / len(self.phases))

    def set_remote(self, remote: bool) -> None:
        if remote != self.remote:
            self._allow_own_control(not remote)
        self._remote_s = WATCHDOG_S if remote else 0.0

    def advance(self, step_s: float) -> None:
        if not self.remote:
            return
        if self._remote_s <= step_s:
            self.set_remote(False)
            return
        self._remote_s -= step_s
        position = self.position
        moving = self.target != position and not self.local and not self.stuck
        self._moving_s = self._moving_s + step_s if moving else 0.0
        if self._moving_s >= self.step_s - 1e-6:
            self._moving_s, self.moves = 0.0, self.moves + 1
            self.move_to(position + (1 if self.target > position else -1))

    @abstractmethod
    def move_to(self, position: int) -> None: ...

    @abstractmethod
    def _allow_own_control(self, allowed: bool) -> None: ...


class TapChanger(Switch):
    kind = "tap_changer"

    def __init__(self, feeder: Feeder, name: str) -> None:
        super().__init__(feeder)
        controls, transformers = self._dss.RegControls, self._dss.Transformers
        controls.Name(name)
        self.name, self.step_s = name, max(float(controls.TapDelay()), 0.1)
        self._winding, self._most_at_once = int(controls.TapWinding()), controls.MaxTapChange()
        self.automatic = feeder.controls_on and self._most_at_once > 0
        self.transformer = str(controls.Transformer())
        self._select()
        self.step_pu = float(
            (transformers.MaxTap() - transformers.MinTap()) / transformers.NumTaps()
        )
        self.lowest = round((transformers.MinTap() - 1) / self.step_pu)
        self.highest = round((transformers.MaxTap() - 1) / self.step_pu)
        element = self._dss.CktElement
        self.bus = element.BusNames()[self._winding - 1].partition(".")[0].lower()
        first = (self._winding - 1) * element.NumConductors()
        self.phases = [n for n in element.NodeOrder()[first : first + element.NumPhases()] if n]

    @property
    def position(self) -> int:
        self._select()
        return round((float(self._dss.Transformers.Tap()) - 1) / self.step_pu)

    def move_to(self, position: int) -> None:
        self._select()
        self._dss.Transformers.Tap(1 + position * self.step_pu)

    def _allow_own_control(self, allowed: bool) -> None:
        self._dss.RegControls.Name(self.name)
        self._dss.RegControls.MaxTapChange(self._most_at_once if allowed else 0)
        self._dss.RegControls.Reset()

    def _select(self) -> None:
        self._dss.Transformers.Name(self.transformer)
        self._dss.Transformers.Wdg(self._winding)


class Capacitor(Switch):
    kind = "capacitor"

    def __init__(self, feeder: Feeder, name: str) -> None:
        super().__init__(feeder)
        dss = self._dss
        self._controls = [c.Name() for c in dss.CapControls if c.Capacitor().lower() == name]
        dss.Capacitors.Name(name)
        self.name, self.step_s = name, 1.0
        self.automatic = feeder.controls_on and bool(self._controls)
        self.lowest, self.highest = 0, int(dss.Capacitors.NumSteps())
        self.step_kvar = float(dss.Capacitors.kvar()) / self.highest
        self.bus = dss.CktElement.BusNames()[0].partition(".")[0].lower()
        self.phases = [n for n in dss.CktElement.NodeOrder()[: dss.CktElement.NumPhases()] if n]
        self.closed_while_charged = 0  # each time would stress a real bank
        self._open_s = math.inf

    @property
    def position(self) -> int:
        self._dss.Capacitors.Name(self.name)
        return int(sum(self._dss.Capacitors.States()))

    def advance(self, step_s: float) -> None:
        self._open_s += step_s
        super().advance(step_s)

    def move_to(self, position: int) -> None:
        if position < self.position:
            self._open_s = 0.0
        else:
            self.closed_while_charged += self._open_s < _DISCHARGE_S
        self._dss.Capacitors.States([int(step < position) for step in range(self.highest)])

    def _allow_own_control(self, allowed: bool) -> None:
        for name in self._controls:
            self._feeder.command(f"capcontrol.{name}.enabled={'yes' if allowed else 'no'}")


def find_switchgear(feeder: Feeder) -> list[Switch]:
    dss = feeder.engine
    regulators = [control.Name() for control in dss.RegControls]
    capacitors = [capacitor.Name() for capacitor in dss.Capacitors]
    return [
        *(TapChanger(feeder, name) for name in regulators),
        *(Capacitor(feeder, name) for name in capacitors),
    ]
