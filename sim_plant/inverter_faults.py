"""What the faults in force do to the inverters, and to what they report."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sim_plant.faults.board import Board
from sim_plant.ieee1547 import Array
from sim_plant.inverters import Inverters
from sim_plant.readings import Meters, kept_where, metered


class InverterFaults:
    def __init__(self, board: Board, inverters: Inverters, names: Sequence[str]) -> None:
        self._board, self._inverters, self._names = board, inverters, names
        self.has_registers = False  # then another master writes there, and is no ceiling
        self.sun_factor = np.ones(len(names))
        self.stopped = np.zeros(len(names), bool)

    def follow(self) -> None:
        """After a fault has begun or ended."""
        board, inverters = self._board, self._inverters
        rebooting = self._struck("inverter-reboot")
        self.stopped = rebooting | self._struck("inverter-trip")
        inverters.var_sign = np.where(self._struck("wrong-sign"), -1.0, 1.0)
        for setting in (inverters.vars, inverters.cap):
            setting.deaf = rebooting | self._struck("ignored-writes")
            setting.timer_runs = ~self._struck("dead-timer")
            setting.clear(rebooting)
        if not self.has_registers:
            inverters.ceiling_pu = self._lowest_cap_pu("other-master", np.nan)
        inverters.export_cap_pu = self._lowest_cap_pu("export-cap", 1.0)
        inverters.standby.by_fault(self._lowest_cap_pu("standby", 0.0))
        self.sun_factor = 1.0 - self._struck("inverter-sleep")
        for cue in board.of("cloud"):
            self.sun_factor[[cue.covers(name) for name in self._names]] *= cue.fault.factor

    def reported(self, meters: Meters, before: Meters | None, nominal_v: Array) -> Meters:
        """`before` is what was reported a step ago."""
        if not any(cue.fault.part in ("reading", "inverter") for cue in self._board.active):
            return meters
        v_pu = np.array(meters.voltage_pu)
        for cue in self._board.of("biased-reading"):
            v_pu[[cue.covers(name) for name in self._names]] += cue.fault.by_pu
        v_pu[self._struck("zero-reading")] = 0.0
        # It counts vars by its own mistaken sign, so only the voltage can give that away.
        q_var = self._inverters.var_sign * meters.q_var
        voltage_pu, voltage_v = metered(v_pu, nominal_v)
        meters = replace(meters, voltage_pu=voltage_pu, voltage_v=voltage_v, q_var=q_var.tolist())
        return kept_where(self._struck("frozen-reading"), before or meters, meters)

    def _lowest_cap_pu(self, kind: str, otherwise: float) -> np.ndarray:
        board = self._board
        caps_pu = ([cue.fault.cap_pu for cue in board.of(kind, name)] for name in self._names)
        return np.array([min(found_pu, default=otherwise) for found_pu in caps_pu])

    def _struck(self, kind: str) -> np.ndarray:
        struck = np.zeros(len(self._names), bool)
        for cue in self._board.of(kind):
            struck |= [cue.covers(name) for name in self._names]
        return struck
