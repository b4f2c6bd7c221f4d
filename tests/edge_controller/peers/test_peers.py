"""Neighbours over a real Mosquitto."""

import json
import logging
import signal

import aiomqtt

from tests.support.bench import daemon
from tests.support.files import CALM_PU
from tests.support.processes import until

ASK = {
    "version": 1,
    "site": "far",
    "period_s": 1,
    "shadow": False,
    "absorb": 1.0,
    "inject": 0,
    "curtail_pu": 0,
}
TOPIC = "voltwarden/lane/request/far"


def sites(bench, broker):
    peers = {"url": broker.url, "group": "lane"}
    return [
        bench.site((k,), control={"law": "neighbour"}, site={"name": f"h{k}"}, peers=peers)
        for k in range(len(bench.inverters))
    ]


def sharing(bench):
    """The near house sees no overvoltage, so only a message makes it match the far one."""
    return bench.q_kvar(2) < -0.5 and abs(bench.q_kvar(0) - bench.q_kvar(2)) < 0.1


async def test_neighbours_help_carry_on_alone_and_rejoin(start_bench, mosquitto):
    bench = await start_bench(houses=3)
    assert bench.v_pu() > 1.055
    await mosquitto.stop()

    async with daemon(*sites(bench, mosquitto)):
        for _ in range(2):  # absent at start-up, and then gone again
            await until(lambda: bench.q_kvar(2) < bench.q_kvar(0) - 0.5)
            await bench.held()
            await mosquitto.start()
            await until(lambda: sharing(bench))
            await bench.held()
            await mosquitto.stop()


async def test_a_frozen_broker_does_not_stop_the_cycle(start_bench, mosquitto, caplog):
    caplog.set_level(logging.INFO, "edge_controller")
    bench = await start_bench(houses=3)
    async with daemon(*sites(bench, mosquitto)):
        await until(lambda: sharing(bench))
        caplog.clear()

        mosquitto.process.send_signal(signal.SIGSTOP)

        await until(lambda: caplog.text.count("The law in force is local") == 3)
        await until(lambda: bench.q_kvar(2) < bench.q_kvar(0) - 0.5)
        await bench.held()
        await mosquitto.stop()


async def test_a_copied_site_name_is_reported(start_bench, mosquitto, caplog):
    bench = await start_bench(houses=2)
    first, second = sites(bench, mosquitto)
    async with daemon(first):
        await bench.steps(40)
        assert "this site.name" not in caplog.text
        second.write_text(second.read_text().replace('"h1"', '"h0"'))

        async with daemon(second):
            await until(lambda: "this site.name" in caplog.text)


async def test_only_fresh_and_valid_messages_of_the_group_move_the_inverter(start_bench, mosquitto):
    bench = await start_bench(source_pu=CALM_PU)
    nonsense = [
        b"",
        b"\xff\xfe",
        b"[" * 100_000,
        json.dumps(ASK | {"version": 2}),
        json.dumps(ASK | {"absorb": float("nan")}),
        json.dumps(ASK | {"absorb": 1e9}),
        json.dumps(ASK | {"absorb": "1"}),
        json.dumps(ASK | {"site": "someone-else"}),
        json.dumps(ASK | {"shadow": True}),
    ]
    async with aiomqtt.Client("127.0.0.1", mosquitto.port) as client:
        await client.publish(TOPIC, json.dumps(ASK), retain=True)
        await client.subscribe("voltwarden/lane/request/h0")
        async with daemon(*sites(bench, mosquitto)):
            greeting = json.loads((await anext(client.messages)).payload)
            assert greeting.pop("run")
            assert greeting == ASK | {"site": "h0", "period_s": 0.1, "absorb": 0, "count": 0}
            for payload in nonsense:
                await client.publish(TOPIC, payload)
            await client.publish("voltwarden/other/request/far", json.dumps(ASK))
            await bench.steps(20)
            assert not any(state.q_kvar[0] for state in bench.states)

            await client.publish(TOPIC, json.dumps(ASK | {"a_later_key": 1}))
            await until(lambda: bench.q_kvar() < -1)
            await until(lambda: abs(bench.q_kvar()) < 0.01)  # and the request lapses
