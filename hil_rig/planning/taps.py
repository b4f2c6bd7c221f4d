"""What each tap and capacitor step does to every customer, from power flows of the model."""

import numpy as np

from edge_controller.laws.coordinators.tap_plan import DevicePlan, TapPlan
from hil_rig.planning.network import Array
from hil_rig.planning.regulators import Regulators
from hil_rig.planning.switchgear import switch_name
from sim_plant.grid.feeder import Feeder
from sim_plant.grid.switchgear import Switch, find_switchgear
from sim_plant.ieee1547 import VAR_MAX_PU

_NUDGE = 0.1  # of the sun, the vars and the load
_DOUBT = 1.25  # the drop to a customer may be this many times the model's
_BEHIND = 0.3  # of a step: a customer that moves by more is behind that regulator


class TapModel:
    """Its rows are the model's terminals, with the sites first."""

    def __init__(self, model: Feeder, regulators: Regulators, p_kw: Array) -> None:
        """The model's controls are off, and it is left as it was found."""
        self._model, self._regulators, self._p_kw = model, regulators, p_kw
        self._kva = np.array([site.kva for site in model.sites])
        self._steered = self._kva * [site.controlled for site in model.sites]
        self._switches = find_switchgear(model)
        dark, base = self._solve(0 * p_kw), self._solve(p_kw)
        # The sun's is the slope from darkness, since clouds cover that whole way.
        sun_pu = float(p_kw.sum() / self._kva.sum()) or _NUDGE
        columns = [
            (self._solve(sun_pu * self._kva) - dark) / sun_pu,
            (base - self._solve(p_kw, -_NUDGE * VAR_MAX_PU * self._steered)) / _NUDGE,
            *(self._per_step(switch, base) for switch in self._switches),
        ]
        solution = model.engine.Solution
        self._load = float(solution.LoadMult())
        solution.LoadMult(self._load + _NUDGE)
        per_load = (self._solve(0 * p_kw) - dark) / _NUDGE
        solution.LoadMult(self._load)
        self._solve(p_kw)
        count = len(model.terminals)
        self._effects, self._senses = np.split(np.transpose(columns), [count])
        self._dark_pu, self._per_load = dark[:count], per_load[:count]
        behind = [
            self._effects[:, 2 + k] / getattr(switch, "step_pu", np.inf) > _BEHIND
            for k, switch in enumerate(self._switches)
        ]
        self.territories = np.unique(np.transpose(behind), axis=0, return_inverse=True)[1].ravel()

    def plan(self, zones: list[int], swings_kw: Array, peak_load: float) -> TapPlan:
        """`zones` has a site for each. `swings_kw` has a row for each live regulator."""
        probes, near, below_pu, above_pu = self._probes(zones, peak_load)
        effects, live = self._effects[[*zones, *probes]].round(6), self._regulators.names
        devices = {}
        for k, switch in enumerate(self._switches):
            is_live = switch.kind == "tap_changer" and switch.name in live
            row = live.index(switch.name) if is_live else None
            devices[switch_name(switch)] = DevicePlan(
                position=switch.position,
                per_step=effects[:, 2 + k].tolist(),
                capacitor=switch.kind == "capacitor",
                senses=None if row is None else self._senses[row].round(5).tolist(),
                swing_kw=None if row is None else swings_kw[row].round(5).tolist(),
            )
        return TapPlan(
            territories=self.territories[[*zones, *probes]].tolist(),
            per_sun=effects[:, 0].tolist(),
            per_vars=effects[:, 1].tolist(),
            probe_zones=near,
            probe_below_pu=below_pu,
            probe_above_pu=above_pu,
            devices=devices,
        )

    def _probes(
        self, zones: list[int], peak_load: float
    ) -> tuple[list[int], list[int], list[float], list[float]]:
        """Of the customers with no gateway, the lowest and the highest beside each zone."""
        sites = self._model.sites
        watched = {site.terminal for site in sites if site.controlled}
        # What moves alike is near: behind the same regulators, and as far down the line.
        traits = np.c_[self._effects[:, 1:], self._per_load]
        # The coordinator cannot see the load, so it allows for any, from none to the peak.
        loads = np.array([0.0, max(peak_load, self._load)]) - self._load
        dark_pu = self._dark_pu[:, None] + self._per_load[:, None] * loads
        beside: dict[tuple[int, int], list[int]] = {}
        for k, terminal in enumerate(self._model.terminals):
            if terminal not in watched:
                elsewhere = self.territories[zones] != self.territories[k]
                zone = int((np.abs(traits[zones] - traits[k]).sum(axis=1) + elsewhere).argmin())
                beside.setdefault((zone, self.territories[k]), []).append(k)
        probes, near, below_pu, above_pu = [], [], [], []
        for (zone, _), members in beside.items():
            apart_pu = dark_pu[members] - dark_pu[zones[zone]]
            apart_pu[:, 1] = apart_pu[:, 0] + _DOUBT * (apart_pu[:, 1] - apart_pu[:, 0])
            sunny_pu = apart_pu[:, 0] + self._effects[members, 0]
            for row in sorted({int(apart_pu.min(axis=1).argmin()), int(sunny_pu.argmax())}):
                probes.append(members[row])
                near.append(zone)
                below_pu.append(round(-float(apart_pu[row].min()), 5))
                above_pu.append(round(float(apart_pu[row, 0]), 5))
        return probes, near, below_pu, above_pu

    def _solve(self, p_kw: Array, q_kvar: Array | None = None) -> Array:
        """Every terminal's voltage, and then what each live regulator senses."""
        v_pu, _ = self._model.solve(p_kw, 0 * p_kw if q_kvar is None else q_kvar, controls=False)
        return np.concatenate([v_pu, self._model.others_pu, self._regulators.readings(self._model)])

    def _per_step(self, switch: Switch, base: Array) -> Array:
        position = switch.position
        step = 1 if position < switch.highest else -1
        switch.move_to(position + step)
        moved = self._solve(self._p_kw)
        switch.move_to(position)
        return (moved - base) * step
