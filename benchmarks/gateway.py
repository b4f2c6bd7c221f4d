"""The daemon's cost, against a farm in another process."""

import os
import re
import signal
import socket
import subprocess
import time
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil

from benchmarks.common import Row, cloudy_lane, python
from tests.support.files import write_toml
from tests.support.processes import free_port

WINDOW_S = 30
FLAT_CYCLES = int(os.environ.get("CYCLES", 1_000_000))


@contextmanager
def farm(folder: Path, houses: int, period_s: float) -> Iterator[list[str]]:
    scenario = cloudy_lane(folder, houses, period_s)
    with python("-m", "sim_plant", "serve", scenario, "--port=0") as server:
        yield [server.stdout.readline().split()[0] for _ in range(houses)]


@contextmanager
def mosquitto() -> Iterator[tuple[psutil.Popen, dict]]:
    """Also a site's tables for it."""
    port = free_port()
    environment = os.environ | {"PATH": f"{os.environ['PATH']}:/usr/sbin"}
    broker = psutil.Popen(
        ["mosquitto", "-p", str(port)], stderr=subprocess.DEVNULL, env=environment
    )
    try:
        yield broker, {"peers": {"url": f"mqtt://127.0.0.1:{port}", "group": "a"}}
    finally:
        broker.kill()
        broker.wait()


def site(
    folder: Path, urls: list[str], period_s: float, name: str = "site", **tables: dict
) -> Path:
    law = "neighbour" if "peers" in tables else "local"
    inverter = {"nominal_v": 240, "response_s": 2.3 * period_s}
    document = {
        "control": {"mode": "control", "period_s": period_s, "law": law},
        "site": {"name": name},
        "inverter": [{"name": f"i{k}", "url": url, **inverter} for k, url in enumerate(urls)],
    }
    return write_toml(folder / f"{name}.toml", document | tables)


def extras(port: int) -> dict:
    return {"status": {"listen": f":{port}"}, "history": {"path": "history.db"}}


def browse(port: int, seconds: float) -> None:
    """What the page asks for, four times as often, and a scrape."""
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    ends_s = time.monotonic() + seconds
    while time.monotonic() < ends_s:
        for route in ("", "api/status", "api/recent", "metrics"):
            with suppress(OSError):
                opener.open(f"http://127.0.0.1:{port}/{route}", timeout=5).read()
        time.sleep(0.47)


def cpu(folder: Path) -> Iterator[Row]:
    used_s = {"bare": 0.0, "daemon": 0.0}
    for _ in range(2):
        for name in used_s:
            with farm(folder, 10, 0.1) as urls:
                words = ("edge_controller", "run", site(folder, urls, 0.1))
                with python(
                    "-m", *(words if name == "daemon" else ("benchmarks.bare", "modbus", *urls))
                ) as child:
                    time.sleep(4)
                    before_s = sum(child.cpu_times()[:2])
                    time.sleep(WINDOW_S / 2)
                    assert child.poll() is None
                    used_s[name] += sum(child.cpu_times()[:2]) - before_s
    detail = ", ".join(f"{name} {100 * s / WINDOW_S:.1f} % of a core" for name, s in used_s.items())
    yield Row("CPU, 10 inverters / bare pymodbus", used_s["daemon"] / used_s["bare"], 1.5, detail)


def size(folder: Path) -> Iterator[Row]:
    port = free_port()
    with farm(folder, 10, 0.1) as urls, mosquitto() as (_, peers):
        for what, tables, most in (
            ("local", {}, 45),
            ("neighbour", peers, 45),
            ("neighbour with page and history", peers | extras(port), 60),
        ):
            with python(
                "-m", "edge_controller", "run", site(folder, urls, 0.1, **tables)
            ) as daemon:
                browse(port, 10)
                yield Row(f"Resident MB, {what}", daemon.memory_info().rss / 1e6, most)


def flat(folder: Path) -> Iterator[Row]:
    with farm(folder, 1, 0.1) as urls, mosquitto() as (_, peers):
        path = site(folder, urls, 0.1, **peers, **extras(0))
        with python("-m", "benchmarks.bare", "hurried_daemon", path, FLAT_CYCLES) as daemon:
            sizes_mb = [float(line) for line in daemon.stdout]
    detail = " ".join(f"{mb:.1f}" for mb in sizes_mb)
    yield Row(
        f"Resident memory, cycle {FLAT_CYCLES} / a tenth of that",
        sizes_mb[9] / sizes_mb[0],
        1.03,
        detail,
    )


def lateness(folder: Path) -> Iterator[Row]:
    cycles, port = 20 * WINDOW_S, free_port()
    for what in ("calm", "dead inverter, frozen broker, page"):
        with farm(folder, 10, 0.1) as urls, mosquitto() as (broker, peers), deaf_port() as dead:
            troubled = what != "calm"
            path = site(folder, urls + [dead] * troubled, 0.1, **peers, **extras(port))
            with (
                python("-m", "benchmarks.bare", "timed_daemon", path, cycles) as daemon,
                python("-m", "benchmarks.bare", "timer", cycles) as timer,
            ):
                time.sleep(3)
                if troubled:
                    broker.send_signal(signal.SIGSTOP)
                    browse(port, cycles / 10 - 3)
                ours_ms, bare_ms = (
                    1000 * np.percentile(np.array(child.stdout.read().split(), float)[30:], 99)
                    for child in (daemon, timer)
                )
        detail = f"{ours_ms:.2f} against {bare_ms:.2f}"
        yield Row(f"Lateness beyond a timer's (ms), {what}", ours_ms - bare_ms, 2, detail)


@contextmanager
def deaf_port() -> Iterator[str]:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        yield f"tcp://127.0.0.1:{listener.getsockname()[1]}"


def hundred(folder: Path) -> Iterator[Row]:
    with farm(folder, 100, 1.0) as urls:
        arguments = "-m", "edge_controller", "run", site(folder, urls, 1.0), "--cycles=60"
        with python(*arguments, stderr=subprocess.STDOUT) as daemon:
            log = daemon.stdout.read()
    skipped, writes = re.search(r"\((\d+) skipped\) and (\d+)", log).groups()
    detail = f"{log.count('read through')} read, {writes} writes"
    yield Row("Cycles skipped of 60, 100 inverters at 1 s", int(skipped), 0, detail)
