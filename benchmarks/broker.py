"""Mosquitto, as `hil-rig plan` sets it up, under 10,000 light sites: `docs/pilot/broker.md`.

python -m benchmarks.broker --help
"""

import asyncio
import json
import os
import re
import resource
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import click
import psutil

from benchmarks.broker_plan import STEPS, Options, plan
from benchmarks.common import Row
from benchmarks.light_site import Habits, LightSite
from hil_rig.benches.live.processes import die_with_parent

_SLOTS = 20  # in a cycle of 1 s, over which the sites are spread
_KEEPERS, _HEARTBEAT, _LEADERS = 4, 10, 6  # in each group; see docs/reference/peers.md


class Broker:
    def __init__(self, folder: Path, open_files: int | None) -> None:
        self._folder, self._open_files = folder, open_files

    def start(self) -> None:
        def limited() -> None:
            die_with_parent()
            if self._open_files:
                resource.setrlimit(resource.RLIMIT_NOFILE, (self._open_files, self._open_files))

        program = shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin")
        if not program:
            raise click.ClickException("This needs mosquitto. Install it.")
        with (self._folder / "log").open("a") as log:
            words = [program, "-c", self._folder / "mosquitto.conf"]
            self.process = psutil.Popen(words, stderr=log, stdout=log, preexec_fn=limited)

    async def running(self) -> str:
        """Its version, once it has read its files."""
        log = self._folder / "log"
        while not (found := re.search(r"version (\S+) running", log.read_text())):
            if self.process.poll() is not None:
                raise click.ClickException(f"Mosquitto did not start:\n{log.read_text()}")
            await asyncio.sleep(0.02)
        return found[1]

    def kill(self) -> None:
        if self.process.poll() is None:
            self.process.kill()
        self.process.wait()

    @property
    def cpu_s(self) -> float:
        return sum(self.process.cpu_times()[:2])


@dataclass
class Stopwatch:
    broker: Broker
    counts: Counter[str]

    def __post_init__(self) -> None:
        self._began = time.monotonic(), self.broker.cpu_s, time.process_time(), self.counts.copy()

    @property
    def wall_s(self) -> float:
        return time.monotonic() - self._began[0]

    @property
    def cpu_s(self) -> float:
        return self.broker.cpu_s - self._began[1]

    def count(self, what: str) -> int:
        return self.counts[what] - self._began[3][what]

    def __str__(self) -> str:
        return (
            f"CPU: broker {self.cpu_s:.2f} s, sites {time.process_time() - self._began[2]:.1f} s; "
            f"{self.count('timeouts')} time-outs, {self.count('drops')} dropped; "
            f"load {os.getloadavg()[0]:.1f}"
        )


class LoadTest:
    def __init__(self, folder: Path, options: Options) -> None:
        self._options, self._counts = options, Counter[str]()
        self._operator = folder / "operator" / "operator.toml"
        self._port, logins = plan(folder, options)
        self._broker = Broker(folder / "broker", options.open_files)
        habits = Habits(options.keepalive_s, options.timeout_s, options.backoff_s)
        self._sites = [
            LightSite(name, group, login, habits, self._counts) for name, group, login in logins
        ]

    async def rows(self) -> AsyncIterator[Row]:
        self._weather(cloudy_share=0)
        self._broker.start()
        tasks = [asyncio.create_task(self._cycle_on())]
        try:
            watch = self._watch()
            version = await asyncio.wait_for(self._broker.running(), self._options.patience_s)
            yield Row(f"Seconds for Mosquitto {version} to start", watch.wall_s, None, str(watch))
            tasks += [asyncio.create_task(site.run(self._port)) for site in self._sites]
            yield await self._all_connect("Seconds until all have connected")
            process = self._broker.process
            yield Row("Open files, beyond one for each site", process.num_fds() - len(self._sites))
            yield Row("Memory (MB)", process.memory_info().rss / 1e6)
            measures = self._traffic, self._desk, self._restart, self._reload
            for step, measure in zip(STEPS, measures, strict=True):
                if step in self._options.steps and all(site.online for site in self._sites):
                    await asyncio.sleep(1.5)  # for the summaries that are on their way
                    async for row in measure():
                        yield row
        finally:
            self._broker.kill()
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    async def _traffic(self) -> AsyncIterator[Row]:
        for weather, share in (("calm", 0.0), ("clouds over a fifth of the groups", 0.2)):
            self._weather(share)
            watch, process = self._watch(), self._broker.process
            written = process.io_counters().write_bytes
            await asyncio.sleep(self._options.seconds)
            detail = f"{watch.count('deliveries') / watch.wall_s:.0f} deliveries a second; {watch}"
            yield Row(
                f"CPU (% of a core), {weather}", 100 * watch.cpu_s / watch.wall_s, None, detail
            )
        written = process.io_counters().write_bytes - written
        yield Row("Written to the disk (GB a day)", written / watch.wall_s * 86400 / 1e9)
        self._weather(0)

    async def _reload(self) -> AsyncIterator[Row]:
        watch, silent_s = self._watch(), 0.0
        self._broker.process.send_signal(signal.SIGHUP)
        for _ in range(5):
            asked_s = time.monotonic()
            await self._sites[0].ping()
            silent_s = max(silent_s, time.monotonic() - asked_s)
            await asyncio.sleep(0.05)
        await asyncio.sleep(0.5)
        yield Row("Seconds of silence in a reload", silent_s, 2, str(watch))
        if watch.count("drops"):
            yield await self._all_connect("Seconds until all are back after it")

    async def _desk(self) -> AsyncIterator[Row]:
        yield await self._command("Sites missing from a roll call", "stop", "--all", "--dry-run")
        yield await self._command("Sites that stop --all could not confirm", "stop", "--all")
        heard_s = [s.stopped_at_s - s.stops["all"] / 1000 for s in self._sites if s.stopped_at_s]
        yield Row("Sites that the stop did not reach", len(self._sites) - len(heard_s), 0)
        yield Row("Seconds from the stop to the last site", max(heard_s, default=float("nan")), 2)
        peak_kb = re.search(r"VmHWM:\s*(\d+)", _status_of(self._broker.process))[1]
        yield Row("Peak memory (MB)", int(peak_kb) * 1024 / 1e6)

    async def _restart(self) -> AsyncIterator[Row]:
        """As after a crash, once the stop has had time to be saved."""
        await asyncio.sleep(self._options.saved_in_s)
        self._broker.kill()
        await self._until(lambda site: not site.online)
        for site in self._sites:
            site.stops, site.stopped_at_s = {}, None
        self._broker.start()
        yield await self._all_connect("Seconds until all are back after a crash")
        if "desk" in self._options.steps:
            missing = await self._until(lambda site: bool(site.stops), 5)
            yield Row("Sites that did not get the stop again", missing, 0)

    async def _all_connect(self, what: str) -> Row:
        watch = self._watch()
        missing = await self._until(lambda site: site.online)
        note = f"{missing} never did; " * bool(missing)
        return Row(what, float("inf") if missing else watch.wall_s, None, f"{note}{watch}")

    async def _command(self, what: str, verb: str, *words: str) -> Row:
        """The operator's real command, in its own process."""
        watch, words = self._watch(), (verb, str(self._operator), *words, "--json", "--wait=30")
        program = sys.executable, "-m", "edge_controller"
        child = await asyncio.create_subprocess_exec(
            *program, *words, stdout=subprocess.PIPE, stderr=subprocess.PIPE
        )
        before_s = resource.getrusage(resource.RUSAGE_CHILDREN)
        out, err = await child.communicate()
        desk_s = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - sum(before_s[:2])
        confirmed = sum(site["ok"] for site in json.loads(out)["sites"]) if out else 0
        detail = f"in {watch.wall_s:.1f} s, with {desk_s:.1f} s of CPU at the desk; {watch}"
        return Row(what, len(self._sites) - confirmed, 0, detail if out else err.decode()[-200:])

    async def _until(self, holds: Callable[[LightSite], bool], most_s: float | None = None) -> int:
        """Returns for how many sites it never did."""
        ends_s = time.monotonic() + (most_s or self._options.patience_s)
        while not all(map(holds, self._sites)) and time.monotonic() < ends_s:
            await asyncio.sleep(0.05)
        return sum(not holds(site) for site in self._sites)

    def _weather(self, cloudy_share: float) -> None:
        size = self._options.group
        for k, site in enumerate(self._sites):
            cloudy = k // size < cloudy_share * len(self._sites) / size
            beat = _HEARTBEAT if k % size < _KEEPERS else 0
            site.speaks_every = 1 if cloudy and k % size < _LEADERS else beat

    async def _cycle_on(self) -> None:
        began_s, tick = time.monotonic(), 0
        while True:
            tick += 1
            await asyncio.sleep(began_s + tick / _SLOTS - time.monotonic())
            now_s = time.monotonic()
            for k in range(tick % _SLOTS, len(self._sites), _SLOTS):
                if (site := self._sites[k]).online:  # each at its own place in the minute
                    site.cycle(tick // _SLOTS + k // _SLOTS, now_s)

    def _watch(self) -> Stopwatch:
        return Stopwatch(self._broker, self._counts)


def _status_of(process: psutil.Process) -> str:
    return Path(f"/proc/{process.pid}/status").read_text()


def broker(folder: Path, options: Options | None = None) -> Iterator[Row]:
    options = options or Options()
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    if most < options.sites + 100:
        raise click.ClickException(f"Only {most} files may be open. Raise ulimit -Hn.")
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    rows = LoadTest(folder, options).rows()
    with asyncio.Runner() as runner:

        async def next_row() -> Row | None:
            return await anext(rows, None)

        while row := runner.run(next_row()):
            yield row


@click.command(context_settings={"show_default": True})
@click.option("--sites", type=click.IntRange(1, 25_000), default=Options.sites)
@click.option("--group", type=click.IntRange(1), default=Options.group, help="Sites in each.")
@click.option("--step", "steps", type=click.Choice(STEPS), multiple=True, default=STEPS)
@click.option("--seconds", default=Options.seconds, help="For each kind of traffic.")
@click.option("--patience", "patience_s", default=Options.patience_s, help="For all to connect.")
@click.option("--certificates", is_flag=True, help="In place of passwords.")
@click.option("--curve", default=Options.curve, help="For the key exchange, such as secp384r1.")
@click.option("--patterns", is_flag=True, help="One ACL for all sites, with no bar between groups.")
@click.option("--rounds", type=click.IntRange(1), help="Hash the passwords anew, with this many.")
@click.option("--keepalive", "keepalive_s", default=Options.keepalive_s)
@click.option("--timeout", "timeout_s", default=Options.timeout_s, help="For each answer.")
@click.option("--backoff", "backoff_s", default=Options.backoff_s, help="The longest.")
@click.option("--open-files", type=click.IntRange(16), help="The broker's limit.")
@click.option("--set", "settings", multiple=True, help="A line for mosquitto.conf. Repeatable.")
def main(**options: object) -> None:
    """Load-test a Mosquitto on loopback, with some change to what plan writes."""
    with tempfile.TemporaryDirectory() as folder:
        for row in broker(Path(folder), Options(**options)):
            print(row, flush=True)


if __name__ == "__main__":
    main()
