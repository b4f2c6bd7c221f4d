"""Summaries as gateways send them, a desk's folder, and `edge-controller fleet` at work."""

import asyncio
import json
from contextlib import asynccontextmanager

import aiomqtt

from edge_controller.base.cli import stop_if_cancelled
from edge_controller.control.alarms import ALARMS
from edge_controller.fleet.planned import FILE_NAME, Planned, PlannedSite
from edge_controller.mqtt import topics
from tests.support.files import write_toml
from tests.support.processes import eventually, get, line_with, started

SETTINGS = {
    "mode": "control",
    "law": "neighbour",
    "v_min_pu": 0.95,
    "v_max_pu": 1.05,
    "margin_pu": 0.003,
    "max_energy_loss_pct": None,
    "plan": "0a1b2c3d",
}
_LATER_KEYS = (
    *("alarm_codes", "alarm_details", "release", "settings"),
    *("nominal_v", "lost_kwh", "available_kwh"),
)


def summary(site, **changes):
    """Of a site with nothing amiss."""
    return {
        "version": 1,
        "site": site,
        "period_s": 1.0,
        "mode": "control",
        "law": "neighbour",
        "healthy": True,
        "asleep": False,
        "voltage_pu": [1.03, 1.03],
        "limits_pu": [0.95, 1.05],
        "let_go_pu": None,
        "p_kw": 7.5,
        "q_kvar": -1.5,
        "cap_pu": 1.0,
        "holding": True,
        "stops": {},
        "alarms": [],
        "alarm_codes": [],
        "alarm_details": [],
        "release": "0.2.0",
        "settings": SETTINGS,
        "nominal_v": 240,
        "lost_kwh": 0.0,
        "available_kwh": 20.0,
    } | changes


def of_the_first_release(site, **changes):
    return {k: v for k, v in summary(site, **changes).items() if k not in _LATER_KEYS}


def alarmed(code, text):
    details = {"code": code, "severity": ALARMS[code].severity, "since_unix_s": 1.8e9}
    return {"alarms": [text], "alarm_codes": [code], "alarm_details": [details]}


def topic_of(site):
    return topics.in_group("lane", f"status/{site}")


def write_desk(folder, url, sites, revoked=()):
    """Each site is planned with SETTINGS. Returns the operator's file."""
    site = PlannedSite(group="lane", values=SETTINGS, plan=None)
    planned = Planned(sites=dict.fromkeys(sites, site), revoked=list(revoked))
    folder.mkdir(exist_ok=True)
    (folder / FILE_NAME).write_text(planned.model_dump_json())
    return write_toml(folder / "operator.toml", {"url": url, "sites": list(sites)})


class Sites:
    """They answer each roll call with their `summaries`, which a test may change."""

    def __init__(self, summaries):
        self.summaries, self.calls = {one["site"]: one for one in summaries}, 0

    async def answer(self, client):
        async for _ in client.messages:
            self.calls += 1
            for name, one in list(self.summaries.items()):
                await client.publish(topic_of(name), json.dumps(one))
                stop_if_cancelled()


@asynccontextmanager
async def answering(mosquitto, *summaries):
    sites = Sites(summaries)
    async with aiomqtt.Client("127.0.0.1", mosquitto.port) as client:
        await client.subscribe(topics.ROLL_CALL)
        task = asyncio.create_task(sites.answer(client))
        try:
            yield sites
        finally:
            task.cancel()
            await asyncio.gather(task, return_exceptions=True)


class Watcher:
    def __init__(self, process, url):
        self.process, self.url = process, url

    async def document(self, holds):
        async def ask():
            return json.loads((await get(f"{self.url}api/fleet"))[1])

        return await eventually(ask, holds, seconds=60)

    async def codes(self, wanted):
        """Wait until those are the sites, each with the codes of its findings."""
        return await self.document(lambda document: codes_in(document) == wanted)


def codes_in(document):
    return {row["site"]: [f["code"] for f in row["findings"]] for row in document["sites"]}


@asynccontextmanager
async def watching(operator, *options):
    async with started("edge-controller", "fleet", operator, "--listen=:0", *options) as process:
        url = await line_with(process.stdout, r"http://\S+")
        reading = asyncio.create_task(process.stdout.read())  # or its tables would fill the pipe
        try:
            yield Watcher(process, url)
        finally:
            reading.cancel()
