"""The live bench at size, and what a site sends and receives."""

import asyncio
import re
import subprocess
from collections.abc import Iterator
from pathlib import Path

from benchmarks.common import Row, streets
from benchmarks.gateway import mosquitto
from edge_controller.base.address import Endpoint, parse_broker_url
from hil_rig.benches.live.setup import Setup
from hil_rig.benches.runs import run_live
from sim_plant.plant import Plant
from sim_plant.scenario import load_scenario
from tests.support.files import set_sun

_DAY_S = 86400
_HEADERS = 52  # of IPv4 and TCP with timestamps, for each segment


def live(folder: Path) -> Iterator[Row]:
    for sites, period_s in ((250, 1.0), (1000, 4.0)):
        plant, logs = (
            Plant(load_scenario(streets(folder, sites, period_s, "12:01:40"))),
            folder / f"{sites}",
        )
        with mosquitto() as (_, tables):
            at = parse_broker_url(tables["peers"]["url"]).at
            scores, timing = asyncio.run(
                run_live(plant, Setup(law="neighbour", broker=at, folder=logs))
            )
        log = "".join(path.read_text() for path in logs.glob("*.log"))
        counts = re.findall(r"after (\d+) cycles \((\d+) skipped", log)
        cycles, skipped = (sum(map(int, column)) for column in zip(*counts, strict=True))
        detail = (
            f"the plant lost {timing.lost_s:g} s of {timing.run_s:g}; {scores.over_pct:.0f} % over"
        )
        yield Row(
            f"Late cycles (%), live, {sites} at {period_s:g} s",
            100 * skipped / (cycles + skipped),
            1,
            detail,
        )


def traffic(folder: Path) -> Iterator[Row]:
    for sites in (30, 120):
        for weather, sun_pu in (("calm", 0.2), ("clouds", None)):
            plant = Plant(load_scenario(streets(folder, sites, end="12:01:50")))
            if sun_pu:
                set_sun(plant, sun_pu)
            with mosquitto() as (_, tables):
                at = parse_broker_url(tables["peers"]["url"]).at
                sent, received = _count(plant, at)
            for way, (size, segments) in (("sent", sent), ("received", received)):
                detail = f"{segments / _DAY_S:.2f} segments a second"
                yield Row(
                    f"MB a day {way} by a site, {sites} sites, {weather}", size / 1e6, None, detail
                )


def _count(plant: Plant, broker: Endpoint) -> list[tuple[float, float]]:
    """Bytes and segments a day for a mean site, from the kernel's counts over the last minute."""
    marks = []

    def mark(state: object) -> None:
        if plant.faults.now_s in (50, 110):
            found = subprocess.run(
                ["ss", "-tinH", "state", "established", f"dport = :{broker.port}"],
                capture_output=True,
                text=True,
                check=True,
            ).stdout
            keys = ("bytes_sent", "segs_out", "bytes_received", "segs_in")
            marks.append([sum(map(int, re.findall(rf"\b{key}:(\d+)", found))) for key in keys])

    asyncio.run(run_live(plant, Setup(law="neighbour", broker=broker), [mark]))
    a_day = [(b - a) * _DAY_S / 60 / len(plant.sites) for a, b in zip(*marks, strict=True)]
    return [(a_day[k] + _HEADERS * a_day[k + 1], a_day[k + 1]) for k in (0, 2)]
