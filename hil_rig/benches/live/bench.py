"""Real gateways against the farm, over Modbus and MQTT, on the wall clock."""

import re
import tempfile
import time
import uuid
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path
from urllib.parse import urlsplit

from edge_controller.base.address import Endpoint
from edge_controller.base.clock import time_of_day_s
from edge_controller.base.errors import InputError, RunError
from hil_rig.benches.baselines import needs_gateways
from hil_rig.benches.live import broker
from hil_rig.benches.live.gateways import Gateway, filled, our_gateways
from hil_rig.benches.live.processes import running
from hil_rig.benches.live.real import RealInverter, standing_in
from hil_rig.benches.live.setup import Setup
from hil_rig.benches.memory import check_gateway_names
from hil_rig.planning.site_files import (
    Document,
    Wiring,
    from_anywhere,
    make_empty_folder,
    site_documents,
    write_site_files,
)
from sim_plant.devices.load_meter import LOAD_METER_UNIT
from sim_plant.farm import LOOPBACK, PTY, Farm, Port
from sim_plant.faults.board import Cue
from sim_plant.makers import wear_in_words, who_has_which
from sim_plant.plant import Plant, State
from sim_plant.timing import Timing

_START_S = 60.0
_QUIET_S = 2.0


class LiveBench:
    def __init__(self, plant: Plant, setup: Setup) -> None:
        self.plant, self.farm, self._setup = plant, Farm(plant), setup
        self._places = {site.name: k for k, site in enumerate(plant.sites)}
        for name in {*setup.ports, *setup.external, *setup.commands, *setup.real}:
            if name not in self._places:
                some = ", ".join(list(self._places)[:5])
                raise InputError(f"{plant.scenario.path} has no site {name!r}. It has: {some}.")
        self.urls: dict[str, str] = {}
        self.gateways: list[Gateway] = []
        self.steered: dict[str, list[int]] = {}  # by each of our daemons: its inverters' places
        self.broker: broker.Broker | None = None
        self._last_reads: dict[str, tuple[int, float]] = {}  # of external gateways, and when
        self._real: dict[str, RealInverter] = {}

    async def step(self, index: int) -> State:
        state = await self.farm.step(index)
        for gateway in self.gateways:
            gateway.follow(self.plant.faults)
        for real in self._real.values():
            real.check()
        for name in self._setup.external:
            if (reads := self._reads(name)) != self._last_reads.get(name, (0, 0.0))[0]:
                self._last_reads[name] = reads, time.monotonic()
        if self.broker:
            self.broker.follow()
        return state

    @property
    def law(self) -> str:
        """As the site files name it."""
        return from_anywhere(self._setup.law)

    @property
    def writes(self) -> int:
        simulated = sum(inverter.write_requests for inverter in self.farm.inverters)
        return simulated + sum(real.write_requests for real in self._real.values())

    def law_failures(self) -> list[str]:
        """A line for each site whose law has failed, from the daemons' logs."""
        logs = (gateway.log.read_text(errors="replace") for gateway in self.gateways)
        return [line for log in logs for line in re.findall(r"WARNING (.*\[law-failed\])", log)]

    def finish(self) -> None:
        """Tell of the wear, and of what was lost so near the end that it went unnoticed."""
        patience_s = _QUIET_S + 3 * self.plant.scenario.control.period_s
        for real in self._real.values():
            real.check(patience_s)
        for name, (_, at_s) in self._last_reads.items():
            if (quiet_s := time.monotonic() - at_s) > patience_s:
                self._setup.tell(
                    f"Warning: no gateway has read {name} for the last {quiet_s:.0f} s."
                )
        flash_writes = self.farm.flash_writes
        for line in who_has_which(list(self._places), self.plant.vendors):
            self._setup.tell(line)
        if any(flash_writes.values()) or any(vendor.flash for vendor in self.plant.vendors):
            self._setup.tell(wear_in_words(flash_writes))

    async def start(self, stack: AsyncExitStack) -> None:
        plant, setup = self.plant, self._setup
        documents = await self._plan(stack)
        folder = setup.folder or Path(stack.enter_context(tempfile.TemporaryDirectory()))
        make_empty_folder(folder, "--logs")
        await self._connect_peers(stack, documents, folder)
        files = dict(zip(documents, write_site_files(documents, folder), strict=True))
        ours = {n: files[n] for n in files if n not in (*setup.external, *setup.commands)}
        coordinators = [name for name in ours if name not in self._places]
        self.gateways = [
            Gateway(
                [name],
                filled(command, self._values(name, files)),
                folder / f"gateway-{name}.log",
                True,
            )
            for name, command in setup.commands.items()
        ]
        self.gateways += our_gateways(ours, coordinators, plant.faults, setup.on_call, folder)
        plant.faults.require(self._check_fault)
        check_gateway_names(plant, [*ours, *setup.commands], [*documents])
        await stack.enter_async_context(running([gateway.child for gateway in self.gateways]))
        for name in ours:
            tables = documents[name].get("inverter", ())
            self.steered[name] = [self._places[table["name"]] for table in tables]
        steered = [plant.sites[k].name for places in self.steered.values() for k in places]
        await self._wait_for([*steered, *setup.commands], documents)

    async def _plan(self, stack: AsyncExitStack) -> dict[str, Document]:
        """The servers start before the plan is made, since it names their ports."""
        plant, setup, scenario = self.plant, self._setup, self.plant.scenario
        for name, (url, unit) in setup.real.items():
            k = self._places[name]
            real = await stack.enter_async_context(standing_in(plant, k, url, unit))
            self.farm.proxies[k] = self._real[name] = real
        urls = await stack.enter_async_context(
            self.farm.serving(Endpoint(LOOPBACK, 0), self._ports())
        )
        self.urls = dict(zip(self._places, urls, strict=False))
        wiring = Wiring(
            urls=urls,
            broker="",  # once it is known that one is needed
            group=f"rig-{uuid.uuid4().hex[:8]}",  # two runs may share a broker
            clock_offset_s=scenario.time.start - time_of_day_s(),
        )
        documents = site_documents(plant, setup.law, wiring) if needs_gateways(setup.law) else {}
        setup.edit(documents.values())
        for document in documents.values():
            for inverter in document.get("inverter", ()):
                if inverter["name"] in setup.real:
                    meter = {"url": inverter["url"], "unit": LOAD_METER_UNIT}
                    document["meter"] = meter | {"nominal_v": inverter["nominal_v"]}
                    inverter["displace_var_mode"] = False  # a real one's may be the utility's
        return documents

    def _ports(self) -> dict[int, Port]:
        noisy = [cue for cue in self.plant.faults.cues if cue.fault.kind == "rtu-noise"]
        ports = {name: PTY for name in self._places if any(cue.covers(name) for cue in noisy)}
        return {self._places[name]: port for name, port in (ports | {**self._setup.ports}).items()}

    async def _connect_peers(
        self, stack: AsyncExitStack, documents: dict[str, Document], folder: Path
    ) -> None:
        plant, setup = self.plant, self._setup
        tables = [document["peers"] for document in documents.values() if "peers" in document]
        if not tables:
            return
        faulty = setup.on_call or any(cue.fault.part == "mqtt" for cue in plant.faults.cues)
        faulty |= bool(plant.scenario.peers.loss)
        self.broker = await stack.enter_async_context(
            broker.serving(plant, setup.broker, folder / "broker.log", faulty)
        )
        self.broker.groups = {table["group"] for table in tables}
        for table in tables:
            table["url"] = f"mqtt://{self.broker.for_gateways}"

    def _values(self, name: str, files: dict[str, Path]) -> dict[str, object]:
        """For the placeholders in a command."""
        url = urlsplit(self.urls[name])
        values: dict[str, object] = {"url": self.urls[name], "unit": 1, "site": name}
        values |= {"host": url.hostname or "", "port": url.port or url.path}
        values["period_s"] = self.plant.scenario.control.period_s
        values["broker"] = f"mqtt://{self.broker.for_gateways}" if self.broker else ""
        return values | ({"site_file": files[name].resolve()} if name in files else {})

    def _check_fault(self, cue: Cue) -> None:
        if cue.fault.part in ("inverter", "gateway"):
            beyond = self._setup.real if cue.fault.part == "inverter" else self._setup.external
            if cue.fault.site in beyond:
                raise ValueError(
                    f"{cue.fault.kind} cannot strike {cue.fault.site}, which is outside the rig. "
                    "Name another site"
                )

    async def _wait_for(self, started: list[str], documents: dict[str, Document]) -> None:
        """Meanwhile the sun stands at its first value, no fault begins and nothing is scored."""
        setup, period_s = self._setup, self.plant.scenario.control.period_s
        for name in setup.external:
            setup.tell(self._invitation(name, documents.get(name, {})))
        self.plant.faults.paused, began_s = True, time.monotonic()
        while absent := [name for name in (*started, *setup.external) if not self._reads(name)]:
            waited_s = time.monotonic() - began_s
            if absent[0] in started and waited_s > _START_S + 3 * period_s:
                raise RunError(f"No gateway reached {absent[0]}. Give --logs to see why.")
            if absent[0] not in started and waited_s > setup.wait_s:
                raise RunError(
                    f"No gateway reached {absent[0]} at {self.urls[absent[0]]} within "
                    f"{setup.wait_s:g} s. Check its address and unit, or raise --wait."
                )
            await self.step(0)
        if setup.external:
            setup.tell("Every gateway is connected. The run begins.")
        self.plant.faults.paused, self.farm.timing = False, Timing()

    def _reads(self, name: str) -> int:
        return (self._real.get(name) or self.farm.inverters[self._places[name]]).reads

    def _invitation(self, name: str, document: Document) -> str:
        control = self.plant.scenario.control
        nominal_v = self.plant.sites[self._places[name]].terminal.nominal_v
        text = (
            f"Connect the gateway for {name} to {self.urls[name]} (unit 1 is the inverter, and "
            f"unit {LOAD_METER_UNIT} a meter). Nominal is {nominal_v:g} V, and the limits are "
            f"{control.v_min_pu:g} to {control.v_max_pu:g} pu."
        )
        vendor, settings = self.plant.vendors[self._places[name]], self.plant.scenario.inverter
        if vendor.name != "generic":
            text += f" The inverter acts as {vendor.name}."
        if vendor.flash and settings.max_writes_per_day:
            text += f" It may be written to {settings.max_writes_per_day} times a day."
        if self.broker and "peers" in document:
            group = document["peers"]["group"]
            text += f" Its peers are at mqtt://{self.broker.at}, in the group {group}."
        return text


@asynccontextmanager
async def live_bench(plant: Plant, setup: Setup) -> AsyncIterator[LiveBench]:
    """Ready once every gateway has reached its inverter."""
    bench = LiveBench(plant, setup)
    async with AsyncExitStack() as stack:
        await bench.start(stack)
        yield bench
