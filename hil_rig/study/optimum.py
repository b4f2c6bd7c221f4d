"""The plant under perfect control: at each step, the least waste that holds the limits.

The AC problem is solved by sequential quadratic programming. Each round takes its voltages from
the true power flow, so the answer is feasible there. `docs/study/compare.md` gives its limits.
"""

from dataclasses import dataclass

import numpy as np

from edge_controller.laws.coordinators.coordinator import MOST_ZONES
from edge_controller.laws.coordinators.dispatch import Array, Case, Dispatch
from hil_rig.planning.zones import along, find_zones, zone_moves
from sim_plant.grid.feeder import PowerFlowError
from sim_plant.grid.linear import Linear
from sim_plant.ieee1547 import var_capability_pu
from sim_plant.plant import Plant, State
from sim_plant.scenario import Scenario

_ROUNDS = 8
_SETTLED_PU = 1e-4  # of voltage, between one round and the next
# A linear model serves for this range of sun, and for this long, since the loads move too.
_SUN_RANGE_PU = 0.1
_MODEL_LASTS_S = 900.0


@dataclass(frozen=True, slots=True, kw_only=True)
class _Model:
    """About one solution. Columns are each zone's vars, and then its watts."""

    made_at_s: float
    volts_pu: Array  # a row for each site
    about: Array
    loss_slope_kw: Array
    loss_curvature_kw: Array
    dispatch: Dispatch


class IdealPlant(Plant):
    """Its controlled inverters know everything and answer at once."""

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self._steered = np.array([site.controlled for site in self.sites])
        self._all_steered, self._steered_kva = bool(self._steered.all()), self.kva * self._steered
        self._linear = Linear(self.feeder, self.state.p_kw.astype(complex))
        steered, per_kvar = np.flatnonzero(self._steered), self._linear.voltage().imag
        alike = find_zones(per_kvar[np.ix_(steered, steered)], MOST_ZONES)
        self.zones = [steered[zone].tolist() for zone in alike]
        self._moves = zone_moves(self.zones, self.kva)
        self._zone_kva = np.array([self.kva[zone].sum() for zone in self.zones])
        self._zone_of = _nearest_zones(per_kvar, self.zones)
        self._cut = np.repeat([1.0, -1.0], len(self.zones))  # from watts to a cut
        self._q_pu, self._cut_pu = np.zeros((2, len(self.zones)))
        tapped = any(switch.kind == "tap_changer" for switch in self.switchgear)
        self._regulated = tapped and self.feeder.controls_on
        self._models: dict[int, _Model] = {}
        self._free_pu = np.zeros((2, len(self.sites)))

    def step(self, index: int) -> State:
        before = [switch.position for switch in self.switchgear]
        state = super().step(index)
        if before != [switch.position for switch in self.switchgear]:
            available_pu = state.available_kw / self.kva
            self._solve(state.time_s, available_pu, *self._best(available_pu), controls=False)
        return self.state

    def _power_pu(self, available_pu: Array) -> tuple[Array, Array]:
        if not self._all_steered or self.scenario.inverter.trips:  # a trip counts in the figures
            self._free_pu[:] = super()._power_pu(available_pu)
        return self._best(available_pu)

    def _best(self, available_pu: Array) -> tuple[Array, Array]:
        if not self.zones:
            return self._free_pu[0], self._free_pu[1]
        sun_pu, room_pu = self._mean(available_pu), self._mean(var_capability_pu(available_pu))
        key = round(float(sun_pu @ self._zone_kva / self._zone_kva.sum()) / _SUN_RANGE_PU)
        model, last_pu = self._models.get(key), np.zeros(len(self.sites))
        renew = model is None or self.state.time_s - model.made_at_s > _MODEL_LASTS_S
        for _ in range(_ROUNDS):
            p_pu, q_pu, v_pu = self._try(available_pu, sun_pu)
            if np.abs(v_pu - last_pu).max() < _SETTLED_PU:
                return p_pu, q_pu
            now, last_pu = np.concatenate((self._mean(q_pu), self._mean(p_pu))), v_pu
            if renew or model is None:
                model = self._models[key] = self._linearise(p_pu + 1j * q_pu, now, v_pu)
            if found := model.dispatch.solve(self._case(model, now, v_pu, sun_pu, room_pu)):
                self._q_pu, self._cut_pu = found
        return self._at_sites(available_pu, sun_pu)

    def _try(self, available_pu: Array, sun_pu: Array) -> tuple[Array, Array, Array]:
        """The present answer on the true power flow. More is cut where that has no solution."""
        for tries_left in range(_ROUNDS, -1, -1):
            p_pu, q_pu = self._at_sites(available_pu, sun_pu)
            try:
                v_pu, _ = self.feeder.solve(p_pu * self.kva, q_pu * self.kva, controls=False)
                break
            except PowerFlowError:
                if not tries_left:
                    raise
                self._q_pu, self._cut_pu = self._q_pu / 2, (self._cut_pu + sun_pu) / 2
        return p_pu, q_pu, v_pu

    def _at_sites(self, available_pu: Array, sun_pu: Array) -> tuple[Array, Array]:
        kept = (1 - self._cut_pu / np.maximum(sun_pu, 1e-9)).clip(0, 1)
        p_pu = available_pu * kept[self._zone_of] * ~self.inverters.stopped
        room_pu = var_capability_pu(p_pu)
        q_pu = self._q_pu[self._zone_of].clip(-room_pu, room_pu)
        p_pu = np.minimum(p_pu, np.sqrt(1 - q_pu**2))
        if not self._all_steered:
            p_pu, q_pu = np.where(self._steered, (p_pu, q_pu), self._free_pu)
        return p_pu, q_pu

    def _mean(self, values_pu: Array) -> Array:
        means: Array = np.bincount(self._zone_of, values_pu * self._steered_kva) / self._zone_kva
        return means

    def _linearise(self, power_pu: np.ndarray, about: Array, v_pu: Array) -> _Model:
        self._linear.move(power_pu * self.kva)
        volts_pu = along(self._linear.voltage(), self._moves)
        curvature_kw = self._linear.loss_curvature(self._moves)
        highest = [max(zone, key=lambda k: v_pu[k]) for zone in self.zones]
        flipped = volts_pu[highest] * self._cut, curvature_kw * np.outer(self._cut, self._cut)
        return _Model(
            made_at_s=self.state.time_s,
            volts_pu=volts_pu[highest],
            about=about,
            loss_slope_kw=along(self._linear.loss(), self._moves),
            loss_curvature_kw=curvature_kw,
            dispatch=Dispatch(self._zone_kva, *flipped, fairness=0.0, wear=0.0),
        )

    def _case(self, model: _Model, now: Array, v_pu: Array, sun_pu: Array, room_pu: Array) -> Case:
        limits, uncut = self.scenario.control, np.concatenate((0 * sun_pu, sun_pu))
        high_pu, low_pu = np.zeros(len(sun_pu)), np.full(len(sun_pu), np.inf)
        np.maximum.at(high_pu, self._zone_of, v_pu)
        np.minimum.at(low_pu, self._zone_of, v_pu)
        rise_pu = model.volts_pu @ (uncut - now)
        slope_kw = model.loss_slope_kw + model.loss_curvature_kw @ (uncut - model.about)
        return Case(
            over_pu=high_pu + rise_pu - limits.v_max_pu,
            under_pu=limits.v_min_pu - low_pu - rise_pu,
            loss_slope_kw=slope_kw * self._cut,
            sun_pu=sun_pu,
            room_pu=room_pu,
            live_pu=np.ones(len(sun_pu)),
            regulated=self._regulated,
        )


def _nearest_zones(per_kvar: Array, zones: list[list[int]]) -> np.ndarray:
    """For each site: its own zone, or the one whose voltage moves most like its own."""
    found = np.zeros(len(per_kvar), int)
    if zones:
        rows = np.array([per_kvar[zone].mean(axis=0) for zone in zones])
        found = np.argmin((rows**2).sum(axis=1) - 2 * per_kvar @ rows.T, axis=1)
    for number, zone in enumerate(zones):
        found[zone] = number
    return found
