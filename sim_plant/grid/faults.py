"""What the faults in force do to the feeder."""

import math
from collections.abc import Sequence

import numpy as np

from sim_plant.faults.board import Board, Cue
from sim_plant.faults.kinds import Fault
from sim_plant.grid.feeder import Feeder
from sim_plant.grid.switchgear import Switch, TapChanger
from sim_plant.grid.topology import read_tree
from sim_plant.ieee1547 import Array

_STIFF_PU = 0.0005  # what an inverter's whole rating moves a stiff grid by, in watts or in vars


class GridFaults:
    def __init__(self, board: Board, feeder: Feeder, switchgear: Sequence[Switch]) -> None:
        self._board, self._feeder, self._dss = board, feeder, feeder.engine
        self._taps = {s.name.lower(): s for s in switchgear if isinstance(s, TapChanger)}
        self._moved: dict[Cue, int] = {}
        # As they were before any fault that is now in force.
        self._sources_pu: dict[str, float] = {}
        self._elements: dict[str, tuple[bool, list[bool]]] = {}
        self._stiff_pu: dict[int, float] = {}  # by site
        self.load_factor, self.by_hz = 1.0, 0.0
        self.islanded = np.zeros(len(feeder.sites), bool)
        board.require(self._check)

    def follow(self) -> None:
        """After a fault has begun or ended."""
        board = self._board
        changed = {cue.fault.kind for cue in (*board.begun, *board.ended)}
        self.load_factor = math.prod(cue.fault.factor for cue in board.of("load-step"))
        self.by_hz = sum(cue.fault.by_hz for cue in board.of("frequency"))
        if "stiff-grid" in changed:
            self._stiff_pu = {
                k: cue.fault.v_pu
                for k, site in enumerate(self._feeder.sites)
                for cue in board.of("stiff-grid", site.name)
            }
        if changed & {"source-step", "sag"}:
            self._set_sources()
        if "switch" in changed:
            self._set_switches()
        for cue in board.ended:
            if cue in self._moved:
                self._move(cue.fault, -self._moved.pop(cue))
        for cue in board.begun:
            if cue.fault.kind == "tap-move":
                self._moved[cue] = self._move(cue.fault, cue.fault.steps)

    def stiffened(self, v_pu: Array, available_pu: Array, p_pu: Array, q_pu: Array) -> Array:
        """The power flow's voltages, but for the sites that are on a stiff grid."""
        for k, free_pu in self._stiff_pu.items():
            if not self.islanded[k]:
                v_pu[k] = free_pu + _STIFF_PU * (p_pu[k] - available_pu[k] + q_pu[k])
        return v_pu

    def _set_sources(self) -> None:
        steps, sags = (list(self._board.of(kind)) for kind in ("source-step", "sag"))
        for source in self._dss.Vsources:
            v_pu = self._sources_pu.setdefault(source.Name(), source.PU())
            v_pu += sum(cue.fault.by_pu for cue in steps)
            source.PU(min((cue.fault.v_pu for cue in sags), default=max(v_pu, 0.05)))
        if not steps and not sags:
            self._sources_pu.clear()

    def _move(self, fault: Fault, steps: int) -> int:
        """Returns how far it got."""
        tap = self._taps[fault.name.lower()] if fault.name else next(iter(self._taps.values()))
        before = tap.position
        tap.move_to(min(max(before + steps, tap.lowest), tap.highest))
        return tap.position - before

    def _set_switches(self) -> None:
        for name, (enabled, opened) in self._elements.items():
            self._set_element(name, enabled, opened)
        self._elements.clear()
        element = self._dss.CktElement
        for cue in self._board.of("switch"):
            for names, opens in ((cue.fault.open, True), (cue.fault.close, False)):
                for name in map(str.lower, names):
                    self._dss.Circuit.SetActiveElement(name)
                    opened = [element.IsOpen(t + 1, 1) for t in range(element.NumTerminals())]
                    self._elements.setdefault(name, (element.Enabled(), opened))
                    self._set_element(name, not opens or element.Enabled(), [opens] * len(opened))
        self._feeder.rewire()
        supplied = read_tree(self._dss).parents
        self.islanded = np.array([site.terminal.bus not in supplied for site in self._feeder.sites])

    def _set_element(self, name: str, enabled: bool, opened: list[bool]) -> None:
        self._dss.Circuit.SetActiveElement(name)
        element = self._dss.CktElement
        element.Enabled(enabled)
        for terminal, is_open in enumerate(opened, 1):
            (element.Open if is_open else element.Close)(terminal, 0)

    def _check(self, cue: Cue) -> None:
        fault, taps = cue.fault, self._taps
        found = fault.name.lower() in taps if fault.name else len(taps) == 1
        if fault.kind == "tap-move" and not found:
            fix = f"Give name, one of: {', '.join(taps)}" if taps else "Use source-step"
            raise ValueError(f"tap-move finds no such RegControl in the model. {fix}")
        if names := [*fault.open, *fault.close]:
            known = {name.lower() for name in self._dss.Circuit.AllElementNames()}
            for name in (name for name in names if name.lower() not in known):
                raise ValueError(
                    f'the model has no element {name[:64]!r}. Write it like "line.sw5"'
                )
