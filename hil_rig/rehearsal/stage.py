"""What a rehearsal is played on: the farm, a broker, the gateways and the desk's commands."""

import asyncio
import csv
import json
import os
import shlex
import shutil
import socket
import subprocess
import time
from collections.abc import Callable, Sequence
from contextlib import AsyncExitStack, suppress
from pathlib import Path
from typing import Any, NamedTuple

from edge_controller.base.address import Endpoint
from edge_controller.base.errors import RunError
from edge_controller.cli.bundle import SITE_FILE, read_bundle
from hil_rig.benches.live.processes import Child, die_with_parent, module, running
from sim_plant.farm import LOOPBACK, Farm
from sim_plant.plant import Plant, State

OPERATOR = "pilot/operator/operator.toml"
_PATIENCE_S = 300.0  # for anything; it ends a rehearsal that is stuck, and measures nothing
_MODULES = {"edge-controller": "edge_controller", "hil-rig": "hil_rig"}


class Usage(NamedTuple):
    """Of the broker, since it last started."""

    cpu_s: float
    peak_mb: float
    bytes_in: int
    bytes_out: int


def find_mosquitto() -> str:
    if program := shutil.which("mosquitto", path=f"{os.environ.get('PATH', '')}:/usr/sbin"):
        return program
    raise RunError("A rehearsal needs Mosquitto. Install it: sudo apt install mosquitto")


class Stage:
    def __init__(
        self, plant: Plant, folder: Path, stack: AsyncExitStack, tell: Callable[[str], None]
    ) -> None:
        self.plant, self.folder, self.tell, self._stack = plant, folder, tell, stack
        self.farm, self.names = Farm(plant), [site.name for site in plant.sites]
        self.states: list[State] = []
        with socket.create_server((LOOPBACK, 0)) as probe:
            self.broker_at = Endpoint(LOOPBACK, probe.getsockname()[1])
        (folder / "logs").mkdir()
        configuration = folder / "pilot/broker/mosquitto.conf"
        self.broker = Child([find_mosquitto(), "-c", str(configuration)], self._log("broker"))
        self.gateways: dict[str, Child] = {}  # each site's process
        self._children: list[Child] = []

    async def start_farm(self) -> None:
        """It leaves the inventory that an installer would."""
        urls = await self._stack.enter_async_context(self.farm.serving(Endpoint(LOOPBACK, 0), {}))
        with (self.folder / "sites.csv").open("w", newline="") as file:
            pairs = zip(self.farm.plant.sites, urls, strict=False)
            rows = [(site.name, url, 1, site.terminal.nominal_v) for site, url in pairs]
            csv.writer(file).writerows([("name", "url", "unit", "nominal_v"), *rows])
        self._stepping = asyncio.create_task(self._step_on())
        self._stack.callback(self._stepping.cancel)

    async def start_broker(self) -> None:
        await self._start([self.broker])
        await self.until(self.broker_listens, "The broker did not start")

    async def start_gateways(self, shares: Sequence[Sequence[str]]) -> None:
        """A process for each share of the sites. Each site has a folder, from its bundle."""
        for number, names in enumerate(shares, 1):
            paths = [await asyncio.to_thread(self._unpack, name) for name in names]
            child = Child(module("edge_controller", "run", *paths), self._log(f"gateway-{number}"))
            self.gateways |= dict.fromkeys(names, child)
        await self._start(list(dict.fromkeys(self.gateways.values())))

    async def start_desk(self) -> Child:
        words = "fleet", self.folder / OPERATOR, "--listen=:0"
        await self._start([desk := Child(module("edge_controller", *words), self._log("desk"))])
        return desk

    async def command(self, *words: str, statuses: Sequence[int] = (0,), shown: bool = True) -> Any:
        """As a user types it in the folder. With --json, it returns the document."""
        if shown:
            self.tell(f"  $ {shlex.join(words)}")
        process = await asyncio.create_subprocess_exec(
            *module(_MODULES[words[0]], *words[1:]),
            cwd=self.folder,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            start_new_session=True,
            preexec_fn=die_with_parent,
        )
        try:
            out, errors = await process.communicate()
        finally:
            with suppress(ProcessLookupError):
                process.kill()
            await process.wait()
        with self._log("commands").open("ab") as log:
            log.write(b"$ %s\n%s%s\n" % (shlex.join(words).encode(), out, errors))
        if process.returncode not in statuses or ("--json" in words and not out):
            reason = errors.decode(errors="replace").strip()[-1000:]
            raise RunError(
                f"{' '.join(words[:2])} ended with status {process.returncode}. {reason}"
            )
        return json.loads(out) if "--json" in words else out.decode()

    async def until(self, condition: Callable[[], object], failure: str) -> None:
        ends_s = time.monotonic() + _PATIENCE_S
        while not condition():
            self.check()
            if time.monotonic() > ends_s:
                raise RunError(f"{failure} within {_PATIENCE_S:g} s.")
            await asyncio.sleep(0.01)

    async def until_heard(self, names: Sequence[str], mode: str) -> None:
        """By the desk, each in that mode and under its own law."""
        ends_s = time.monotonic() + _PATIENCE_S
        while True:
            words = "edge-controller", "fleet", OPERATOR, "--json", "--wait=3"
            rows = (await self.command(*words, statuses=(0, 1), shown=False))["sites"]
            heard = {
                row["site"] for row in rows if (row["mode"], row["law"]) == (mode, "neighbour")
            }
            if not (missing := [name for name in names if name not in heard]):
                return
            self.check()
            if time.monotonic() > ends_s:
                raise RunError(f"{len(missing)} sites, such as {missing[0]}, are not in {mode}.")

    async def watch(self, seconds: float) -> list[State]:
        first, count = len(self.states), self.plant.scenario.steps_in(seconds)
        while len(self.states) < first + count:
            self.check()
            await asyncio.sleep(0.1)
        return self.states[first:]

    def check(self) -> None:
        for child in self._children:
            child.check()
        if self._stepping.done():
            self._stepping.result()

    def steered(self) -> int:
        """How many inverters hold a var set-point or a cap, by their own account."""
        var, cap = self.plant.inverters.vars, self.plant.inverters.cap
        return sum(
            var.enabled(k) or (cap.enabled(k) and bool(cap.values_pu[k] < 1))
            for k in range(len(self.names))
        )

    def writes(self) -> int:
        return sum(inverter.write_requests for inverter in self.farm.inverters)

    def broker_listens(self) -> bool:
        with socket.socket() as probe:
            return probe.connect_ex(self.broker_at) == 0

    def broker_usage(self) -> Usage:
        folder = Path(f"/proc/{self.broker.pid}")
        ticks = (folder / "stat").read_text().rpartition(")")[2].split()[11:13]
        lines = ((folder / "status").read_text() + (folder / "io").read_text()).splitlines()
        counts = {key: rest.split() for key, _, rest in (line.partition(":") for line in lines)}
        return Usage(
            cpu_s=sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK"),
            peak_mb=int(counts["VmHWM"][0]) / 1024,
            bytes_in=int(counts["rchar"][0]),
            bytes_out=int(counts["wchar"][0]),
        )

    async def _start(self, children: Sequence[Child]) -> None:
        await self._stack.enter_async_context(running(children))
        self._children += children

    def _unpack(self, name: str) -> Path:
        folder = self.folder / "gateways" / name
        for file, content in read_bundle(self.folder / f"pilot/bundles/{name}.tar.gz").items():
            (path := folder / file).parent.mkdir(parents=True, exist_ok=True)
            path.touch(0o600)
            path.write_bytes(content + b'\n[history]\npath = "history.db"\n' * (file == SITE_FILE))
        return folder / SITE_FILE

    def _log(self, name: str) -> Path:
        return self.folder / "logs" / f"{name}.log"

    async def _step_on(self) -> None:
        while True:
            self.states.append(await self.farm.step(0))
