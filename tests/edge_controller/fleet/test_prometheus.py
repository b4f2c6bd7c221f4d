"""The shipped configuration, alert rules and dashboard, against a real Prometheus."""

import asyncio
import json
import re
import shutil
import subprocess
from contextlib import asynccontextmanager, suppress
from urllib.parse import urlencode, urlsplit

import aiomqtt
import pytest

from edge_controller.mqtt import topics
from tests.support.files import ROOT
from tests.support.fleet import SETTINGS, alarmed, answering, summary, watching, write_desk
from tests.support.gateway import STATUS, gateway
from tests.support.processes import eventually, free_port, get

DEPLOY = ROOT / "edge_controller/deploy"
RULES = (DEPLOY / "alerts.yml").read_text()
ALERTS = re.findall(r"alert: (\w+)", RULES)
SITE = 'instance="desk", site="h1"'
CONTROL = {'mode{mode="control"}': 1}
LIMITS = {"voltage_min_pu": 0.95, "voltage_max_pu": 1.05}

# By alert: the minutes after which it fires, the series that make it, and changes that must not.
CASES = {
    "SiteUnhealthy": (2, {"healthy": 0}, [{"healthy": 1}]),
    "VoltageOutOfLimits": (
        5,
        {"voltage_high_pu": 1.06, "voltage_low_pu": 1.0} | LIMITS | CONTROL,
        [{"voltage_high_pu": 1.049}, {'mode{mode="control"}': 0}],
    ),
    "AlarmStands": (15, {"alarms": 1, "asleep": 0}, [{"alarms": 0}, {"asleep": 1}]),
    "SteppedDown": (30, {"stepped_down": 1}, [{"stepped_down": 0}]),
    "DeepCurtailment": (
        60,
        {"cap_pu": 0.5} | CONTROL,
        [{"cap_pu": 0.6}, {'mode{mode="control"}': 0}],
    ),
    "EnergyLost": (
        30,
        {"energy_lost_kwh": 3, "energy_available_kwh": 20} | CONTROL,
        [{"energy_available_kwh": 40}, {"energy_lost_kwh": 0.5, "energy_available_kwh": 1}],
    ),
    "LeftStopped": (1440, {'mode{mode="stopped"}': 1}, [{'mode{mode="stopped"}': 0}]),
    "FleetDown": (5, {'up{job="voltwarden-fleet"}': 0}, [{'up{job="voltwarden-fleet"}': 1}]),
    "BrokerLost": (5, {"fleet_connected": 0}, [{"fleet_connected": 1}]),
    "DeskFilesFail": (15, {"fleet_file_problems": 1}, [{"fleet_file_problems": 0}]),
    "SiteSilent": (10, {"heard": 0, "fleet_connected": 1}, [{"heard": 1}, {"fleet_connected": 0}]),
    "StopUnheard": (1, {'finding{code="stop-unheard"}': 1}, []),
    "RevokedSiteHeard": (5, {'finding{code="revoked"}': 1}, []),
    "CriticalAlarm": (5, {'finding{code="law-failed", severity="critical"}': 1}, []),
    "Drift": (1440, {'finding{code="version-drift"}': 1}, []),
    "GatewayDown": (10, {'up{job="voltwarden"}': 0}, [{'up{job="voltwarden"}': 1}]),
    "CyclesSkipped": (
        16,
        {"skipped_cycles_total": "0+2", "cycles_total": "0+60"},
        [{"skipped_cycles_total": "0+0.5"}],
    ),
    "MessagesDropped": (
        6,
        {"dropped_messages_total": "0+18"},
        [{"dropped_messages_total": "0+5"}],
    ),
}


def installed(name):
    return shutil.which(name) or pytest.skip(f"{name} is not installed")


def rule_test(alert, series, firing_by_minute, step):
    inputs = []
    for selector, values in series.items():
        name, _, labels = selector.rstrip("}").partition("{")
        full = f"{'voltwarden_' * (name != 'up')}{name}{{{SITE}, {labels}}}"
        inputs.append({"series": full, "values": f"{values}x{max(firing_by_minute) // step}"})
    count = f'count(ALERTS{{alertname="{alert}", alertstate="firing"}}) or vector(0)'
    checks = [
        {"expr": count, "eval_time": f"{at}m", "exp_samples": [{"labels": "{}", "value": firing}]}
        for at, firing in firing_by_minute.items()
    ]
    return {
        "name": alert,
        "interval": f"{step}m",
        "input_series": inputs,
        "promql_expr_test": checks,
    }


@pytest.mark.slow
@pytest.mark.parametrize("step", [1, 60])  # minutes, since a day is slow to go through by each
def test_each_alert_fires_after_its_time_and_not_before_nor_without_its_cause(tmp_path, step):
    tests = []
    for alert, (minutes, series, calm) in CASES.items():
        if (minutes > 60) == (step == 60):
            tests.append(rule_test(alert, series, {minutes - step: 0, minutes: 1}, step))
            tests += [rule_test(alert, series | c, {minutes + 15 * step: 0}, step) for c in calm]
    rules = {"rule_files": [str(DEPLOY / "alerts.yml")], "evaluation_interval": f"{step}m"}
    (path := tmp_path / "tests.json").write_text(json.dumps(rules | {"tests": tests}))

    done = subprocess.run([installed("promtool"), "test", "rules", path], capture_output=True)

    assert done.returncode == 0, (done.stdout + done.stderr).decode()
    assert sorted(CASES) == sorted(ALERTS)


def test_the_manual_lists_every_alert():
    docs = (ROOT / "docs/pilot/watching.md").read_text()

    assert [alert for alert in ALERTS if f"`{alert}`" not in docs] == []


class Prometheus:
    def __init__(self, port):
        self._url = f"http://127.0.0.1:{port}/api/v1"

    async def ask(self, route, **query):
        with suppress(ConnectionError):
            code, text = await get(f"{self._url}/{route}?{urlencode(query)}")
            if code != 503:  # it is starting
                assert code == 200, text
                return json.loads(text)["data"]
        return None

    async def fires(self, wanted):
        async def firing():
            await asyncio.sleep(0.3)
            alerts = (await self.ask("alerts") or {}).get("alerts", [])
            return {(a["labels"]["alertname"], a["labels"].get("site")) for a in alerts}

        # On a busy machine the real gateway does skip cycles, and that alert is right either way.
        busy = {("CyclesSkipped", "real")}
        await eventually(firing, lambda found: found - busy == wanted, seconds=90)


@asynccontextmanager
async def prometheus(folder, fleet_url, gateway_url):
    """On the shipped files, with no waiting."""
    config = (DEPLOY / "prometheus.yml").read_text().replace("30s", "1s")
    config = config.replace("127.0.0.1:8081", urlsplit(fleet_url).netloc)
    (folder / "prometheus.yml").write_text(
        config.replace("[]", f"[{urlsplit(gateway_url).netloc}]")
    )
    (folder / "alerts.yml").write_text(re.sub(r" +for: \w+\n", "", RULES))
    address = f"--web.listen-address=127.0.0.1:{(port := free_port())}"
    files = "--config.file=prometheus.yml", "--storage.tsdb.path=data"
    process = await asyncio.create_subprocess_exec(
        installed("prometheus"), address, *files, cwd=folder, stderr=subprocess.DEVNULL
    )
    try:
        yield Prometheus(port)
    finally:
        process.kill()
        await process.wait()


async def dashboard_values(server, site):
    """By panel and legend. Each variable and each query must give something."""
    text = (DEPLOY / "grafana-dashboard.json").read_text()
    dashboard = json.loads(text.replace("$job", "voltwarden-fleet").replace("$site", site))
    for variable, wanted in zip(
        dashboard["templating"]["list"][1:], ["voltwarden-fleet", site], strict=True
    ):
        series, label = re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]).groups()
        assert wanted in await server.ask(f"label/{label}/values", **{"match[]": series})
    values = {}
    for panel in dashboard["panels"]:
        for target in panel.get("targets", []):
            found = (await server.ask("query", query=target["expr"]))["result"]
            assert found, target["expr"]
            values[panel["title"], target["legendFormat"]] = float(found[0]["value"][1])
    return values


@pytest.mark.slow
async def test_it_scrapes_the_fleet_for_the_dashboard_and_the_alerts(
    start_bench, mosquitto, tmp_path
):
    quiet = [
        summary("fine"),
        summary("night", asleep=True, law=None, **alarmed("device-offline", "It has left.")),
        summary("lightly-capped", cap_pu=0.8, lost_kwh=1.5),
    ]
    troubled = {
        "high": ({"voltage_pu": [1.03, 1.06]}, ["VoltageOutOfLimits"]),
        "low": ({"voltage_pu": [0.94, 1.0]}, ["VoltageOutOfLimits"]),
        "sick": ({"healthy": False}, ["SiteUnhealthy"]),
        "failed": (alarmed("law-failed", '"}\n'), ["CriticalAlarm", "AlarmStands"]),
        "warned": (alarmed("oscillation", "It swung."), ["AlarmStands"]),
        "alone": ({"law": "local"}, ["SteppedDown"]),
        "capped": ({"cap_pu": 0.5, "lost_kwh": 5}, ["DeepCurtailment", "EnergyLost"]),
        "stopped": ({"mode": "stopped", "voltage_pu": [1.07, 1.07]}, ["LeftStopped"]),
        "drifted": ({"settings": SETTINGS | {"margin_pu": 0.01}}, ["Drift"]),
        "deaf": ({}, ["StopUnheard"]),
        "stolen": ({}, ["RevokedSiteHeard"]),
    }
    sent = [*quiet, *(summary(name, **changes) for name, (changes, _) in troubled.items())]
    firing = {(alert, name) for name, (_, alerts) in troubled.items() for alert in alerts}
    # One real gateway is both in the fleet and scraped directly. Its law and version stand apart.
    firing |= {("SiteSilent", "absent"), ("Drift", "real")}
    bench = await start_bench(source_pu=1.0)
    real = bench.site(
        site={"name": "real"}, peers={"url": mosquitto.url, "group": "lane"}, status=STATUS
    )
    operator = write_desk(tmp_path / "desk", mosquitto.url, ["absent", "drifted"], ["stolen"])
    async with aiomqtt.Client("127.0.0.1", mosquitto.port) as desk:
        stop = {"version": 1, "stop": True, "ramp_s": 0, "issued_ms": 1}
        await desk.publish(topics.stop_of("deaf"), json.dumps(stop), qos=1, retain=True)

    async with (
        gateway(real) as daemon,
        watching(operator, "--every=1") as fleet,
        prometheus(tmp_path, fleet.url, await daemon.url()) as server,
    ):
        async with answering(mosquitto, *sent):
            await server.fires(firing)
            values = await dashboard_values(server, "real")
        assert values["Sites heard", ""] == len(sent) + 1
        assert (values["Sites silent", ""], values["Out of limits", ""]) == (1, 3)
        assert values["Voltage in volts", "highest"] == pytest.approx(240 * bench.v_pu(), abs=2)
        assert values["P and Q", "P (kW)"] == pytest.approx(bench.plant.state.p_kw[0], rel=0.05)

        await daemon.stop()
        await mosquitto.stop()
        (tmp_path / "desk/planned.json").write_text("{")
        down = ("GatewayDown", None)
        await server.fires({down, ("BrokerLost", None), ("DeskFilesFail", None)})
        assert (await server.ask("query", query="voltwarden_voltage_high_pu"))["result"] == []

        fleet.process.terminate()
        await server.fires({down, ("FleetDown", None)})
