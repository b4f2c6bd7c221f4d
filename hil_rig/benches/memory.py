"""The daemon's own cycle against the plant, on simulated time and with no sockets."""

import random
from collections import defaultdict
from collections.abc import Sequence
from datetime import date
from functools import partial
from operator import attrgetter

from edge_controller.control.decision import Decision
from edge_controller.control.image import ProcessImage
from edge_controller.control.ports import Devices
from edge_controller.limits.stop import Stops
from edge_controller.peers.inbox import Box
from edge_controller.peers.messages import Envelope, Message, RoleMessage, parse
from edge_controller.site.build import Loaded, load
from edge_controller.site.file import SiteFile
from edge_controller.site.running import RunningSite
from hil_rig.benches.baselines import needs_gateways
from hil_rig.benches.memory_devices import (
    MemoryFlashInverter,
    MemoryGridDevice,
    MemoryInverter,
    MemoryLoadMeter,
)
from hil_rig.benches.peer_faults import delays_s, rogue_payloads
from hil_rig.planning.site_files import Document, Wiring, site_documents
from hil_rig.planning.switchgear import switch_name
from sim_plant.faults.board import Cue, check_names
from sim_plant.plant import Plant, State

_TODAY = date(2000, 1, 1)  # no planned site takes turns with shadow


def documents_for(plant: Plant, law: str) -> list[Document]:
    """Nothing connects to their URLs."""
    if not needs_gateways(law):
        return []
    wiring = Wiring(urls=["tcp://unused"] * (len(plant.sites) + 1), broker="mqtt://unused")
    return list(site_documents(plant, law, wiring).values())


def check_gateway_names(plant: Plant, gateways: Sequence[str], peers: Sequence[str]) -> None:
    """A baseline has neither, and runs as if those faults were not there."""

    def check(cue: Cue) -> None:
        if names := {"gateway": gateways, "mqtt": peers}.get(cue.fault.part):
            check_names(cue, names)

    plant.faults.require(check)


class MemoryBench:
    """It supplies the clock, the devices and the broker."""

    def __init__(self, plant: Plant, documents: Sequence[Document]) -> None:
        self.plant, self.now_s = plant, 0.0
        self.inverters: dict[int, MemoryInverter] = {}  # by their place in the plant
        self.gateways: dict[str, RunningSite] = {}
        self._places = {site.name: k for k, site in enumerate(plant.sites)}
        self._groups: dict[tuple[str, type], dict[str, Box]] = defaultdict(dict)
        self._subscribed: dict[str, object] = {}
        for file in map(SiteFile.model_validate, documents):
            self._start(load(file), self._devices(file), Stops({}))
        check_gateway_names(plant, [*self.gateways], [*self.gateways])
        self._delayed: list[tuple[float, Box, Envelope]] = []
        self._down: set[str] = set()  # gateways that are dead or frozen
        self._in_flight: list[tuple[str, Envelope]] = []
        self._random = random.Random(plant.scenario.time.seed)
        self._steps = self.messages = 0
        self._earlier_failures: list[str] = []

    @property
    def writes(self) -> int:
        return sum(map(attrgetter("writes"), self.inverters.values()))

    @property
    def steered(self) -> int:
        return len(self.inverters)

    def fallen_back(self) -> list[int]:
        return [
            self._places[table.name]
            for name, gateway in self.gateways.items()
            if gateway.site.laws.active != gateway.loaded.file.control.law or name in self._down
            for table in gateway.loaded.file.inverter
        ]

    def law_failures(self) -> list[str]:
        """A line for each site whose law has failed."""
        return self._earlier_failures + [line for n in self.gateways for line in self._failures(n)]

    def step(self, index: int) -> State:
        """The plant moves, and then the gateways answer, as on the live bench."""
        scenario, faults = self.plant.scenario, self.plant.faults
        state = self.plant.step(index)
        self.now_s = self._steps * scenario.step_s
        if faults.begun or faults.ended:
            self._follow_faults()
        if self._steps % scenario.steps_per_cycle == 0:
            self._deliver_all(self.now_s)
            for name, gateway in self.gateways.items():
                if name not in self._down:
                    time_s = state.time_s
                    if faults.active:
                        time_s += sum(cue.fault.by_s for cue in faults.of("clock-jump", name))
                    gateway.cycle(self.now_s, time_s % 86400, _TODAY)
        self._steps += 1
        return state

    def reload(self, document: Document) -> None:
        """For the same devices."""
        loaded = load(SiteFile.model_validate(document))
        gateway = self.gateways[loaded.file.name]
        for table, inverter in zip(
            loaded.file.inverter, gateway.site.devices.inverters, strict=True
        ):
            if isinstance(inverter, MemoryFlashInverter):
                inverter.configure(table)
        gateway.reload(loaded, gateway.site.devices, self.now_s, _TODAY)

    def deliver(self, group: str, message: Envelope, now_s: float) -> None:
        loss, members = self.plant.scenario.peers.loss, self._groups[group, type(message)]
        faults = self.plant.faults
        if not (loss or faults.active or isinstance(message, RoleMessage)):
            for box in members.values():
                box.hear(message, now_s)
            return
        for name in [message.to] if isinstance(message, RoleMessage) else members:
            if loss and self._random.random() < loss:
                continue
            if not faults.active:
                members[name].hear(message, now_s)
            elif name not in self._down:
                for delay_s in delays_s(faults, message.site, name):
                    self._delayed.append((now_s + delay_s, members[name], message))

    def publish(self, name: str, image: ProcessImage, decision: Decision) -> None:
        gateway = self.gateways[name]
        if self._subscribed[name] is not gateway.inbox:
            self._subscribe(name)
        messages = gateway.inbox.messages(decision, image.now_s)
        if messages and (peers := gateway.loaded.file.peers):
            self.messages += len(messages)
            self._in_flight += [(peers.group_of(m.topic), m) for m in messages]

    def _devices(self, file: SiteFile) -> Devices:
        plant, clock = self.plant, lambda: self.now_s
        places = [self._places[table.name] for table in file.inverter]
        for k, table in zip(places, file.inverter, strict=True):
            self.inverters[k] = (
                MemoryFlashInverter(plant, k, table, clock)
                if plant.vendors[k].flash
                else MemoryInverter(plant, k, file.control.timer_s, clock)
            )
        switchgear = {switch_name(switch): switch for switch in plant.switchgear}
        return Devices(
            inverters=[self.inverters[k] for k in places],
            load_meter=MemoryLoadMeter(plant, places[0], clock) if file.load_meter else None,
            grid={table.name: MemoryGridDevice(switchgear[table.name]) for table in file.switches},
        )

    def _start(self, loaded: Loaded, devices: Devices, stops: Stops) -> None:
        name = loaded.file.name
        self.gateways[name] = RunningSite(
            loaded, devices, stops, _TODAY, partial(self.publish, name)
        )
        self._subscribe(name)

    def _subscribe(self, name: str) -> None:
        gateway = self.gateways[name]
        self._subscribed[name] = gateway.inbox
        if peers := gateway.loaded.file.group:
            for box in gateway.inbox.boxes:
                self._groups[peers.group_of(box.subscription), box.kind][name] = box

    def _failures(self, name: str) -> list[str]:
        alarms = self.gateways[name].site.laws.alarms()
        return [f"{name}: {a.text} [{a.code}]" for a in alarms if a.code == "law-failed"]

    def _deliver_all(self, now_s: float) -> None:
        """One cycle after they were sent."""
        sent, self._in_flight = self._in_flight, []
        for payload in rogue_payloads(self.plant.faults, self.plant.scenario.control.period_s):
            if request := parse(payload, Message):
                sent += [(group, request) for group, kind in self._groups if kind is Message]
        for group, message in sent:
            self.deliver(group, message, now_s)
        for due_s, box, message in self._delayed:
            if due_s <= now_s:
                box.hear(message, now_s)
        self._delayed = [entry for entry in self._delayed if entry[0] > now_s]

    def _follow_faults(self) -> None:
        faults = self.plant.faults
        for cue in faults.begun:
            kind = cue.fault.kind
            for name in filter(cue.covers, list(self.gateways)):
                gateway = self.gateways[name]
                for box in gateway.inbox.boxes if kind == "broker-restart" else ():
                    box.disconnect()
                if kind == "gateway-restart" and name not in self._down:
                    for table in gateway.loaded.file.inverter:
                        self.inverters[self._places[table.name]].release_now()
                if kind in ("gateway-kill", "gateway-restart"):
                    self._earlier_failures += self._failures(name)
                    for inverter in gateway.site.devices.inverters:
                        if isinstance(inverter, MemoryFlashInverter):
                            inverter.inherit()
                    self._start(gateway.loaded, gateway.site.devices, gateway.stops)
        kinds = ("gateway-kill", "gateway-restart", "gateway-freeze")
        self._down = {name for name in self.gateways if any(faults.on(k, name) for k in kinds)}
