"""The daemon's own controllers against the plant, on simulated time and with no sockets."""

import math
import random
from collections import defaultdict
from collections.abc import Sequence

from edge_controller.control.signals import (
    RELEASED,
    InverterSetPoint,
    OldInputs,
    Position,
    Rating,
    Reading,
    state_named,
)
from edge_controller.drivers.sunspec.writer import REFRESHES_IN_A_REVERT
from edge_controller.peers.messages import Envelope, Message, RoleMessage, parse
from edge_controller.peers.requests import RequestInbox
from edge_controller.peers.roles import RoleInbox
from edge_controller.site.build import controller_for
from edge_controller.site.file import SiteFile
from hil_rig.benches.peer_faults import delays_s, rogue_payloads
from hil_rig.planning.site_files import Document, Wiring, site_documents, switch_name
from sim_plant.faults.board import Cue, check_names
from sim_plant.ieee1547 import VAR_MAX_PU
from sim_plant.plant import Plant, State
from sim_plant.scenario import NOMINAL_V
from sunspec_maps.vendors import GENERIC

# With no sockets, each of these loses a cycle's reading and its writes.
_LOSSES = ("silence", "drop", "exception", "late", "garble")


def documents_for(plant: Plant, law: str) -> list[Document]:
    """Nothing connects to their URLs."""
    wiring = Wiring(urls=["tcp://unused"] * (len(plant.sites) + 1), broker="mqtt://unused")
    return list(site_documents(plant, law, wiring).values())


def check_gateway_names(plant: Plant, gateways: Sequence[str], peers: Sequence[str]) -> None:
    """A baseline has neither, and runs as if those faults were not there."""

    def check(cue: Cue) -> None:
        if names := {"gateway": gateways, "mqtt": peers}.get(cue.fault.part):
            check_names(cue, names)

    plant.faults.require(check)


class MemoryBench:
    """`read`, `write` and `deliver` are the wires. A subclass can make them faulty."""

    def __init__(self, plant: Plant, documents: Sequence[Document]) -> None:
        self.plant = plant
        self._sites = {site.name: site for site in map(SiteFile.model_validate, documents)}
        self.controllers = {name: controller_for(site) for name, site in self._sites.items()}
        places = {site.name: k for k, site in enumerate(plant.sites)}
        self._inverters = {n: [places[i.name] for i in s.inverter] for n, s in self._sites.items()}
        self._switchgear = {switch_name(switch): switch for switch in plant.switchgear}
        self._ratings = [_rating(site.kva) for site in plant.sites]
        self._groups: dict[tuple[str, type], dict[str, RequestInbox | RoleInbox]] = defaultdict(
            dict
        )
        for name in self._sites:
            self._subscribe(name)
        check_gateway_names(plant, [*self._sites], [*self._sites])
        self._delayed: list[tuple[float, RequestInbox | RoleInbox, Envelope]] = []
        self._down: set[str] = set()  # gateways that are dead or frozen
        self._in_flight: list[tuple[str, Envelope]] = []
        self._random = random.Random(plant.scenario.time.seed)
        self._steps = 0
        # Each inverter's vars and cap as last written, and when.
        self._written: list[list[tuple[float | None, float]]] = [[(None, 0.0)] * 2 for _ in places]
        self.writes = self.messages = 0

    def step(self, index: int) -> State:
        """The plant moves, and then the gateways answer, as on the live bench."""
        scenario = self.plant.scenario
        state = self.plant.step(index)
        if self.plant.faults.begun or self.plant.faults.ended:
            self._follow_faults()
        if self._steps % scenario.steps_per_cycle == 0:
            now_s = self._steps * scenario.step_s
            self._deliver_all(now_s)
            for name in self.controllers:
                if name not in self._down:
                    self._cycle(name, now_s)
        self._steps += 1
        return state

    def read(self, k: int, now_s: float) -> Reading | None:
        meters, ceiling_pu = self.plant.meters, self.plant.inverters.ceiling_pu[k]
        return Reading(
            taken_at_s=now_s,
            voltages_pu=(meters.voltage_v[k] / NOMINAL_V,),
            p_w=meters.p_w[k],
            q_var=meters.q_var[k],
            frequency_hz=meters.frequency_hz,
            energy_wh=meters.energy_wh[k],
            state=state_named(self.plant.status(k)),
            rating=self._ratings[k],
            ceiling_w=float(ceiling_pu * self._ratings[k].w_max) if ceiling_pu < 1 else None,
        )

    def write(self, k: int, set_point: InverterSetPoint, revert_s: float) -> None:
        inverters, va = self.plant.inverters, self._ratings[k].va_max
        q_var, cap_w = set_point.q_var, set_point.cap_w
        inverters.vars.write(k, None if q_var is None else q_var / va, revert_s)
        inverters.cap.write(k, None if cap_w is None else cap_w / va, revert_s)

    def deliver(self, group: str, message: Envelope, now_s: float) -> None:
        loss, members = self.plant.scenario.peers.loss, self._groups[group, type(message)]
        faults = self.plant.faults
        for name in [message.to] if isinstance(message, RoleMessage) else members:
            if loss and self._random.random() < loss:
                continue
            if not faults.active:
                members[name].hear(message, now_s)
            elif name not in self._down:
                for delay_s in delays_s(faults, message.site, name):
                    self._delayed.append((now_s + delay_s, members[name], message))

    def _deliver_all(self, now_s: float) -> None:
        """One cycle after they were sent."""
        sent, self._in_flight = self._in_flight, []
        for payload in rogue_payloads(self.plant.faults, self.plant.scenario.control.period_s):
            if request := parse(payload, Message):
                sent += [(group, request) for group, kind in self._groups if kind is Message]
        for group, message in sent:
            self.deliver(group, message, now_s)
        for due_s, inbox, message in self._delayed:
            if due_s <= now_s:
                inbox.hear(message, now_s)
        self._delayed = [entry for entry in self._delayed if entry[0] > now_s]

    def _subscribe(self, name: str) -> None:
        if peers := self._sites[name].group:
            for box in self.controllers[name].inboxes:
                self._groups[peers.group_of(box.subscription), box.kind][name] = box

    def _follow_faults(self) -> None:
        faults = self.plant.faults
        for cue in faults.begun:
            kind = cue.fault.kind
            for name in filter(cue.covers, self._sites):
                if kind == "broker-restart":
                    for inbox in self.controllers[name].inboxes:
                        inbox.disconnect()
                if kind == "gateway-restart" and name not in self._down:
                    for k in filter(self._gets_through, self._inverters[name]):
                        self.write(k, RELEASED, 0)
                if kind in ("gateway-kill", "gateway-restart"):
                    self.controllers[name] = controller_for(self._sites[name])
                    self._subscribe(name)
        kinds = ("gateway-kill", "gateway-restart", "gateway-freeze")
        self._down = {name for name in self._sites if any(faults.on(k, name) for k in kinds)}

    def _gets_through(self, k: int) -> bool:
        faults, name = self.plant.faults, self.plant.sites[k].name
        if not faults.active:
            return True
        lost = any(faults.strikes(f"modbus-{kind}", name) for kind in _LOSSES)
        if lost or faults.on("inverter-reboot", name) or faults.strikes("rtu-noise", name):
            return False
        scenario, delay = self.plant.scenario, faults.strikes("modbus-delay", name)
        cycles = math.ceil(delay.delay_s / scenario.control.period_s) if delay else 1
        return self._steps // scenario.steps_per_cycle % cycles == 0

    def _cycle(self, name: str, now_s: float) -> None:
        site, inverters = self._sites[name], self._inverters[name]
        switchgear = {table.name: self._switchgear[table.name] for table in site.switches}
        reached = [self._gets_through(k) for k in inverters]
        faults, jump_s = self.plant.faults, 0.0
        if faults.active:
            jump_s = sum(cue.fault.by_s for cue in faults.of("clock-jump", name))
        inputs = OldInputs(
            now_s=now_s,
            inverters=[
                self.read(k, now_s) if ok else None
                for k, ok in zip(inverters, reached, strict=True)
            ],
            load_meter=self._read_load(inverters[0], now_s) if site.load_meter else None,
            positions={
                name: Position(
                    step=switch.position, local=switch.local, voltage_pu=switch.voltage_pu
                )
                for name, switch in switchgear.items()
            },
            time_of_day_s=(self.plant.state.time_s + jump_s) % 86400,
        )
        decision = self.controllers[name].cycle(inputs)
        timer_s = site.control.timer_s
        for k, set_point, ok in zip(inverters, decision.set_points, reached, strict=True):
            if ok:
                self.write(k, set_point, timer_s)
                self._count_writes(k, set_point, now_s, timer_s)
        for key, switch in switchgear.items():
            if not switch.local:
                switch.target = decision.targets.get(key, switch.target)
                switch.set_remote(key in decision.targets)
        if site.peers:
            self.messages += len(decision.messages)
            self._in_flight += [(site.peers.group_of(m.topic), m) for m in decision.messages]

    def _count_writes(
        self, k: int, set_point: InverterSetPoint, now_s: float, revert_s: float
    ) -> None:
        """As the daemon's link makes them: a value and its enable, on a change or a refresh."""
        for function, value in enumerate((set_point.q_var, set_point.cap_w)):
            last, at_s = self._written[k][function]
            due = value is not None and now_s - at_s >= revert_s / REFRESHES_IN_A_REVERT
            if due or value != last:
                self._written[k][function] = value, now_s
                self.writes += 2

    def _read_load(self, k: int, now_s: float) -> Reading:
        load_va = 1000 * self.plant.feeder.drawn_kva(self.plant.sites[k].terminal)
        return Reading(taken_at_s=now_s, voltages_pu=(), p_w=load_va.real, q_var=load_va.imag)


def _rating(kva: float) -> Rating:
    va, var = 1000 * kva, 1000 * kva * VAR_MAX_PU
    return Rating(
        w_max=va,
        va_max=va,
        var_inject_max=var,
        var_absorb_max=var,
        lowest_cap_pu=GENERIC.lowest_cap_pu,
    )
