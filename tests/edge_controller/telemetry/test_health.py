"""What must not fail in silence: a stop that cannot be heard, and an inverter that stays off."""

import asyncio
import json
import time
from contextlib import asynccontextmanager, closing, suppress
from pathlib import Path

import aiomqtt
import pytest

from edge_controller.base.address import Endpoint
from edge_controller.base.errors import RunError
from edge_controller.cli.unit_file import unit_for
from edge_controller.control.signals import Reading, State
from edge_controller.fleet import orders
from edge_controller.fleet.desk import open_desk
from edge_controller.fleet.roll import Roll
from edge_controller.mqtt import broker, topics
from edge_controller.mqtt import client as mqtt
from edge_controller.peers.message_filter import MessageFilter
from edge_controller.site.broker_table import BrokerSettings
from edge_controller.site.loading import load_sites
from edge_controller.telemetry.monitor import Monitor
from hil_rig.benches.live.relay import Relay
from sim_plant.faults.kinds import Fault
from tests.support.bench import ANY_PORT
from tests.support.gateway import STATUS, gateway
from tests.support.processes import until
from tests.support.site import OneSite, record_of

DEAF = "The operator's stop cannot be heard."


def with_peers(bench, url):
    return bench.site(site={"name": "h0"}, peers={"url": url, "group": "lane"}, status=STATUS)


@asynccontextmanager
async def refusing(bench, mosquitto):
    refusal = bench.plant.faults.add(Fault(kind="broker-refusal"), "test")
    await bench.steps(2)
    async with Relay(Endpoint("127.0.0.1", mosquitto.port), bench.plant).serving() as at:
        yield f"mqtt://{at}", refusal


@asynccontextmanager
async def linked(bench, url):
    [site] = load_sites([with_peers(bench, url)])
    link = broker.BrokerConnection("h0", site.peers, [], MessageFilter(1.0), lambda *_: None)
    task = asyncio.create_task(link.run())
    try:
        await link.caught_up.wait()
        yield link
    finally:
        task.cancel()
        with suppress(asyncio.CancelledError):
            await task


async def test_a_refused_stop_topic_is_unhealthy_until_it_is_granted(start_bench, mosquitto):
    bench = await start_bench()
    async with (
        refusing(bench, mosquitto) as (url, refusal),
        aiomqtt.Client("127.0.0.1", mosquitto.port) as operator,
    ):
        await operator.subscribe(topics.EVERY_SUMMARY)
        async with gateway(with_peers(bench, url)) as ours:
            status = await ours.status()
            summary = json.loads((await anext(operator.messages)).payload)
            assert await ours.get("healthz") == (503, f"{DEAF}\n")
            assert (status["problem"], summary["healthy"]) == (DEAF, False)
            assert "refuses the subscription to voltwarden/operator/all" in status["alarms"][0]

            bench.plant.faults.end(refusal)

            await ours.status(lambda status: status["healthy"] and not status["alarms"])


async def test_any_other_refusal_is_an_alarm(start_bench, mosquitto, monkeypatch):
    monkeypatch.setattr(topics, "ROLL_CALL", topics.stop_of("another"))  # the relay refuses it
    bench = await start_bench()
    async with refusing(bench, mosquitto) as (url, refusal), linked(bench, url) as link:
        assert "site/another" in link.alarms()[0].text

        bench.plant.faults.end(refusal)

        await until(lambda: not link.alarms())


async def test_the_operator_is_told_of_a_refusal_and_a_stop_still_goes_out(
    start_bench, mosquitto, monkeypatch
):
    monkeypatch.setattr(orders, "_ECHO_S", 0.3)
    async with (
        refusing(await start_bench(), mosquitto) as (url, _),
        aiomqtt.Client("127.0.0.1", mosquitto.port) as site,
    ):
        await site.subscribe(topics.STOP_ALL)
        with pytest.raises(RunError, match="refuses the subscription"):
            await orders.foresee(Roll(open_desk(url)), ["h0"], wait_s=0.1)
        with pytest.raises(RunError, match=r"refuses the subscription.*stop was sent"):
            await orders.give(Roll(open_desk(url)), [], stop=True, ramp_s=0, wait_s=0.1)

        assert json.loads((await anext(site.messages)).payload)["stop"]


async def test_a_broker_may_be_away_for_a_short_time_only(start_bench, mosquitto, monkeypatch):
    monkeypatch.setattr(broker, "_PATIENCE_S", 1.0)
    async with linked(await start_bench(), mosquitto.url) as link:
        await mosquitto.stop()
        await until(link.alarms)
        assert link.hears_the_stop

        await until(lambda: not link.hears_the_stop)
        await mosquitto.start()
        await until(lambda: link.hears_the_stop)


@pytest.mark.parametrize("error", [aiomqtt.MqttError, TimeoutError], ids=["late", "cancelled"])
async def test_no_connection_stays_open_for_a_late_connack(monkeypatch, error):
    monkeypatch.setattr(mqtt, "_TIMEOUT_S", 0.3)
    closed = asyncio.Event()

    async def say_nothing(reader, writer):
        with closing(writer):
            await reader.read()
        closed.set()

    async with await asyncio.start_server(say_nothing, *ANY_PORT) as server:
        settings = BrokerSettings(url=f"mqtt://127.0.0.1:{server.sockets[0].getsockname()[1]}")
        client = mqtt.client_for(settings, "h0")
        with pytest.raises(error):
            await asyncio.wait_for(client.__aenter__(), 0.1 if error is TimeoutError else 10)

        await asyncio.wait_for(closed.wait(), 5)


@pytest.mark.parametrize(
    ("states", "healthy"),
    [
        ({0: State.ASLEEP, 19: State.ASLEEP}, True),
        ({0: State.ASLEEP, 19: State.ASLEEP, 21: State.ASLEEP}, False),
        ({0: State.ASLEEP, 10: State.RUNNING, 11: State.ASLEEP, 29: State.ASLEEP}, True),
        ({0: State.ASLEEP, 10: State.RUNNING, 11: State.ASLEEP, 31: State.ASLEEP}, False),
        ({0: State.ASLEEP, 10: State.OFF_GRID, 11: State.ASLEEP, 21: State.ASLEEP}, False),
    ],
)
async def test_no_night_lasts_twenty_hours(start_bench, states, healthy):
    [site] = load_sites([(await start_bench()).site()])
    monitor, one, began_s = Monitor(site), OneSite(site), time.monotonic()

    for hour, state in states.items():
        now_s = began_s + 3600 * hour
        reading = Reading(taken_at_s=now_s, voltages_pu=(1.0,), p_w=0, state=state)
        one.now_s = now_s - site.control.period_s
        one.cycle(reading)
        monitor.take(record_of(site, one.image, one.decision))

    off = 'Inverter "roof-0" has been off for longer than any night.'
    assert monitor.state.health_problem(now_s) == (None if healthy else off)
    assert monitor.state.asleep == healthy


@pytest.mark.parametrize(
    ("port", "awaited"), [("ttyUSB0", []), ("ttyS1", []), ("ttySC0", ["dev-ttySC0.device"])]
)
async def test_the_unit_starts_after_the_serial_drivers(start_bench, port, awaited):
    [site] = load_sites([(await start_bench()).site(inverter={"url": f"rtu:///dev/{port}"})])

    lines = unit_for(site, Path("/opt/edge-controller")).split("[Service]")[0].splitlines()

    drivers = ["modprobe@usbserial.service", "modprobe@cdc_acm.service"]
    for key in ("Wants=", "After="):
        named = " ".join(line.removeprefix(key) for line in lines if line.startswith(key))
        assert named.split() == ["network-online.target", *drivers, *awaited]
