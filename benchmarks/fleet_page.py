"""The fleet page with many sites, in a real Chromium, from a real `edge-controller fleet`."""

import asyncio
import json
import random
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import psutil

from benchmarks.common import Row
from tests.support.browser import Tab, browser
from tests.support.fleet import alarmed, answering, summary, watching, write_desk
from tests.support.mosquitto import Mosquitto
from tests.support.processes import get

_OPEN_S = 20
_SEARCHES = ("h", "ho", "house-1", "house-17", "", "capped", "")
_SCRAPES = 10


class _Costs(NamedTuple):
    """In CPU time, of the tab's main thread and of the server."""

    load_s: float
    search_s: float
    tab_share: float
    server_share: float
    scrape_s: float
    packed_bytes: int


def fleet_page(folder: Path) -> Iterator[Row]:
    few, many = (asyncio.run(_measure(folder / str(count), count)) for count in (200, 1000))
    for what, key in [("to load", "load_s"), ("for a search", "search_s")]:
        detail = f"{1000 * getattr(few, key):.0f} and {1000 * getattr(many, key):.0f} ms"
        ratio = getattr(many, key) / getattr(few, key)
        yield Row(f"Fleet page's CPU {what}, 1,000 sites against 200", ratio, 2, detail)
    yield Row("Share of a core for the open page, 1,000 sites", many.tab_share, 0.1)
    detail = f"{many.packed_bytes / 1000:.0f} kB a refresh"
    yield Row("Share of a core for its server", many.server_share, 0.1, detail)
    detail = f"{1000 * few.scrape_s:.0f} and {1000 * many.scrape_s:.0f} ms"
    yield Row("CPU for a scrape, 1,000 sites against 200", many.scrape_s / few.scrape_s, 7, detail)


def _sites(count: int) -> Iterator[dict[str, object]]:
    """A tenth are capped, and a twentieth have an alarm."""
    chance = random.Random(1)
    for k in range(count):
        v_pu = round(chance.uniform(0.98, 1.055), 4)
        changes = alarmed("oscillation", "The loop oscillated.") if k % 20 == 1 else {}
        changes |= {"p_kw": round(chance.uniform(0, 9), 3), "lost_kwh": round(chance.random(), 3)}
        yield summary(f"house-{k}", voltage_pu=[v_pu] * 2, cap_pu=1 if k % 10 else 0.5, **changes)


async def _tab_s(tab: Tab) -> float:
    """Once it has drawn."""
    await tab.value("new Promise((done) => requestAnimationFrame(() => setTimeout(done)))")
    metrics = (await tab.call("Performance.getMetrics"))["metrics"]
    return next(metric["value"] for metric in metrics if metric["name"] == "TaskDuration")


async def _measure(folder: Path, count: int) -> _Costs:
    folder.mkdir()
    broker, sites = Mosquitto(folder), list(_sites(count))
    operator = write_desk(folder / "desk", broker.url, [site["site"] for site in sites])
    await broker.start()
    try:
        async with (
            answering(broker, *sites),
            watching(operator, "--every=20") as fleet,
            browser(folder) as tab,
        ):
            document = await fleet.document(lambda d: all(row["live"] for row in d["sites"]))
            server = psutil.Process(fleet.process.pid)

            def server_s() -> float:
                return sum(server.cpu_times()[:2])

            await tab.call("Performance.enable", timeDomain="threadTicks")
            await tab.open(fleet.url)
            await tab.shows("#heard", [f"{count} of {count}"])
            load_s, began_s, server_before_s = await _tab_s(tab), time.monotonic(), server_s()

            await asyncio.sleep(_OPEN_S)
            open_s, took_s, served_s = await _tab_s(tab), time.monotonic() - began_s, server_s()

            for text in _SEARCHES:
                await tab.value(
                    f"search.value = '{text}'; search.dispatchEvent(new Event('input'))"
                )
                searched_s = await _tab_s(tab)

            await tab.open("about:blank")
            scrapes_before_s = server_s()
            for _ in range(_SCRAPES):
                await get(f"{fleet.url}metrics")
            return _Costs(
                load_s=load_s,
                search_s=(searched_s - open_s) / len(_SEARCHES),
                tab_share=(open_s - load_s) / took_s,
                server_share=(served_s - server_before_s) / took_s,
                scrape_s=(server_s() - scrapes_before_s) / _SCRAPES,
                packed_bytes=len(zlib.compress(json.dumps(document).encode(), 1)),
            )
    finally:
        await broker.stop()
