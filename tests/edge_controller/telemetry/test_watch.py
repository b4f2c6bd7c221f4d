"""The status page, its API, the metrics, the health check and the fleet."""

import asyncio
import json
import re
import socket
from dataclasses import replace

import aiomqtt
import pytest
from prometheus_client.parser import text_string_to_metric_families

from edge_controller.base.address import parse_listen
from edge_controller.control.signals import Rating, Reading, State
from edge_controller.site.loading import load_sites
from edge_controller.telemetry.monitor import Monitor
from edge_controller.telemetry.site_routes import serve_site
from tests.support.browser import dom_of
from tests.support.files import ROOT, set_sun, write_toml
from tests.support.gateway import STATUS, gateway
from tests.support.processes import command, eventually, get, line_with, started

HOSTILE = '<img src=x onerror="document.body.remove()">'


def in_a_group(bench, mosquitto, k, **more):
    tables = {"site": {"name": f"h{k}"}, "peers": {"url": mosquitto.url, "group": "lane"}}
    return bench.site((k,), control={"law": "neighbour"}, **tables, **more)


async def health(daemon, code):
    return await eventually(lambda: daemon.get("healthz"), lambda reply: reply[0] == code)


async def test_the_page_the_api_and_the_metrics_tell_the_truth(start_bench, mosquitto, tmp_path):
    bench = await start_bench(houses=2)
    far = in_a_group(bench, mosquitto, 1, status=STATUS, inverter={"name": HOSTILE})
    async with gateway(far, in_a_group(bench, mosquitto, 0)) as daemon:
        await bench.held(30)
        status = await daemon.status(lambda status: status["law"] == "neighbour")
        true_pu, true_kvar = bench.plant.state.v_pu[1], bench.q_kvar(1)
        metrics = (await daemon.get("metrics"))[1]
        page = await asyncio.to_thread(dom_of, await daemon.url(), tmp_path, 360)
        recent, trace = [json.loads((await daemon.get(f"api/{r}"))[1]) for r in ("recent", "trace")]
        replies = [await daemon.get(*ask) for ask in (["healthz"], ["../x"], ["", "POST"])]

    assert (await daemon.url()).startswith("http://127.0.0.1:")
    assert [code for code, _ in replies] == [200, 404, 405]
    assert status["v_high_pu"] == pytest.approx(true_pu, abs=0.004)
    inverter = status["inverters"][HOSTILE]
    assert (inverter["q_var"], inverter["q_set_var"]) == pytest.approx(
        [1000 * true_kvar] * 2, abs=400
    )
    assert ([*status["peers"]], status["ladder"]) == (["h0"], ["neighbour", "local"])
    assert "absorbing vars, because the voltage is high" in status["reason"]
    samples = {s.name: s for f in text_string_to_metric_families(metrics) for s in f.samples}
    power = samples["voltwarden_inverter_power_watts"]
    assert (power.labels["inverter"], power.value) == (HOSTILE, pytest.approx(7600, rel=0.05))
    rules = (ROOT / "edge_controller/deploy/alerts.yml").read_text()
    rules = re.sub(r"name: voltwarden-fleet.*?- name", "", rules, flags=re.S)
    assert set(re.findall(r"voltwarden_\w+", rules)) <= samples.keys()
    docs = (ROOT / "docs/pilot/watching.md").read_text()
    assert [name for name in samples if name.removeprefix("voltwarden_") not in docs] == []
    assert [key for key in status if f"`{key}`" not in docs] == []
    assert "&lt;img src=x" in page
    assert '<li aria-current="step">neighbour</li>' in page
    assert re.search(r'class="trace high" d="M', page)
    assert re.search(r'class="trace p" d="M.*class="trace q" d="M', page)
    assert {"pu", "V", "240", "kW, kvar"} <= set(re.findall(r">([^<]*)</text>", page))
    assert float(re.search(r">([\d.]+) V<", page)[1]) == pytest.approx(240 * true_pu, abs=2)
    assert recent[-1][1] == pytest.approx([true_pu] * 2, abs=0.01)
    assert trace[-1][3] == pytest.approx(7.6, rel=0.05)
    assert "//" not in page  # it needs nothing from elsewhere


@pytest.mark.parametrize("vendor", ["generic", "sma"])
async def test_a_producing_site_that_cannot_be_read_is_unhealthy_and_a_sleeping_one_is_not(
    start_bench, vendor
):
    bench = await start_bench(vendor=vendor)
    # A read that is under way at the unplugging must time out within the twenty cycles.
    async with gateway(bench.site(status=STATUS, inverter={"timeout_s": 1.0})) as daemon:
        await daemon.status(lambda status: status["law"])
        await bench.unplug()
        before = (await daemon.status())["cycles"]
        await daemon.status(lambda status: status["cycles"] >= before + 20)
        assert await daemon.get("healthz") == (503, "The voltage cannot be read.\n")
        assert "offline" in (await daemon.status())["alarms"][0]

        await bench.plug()
        await health(daemon, 200)
        set_sun(bench.plant, 0)
        await daemon.status(lambda status: status["asleep"])
        await bench.unplug()  # as many do at night
        await bench.steps(40)

        assert (await daemon.get("healthz"))[0] == 200


async def test_a_stuck_cycle_is_unhealthy_and_idle_clients_block_nobody(start_bench):
    [site] = load_sites([(await start_bench()).site()])
    server = serve_site(parse_listen(":0"), Monitor(site))  # no cycle ever comes
    idle = [socket.create_connection(server.server_address) for _ in range(8)]
    try:
        await asyncio.sleep(20 * site.control.period_s)

        assert await get(f"{server.url}healthz") == (503, "The cycle is stuck.\n")
        assert json.loads((await get(f"{server.url}api/status"))[1])["mode"] == "starting"
    finally:
        server.close()
        for client in idle:
            client.close()


@pytest.mark.parametrize(
    ("p_w", "state", "silent_s", "healthy"),
    [
        (20, State.RUNNING, 3600, True),  # it left the bus at dusk
        (20, State.RUNNING, 86400, False),  # and never came back
        (4000, State.RUNNING, 3600, False),
        (0, State.OFF_GRID, 3600, False),
    ],
)
async def test_silence_is_night_only_after_dusk(start_bench, p_w, state, silent_s, healthy):
    [site] = load_sites([(await start_bench()).site()])
    rating = Rating(w_max=8000, va_max=8000, var_inject_max=0, var_absorb_max=0)
    last = Reading(taken_at_s=0, voltages_pu=(1.0,), p_w=p_w, state=state, rating=rating)

    now = replace(Monitor(site).state, cycled_at_s=silent_s, seen_at_s=0, readings={"roof-0": last})

    assert (now.health_problem(silent_s) is None) == healthy


async def test_a_port_in_use_is_an_alarm_and_control_goes_on(start_bench):
    bench = await start_bench()
    with socket.create_server(("127.0.0.1", 0)) as taken:
        async with gateway(bench.site(status={"listen": f":{taken.getsockname()[1]}"})) as daemon:
            await daemon.logged("There is no status page")
            await bench.held()


async def test_the_fleet_shows_every_site_and_who_is_missing(start_bench, mosquitto, tmp_path):
    bench = await start_bench(houses=2)
    roster = write_toml(tmp_path / "operator.toml", {"url": mosquitto.url, "sites": ["h0", "h9"]})
    async with (
        gateway(*(in_a_group(bench, mosquitto, k) for k in (0, 1))),
        started("edge-controller", "fleet", roster, "--listen=:0", "--every=1") as fleet,
        aiomqtt.Client("127.0.0.1", mosquitto.port) as peer,
    ):
        url = await line_with(fleet.stdout, r"http://\S+")
        await bench.held(20)
        await peer.subscribe("voltwarden/lane/status/h0")
        summary = json.loads((await anext(peer.messages)).payload)
        hostile = summary | {"site": "odd", "alarms": [HOSTILE, "\x1b[2J"]}
        await peer.publish("voltwarden/lane/status/odd", json.dumps(hostile))
        await peer.publish("voltwarden/lane/status/junk", b"\xff")
        await line_with(fleet.stdout, r"odd .*\?\[2J")
        page = await asyncio.to_thread(dom_of, url, tmp_path)
        once = await command("edge-controller", "fleet", roster, "--json", "--wait=2")

    assert "&lt;img src=x" in page
    assert "Not heard." in page
    rows = {row["site"]: row for row in json.loads(once.stdout)["sites"]}
    assert (once.returncode, [*rows]) == (1, ["h9", "odd", "h0", "h1"])  # "odd" was seen
    assert (rows["h1"]["mode"], rows["h1"]["law"], rows["h1"]["ok"]) == (
        "control",
        "neighbour",
        True,
    )
    assert rows["h1"]["v_pu"] == pytest.approx(bench.v_pu(), abs=0.005)
