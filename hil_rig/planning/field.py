"""Plans for `local`, `neighbour` and `coordinated`, from how the model answers to each inverter."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from scipy.optimize import lsq_linear

from edge_controller.control.gains import loop_gain_for
from edge_controller.laws.coordinated import MemberPlan
from edge_controller.laws.coordinators.coordinator import MOST_ZONES, CoordinatorPlan
from edge_controller.laws.field_plan import FieldPlan
from hil_rig.planning.feeder_model import Part, Parts
from hil_rig.planning.network import Array
from hil_rig.planning.regulators import read_regulators
from hil_rig.planning.response import slowest_response_s
from hil_rig.planning.switchgear import switch_name
from hil_rig.planning.taps import TapModel
from hil_rig.planning.zones import along, find_zones, zone_moves
from sim_plant.grid.feeder import Feeder, PowerFlowError
from sim_plant.grid.linear import Linear
from sim_plant.grid.switchgear import Switch
from sim_plant.ieee1547 import VAR_MAX_PU
from sim_plant.plant import Plant
from sim_plant.weather import common_load

# Prices in kW for each kVA of inverters.
_TAP_PRICE = 0.004  # of half a band's swing at a regulator, squared
_VAR_PRICE = 0.1  # of vars in per unit, squared
_FUTILE_PU = 0.015  # a site that its whole group moves by less has its voltage set elsewhere
_SLACK_PU = 0.013  # a regulator's half band and one tap
_ALIKE = 0.03  # helpers that differ by less count as equal


class FieldPlanner:
    def __init__(self, plant: Plant, model: Feeder) -> None:
        self._scenario, self._model, self._sites = plant.scenario, model, model.sites
        self._slow = np.array([vendor.flash for vendor in plant.vendors], bool)
        self._response_s = slowest_response_s(plant, model)
        self._kva = np.array([site.kva for site in model.sites])
        self._steered = [k for k, site in enumerate(model.sites) if site.controlled]
        self._dark_pu = model.solve(0 * self._kva, 0 * self._kva)[0]
        self._sun_pu, self._v_pu = _sunny(model, self._kva)
        self._linear = Linear(model, self._sun_pu * self._kva + 0j)
        self._volts_pu = self._linear.voltage()
        self._regulators = read_regulators(model, self._linear, self._sun_pu * self._kva)
        self._held_pu = self._regulators.held(self._volts_pu)
        self._groups: dict[str, list[int]] = {}
        for k in self._steered:
            self._groups.setdefault(f"phase-{model.sites[k].terminal.phase}", []).append(k)

    def plan(self, law: str, switchgear: Sequence[Switch] = ()) -> Parts:
        names = [site.name for site in self._sites]
        coordinator = "coordinator"
        while coordinator in names:
            coordinator += "_"
        parts = {}
        steadying = self._steadying()
        for label, group in self._groups.items():
            volts_pu, kva = self._volts_pu[np.ix_(group, group)], self._kva[group]
            per_share, watts_pu = volts_pu.imag * kva * VAR_MAX_PU, volts_pu.real @ kva
            held_pu = self._held_pu[np.ix_(group, group)]
            sway_pu = np.maximum(held_pu.imag * VAR_MAX_PU @ kva, held_pu.real @ kva)
            weights = _weights(held_pu.imag, per_share).round(2)
            if (slow := self._slow[group]).any():  # the fast must not wait for those to help first
                weights[:, ~slow] = _weights(held_pu.imag, per_share * ~slow).round(2)[:, ~slow]
            for row, k in enumerate(group):
                askers = zip(group, weights[:, row].tolist(), strict=True)
                plan = FieldPlan(
                    var_authority_pu=_authority(per_share[row].sum()),
                    watt_authority_pu=_authority(watts_pu[row]),
                    vars_per_watt=steadying.get(k),
                    slack_pu=self._slack_pu(k) if sway_pu[row] < _FUTILE_PU else 0.0,
                    weights=None if law == "local" else {names[j]: w for j, w in askers if j != k},
                )
                if law == "coordinated":
                    plan = MemberPlan(coordinator=coordinator, **dict(plan))
                parts[k] = Part(plan, inverters=[k], group="" if law == "local" else label)
        found = {names[k]: parts[k] for k in self._steered}
        if law == "coordinated" and found:
            # Nothing would put back a device that has no control of its own, so that takes asking.
            asked = self._scenario.plan.switchgear is not None
            driven = [switch_name(switch) for switch in switchgear if switch.automatic or asked]
            found[coordinator] = Part(self._coordinator(bool(driven)), "coordinator", driven)
        return found

    def _slack_pu(self, k: int) -> float:
        """Only a site that is near a limit with no solar at all needs any."""
        limits, dark_pu = self._scenario.control, float(self._dark_pu[k])
        room_pu = min(limits.v_max_pu - dark_pu, dark_pu - limits.v_min_pu) - limits.margin_pu
        # A stiff source has no band to wander in.
        wander_pu = _SLACK_PU if len(self._regulators.sensed) else limits.margin_pu
        return round(min(max(wander_pu - room_pu, 0.0), _SLACK_PU), 4)

    def _steadying(self) -> dict[int, float]:
        """The share of its vars at rated watts with which each site hides clouds from the taps."""
        sensed, steered = self._regulators.sensed, self._steered
        if not len(sensed):
            return {}
        kva = self._kva[steered]
        price = np.sqrt(_TAP_PRICE * kva.sum())
        rows = np.vstack(
            [price * sensed[:, steered].imag * kva, np.diag(np.sqrt(_VAR_PRICE * kva))]
        )
        swings = np.r_[price * sensed.real @ self._kva, np.zeros(len(kva))]
        vars_pu = lsq_linear(rows, swings, (0, VAR_MAX_PU), tol=1e-6).x
        return dict(zip(steered, (vars_pu / VAR_MAX_PU).round(2).tolist(), strict=True))

    def _coordinator(self, drives: bool) -> CoordinatorPlan:
        steered, scenario, p_kw = self._steered, self._scenario, self._sun_pu * self._kva
        taps = TapModel(self._model, self._regulators, p_kw) if drives else None
        per_kvar = self._volts_pu[np.ix_(steered, steered)].imag
        alike = find_zones(per_kvar, MOST_ZONES, taps.territories[steered] if taps else None)
        zones = [[steered[k] for k in zone] for zone in alike]
        moves = zone_moves(zones, self._kva)
        highest = [max(zone, key=lambda k: self._v_pu[k]) for zone in zones]
        curvature_kw = self._linear.loss_curvature(moves)
        about = np.r_[np.zeros(len(zones)), np.full(len(zones), self._sun_pu)]
        slope_kw = along(self._linear.loss(), moves) - curvature_kw @ about
        price_kw = 2 * _TAP_PRICE * self._kva[steered].sum()
        swings_kw = np.sqrt(price_kw) * along(self._regulators.sensed, moves)
        if not taps:  # or the coordinator adds those of the regulators that it does not hold
            curvature_kw += swings_kw.T @ swings_kw
        peak_load = max(1.0, self._model.load_scale * max(common_load(scenario).values_pu))
        period_s = scenario.control.period_s
        delay_cycles = 1 / loop_gain_for(period_s, self._response_s)
        return CoordinatorPlan(
            zones=[[self._sites[k].name for k in zone] for zone in zones],
            kva=[float(self._kva[zone].sum()) for zone in zones],
            volts_pu=along(self._volts_pu[highest], moves).round(7).tolist(),
            loss_slope_kw=slope_kw.tolist(),
            loss_curvature_kw=[[float(f"{v:.7g}") for v in row] for row in curvature_kw],
            interval_s=scenario.plan.interval_s or period_s * max(round(delay_cycles), 1),
            regulated=bool(len(swings_kw)),
            taps=taps.plan(highest, swings_kw, peak_load) if taps else None,
        )


def _sunny(model: Feeder, kva: Array) -> tuple[float, Array]:
    """Solve the model under the strongest of a few suns that it can carry."""
    for sun_pu in (0.7, 0.3):
        with suppress(PowerFlowError):
            return sun_pu, model.solve(sun_pu * kva, 0 * kva)[0]
    return 0.0, model.solve(0 * kva, 0 * kva)[0]


def _authority(volts_pu: float) -> float:
    return round(min(max(float(volts_pu), 0.001), 2.0), 4)


def _weights(per_kvar: Array, per_share: Array) -> Array:
    """For each asker (rows) and helper: 1, less the share of the help that better helpers give."""
    weights = np.ones_like(per_kvar)
    for row, (effects, helps) in enumerate(zip(per_kvar, np.maximum(per_share, 0), strict=True)):
        order = np.argsort(-effects)
        before = np.r_[0, np.cumsum(helps[order])] / max(helps.sum(), 1e-12)
        better = np.searchsorted(-effects[order], -effects - _ALIKE * np.abs(effects))
        weights[row] -= before[better]
    return weights.clip(0, 1)
