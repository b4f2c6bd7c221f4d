"""The daemon's own controller against the plant, on simulated time and with no sockets."""

import random
from collections import defaultdict
from collections.abc import Mapping

from edge_controller.core.controller import Controller
from edge_controller.core.messages import Message
from edge_controller.core.peers import Peers
from edge_controller.core.signals import Rating, Reading, SetPoint, state_named
from edge_controller.site import SiteFile
from hil_rig.wiring import BASELINES, site_document
from sim_plant.ieee1547 import VAR_MAX_PU
from sim_plant.plant import Plant, State
from sim_plant.scenario import NOMINAL_V


def sites_for(plant: Plant, law: str) -> dict[int, SiteFile]:
    """The site file of each inverter's gateway. Nothing connects to its URLs."""
    return {
        k: SiteFile.model_validate(
            site_document(plant.scenario, site, law, "tcp://unused", "mqtt://unused", "feeder")
        )
        for k, site in enumerate(plant.sites)
        if law not in BASELINES
    }


class MemoryBench:
    """`read`, `write` and `deliver` are the wires. A subclass can make them faulty."""

    def __init__(self, plant: Plant, sites: Mapping[int, SiteFile]) -> None:
        self.plant = plant
        self.controllers = {k: Controller(site) for k, site in sites.items()}
        self._sites = sites
        self._ratings = [_rating(site.kva) for site in plant.sites]
        self._groups: dict[str, list[Peers]] = defaultdict(list)
        for k, controller in self.controllers.items():
            if (peers := sites[k].group) and controller.peers:
                self._groups[peers.group].append(controller.peers)
        self._in_flight: list[tuple[str, Message]] = []
        self._random = random.Random(plant.scenario.time.seed)
        self._steps = 0

    def step(self, index: int) -> State:
        """The plant moves, and then the gateways answer, as on the live bench."""
        scenario = self.plant.scenario
        state = self.plant.step(index)
        if self._steps % scenario.steps_per_cycle == 0:
            self._cycle(self._steps * scenario.step_s)
        self._steps += 1
        return state

    def read(self, k: int, now_s: float) -> Reading | None:
        meters = self.plant.meters
        return Reading(
            taken_at_s=now_s,
            voltages_pu=(meters.voltage_v[k] / NOMINAL_V,),
            p_w=meters.p_w[k],
            q_var=meters.q_var[k],
            frequency_hz=meters.frequency_hz,
            energy_wh=meters.energy_wh[k],
            state=state_named(self.plant.status(k)),
            rating=self._ratings[k],
        )

    def write(self, k: int, set_point: SetPoint) -> None:
        inverters, va = self.plant.inverters, self._ratings[k].va_max
        q_var, cap_w = set_point.q_var, set_point.cap_w
        revert_s = self._sites[k].control.timer_s
        inverters.vars.write(k, None if q_var is None else q_var / va, revert_s)
        inverters.cap.write(k, None if cap_w is None else cap_w / va, revert_s)

    def deliver(self, group: str, message: Message, now_s: float) -> None:
        loss = self.plant.scenario.peers.loss
        for peers in self._groups[group]:
            if not loss or self._random.random() >= loss:
                peers.hear(message, now_s)

    def _cycle(self, now_s: float) -> None:
        sent, self._in_flight = self._in_flight, []
        for group, message in sent:  # one cycle late
            self.deliver(group, message, now_s)
        for k, controller in self.controllers.items():
            decision = controller.cycle(now_s, [self.read(k, now_s)])
            self.write(k, decision.set_points[0])
            if decision.message and (peers := self._sites[k].peers):
                self._in_flight.append((peers.group, decision.message))


def _rating(kva: float) -> Rating:
    va = 1000 * kva
    return Rating(
        w_max=va, va_max=va, var_inject_max=VAR_MAX_PU * va, var_absorb_max=VAR_MAX_PU * va
    )
