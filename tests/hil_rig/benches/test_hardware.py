"""Gateways and inverters outside the rig. Separate processes stand in for both."""

import asyncio
import csv
import json
import signal

import pytest

from hil_rig.benches.live.real import standing_in
from tests.support.fast_clock import leap_when_idle
from tests.support.files import make_plant, write_scenario, write_toml
from tests.support.processes import command, free_port, line_with, started

FAST = {"inverter": {"lag_s": 0.2}, "control": {"period_s": 0.2}}


@pytest.mark.parametrize("place", ["", pytest.param("=pty", marks=pytest.mark.slow)])
@pytest.mark.slow
async def test_an_external_gateway_is_waited_for_and_scored_with_the_rest(tmp_path, place):
    path = write_scenario(
        tmp_path, houses=2, source_pu=1.036, time={"end": "12:00:10", "settle_s": 7}, **FAST
    )
    trace = tmp_path / "trace.csv"
    arguments = ("--law=local", f"--external=h2{place}", "--json", "--trace", trace)
    async with started("hil-rig", "run", path, *arguments) as rig:
        url = await line_with(rig.stderr, r"(tcp|rtu)://\S+")
        await asyncio.sleep(1)
        assert len(trace.read_text().splitlines()) <= 1  # nothing is scored yet
        inverter = {"name": "roof", "url": url, "nominal_v": 240, "response_s": 0.5}
        site = {"control": {"mode": "control", "period_s": 0.2}, "inverter": [inverter]}
        async with started("edge-controller", "run", write_toml(tmp_path / "site.toml", site)):
            scores = json.loads((await rig.communicate())[0])

    rows = [row for row in csv.DictReader(trace.read_text().splitlines()) if row["site"] == "h2"]
    uncontrolled = await command("hil-rig", "run", path, "--law=none", "--json")
    assert json.loads(uncontrolled.stdout)["peak_pu"] > 1.053
    assert float(rows[0]["available_kw"]) < 1  # the sun waited to rise
    assert float(rows[-1]["q_kvar"]) < -1
    assert (scores["sites"], scores["over_pct"], scores["valid"]) == (2, 0, True)
    assert scores["fallback_pct"] == 0  # of h1 alone, since the law at h2 is not known


@pytest.fixture
async def stand_in(tmp_path):
    """A 2 kVA inverter that takes one client, on a calm grid of its own."""
    (folder := tmp_path / "real").mkdir()
    tables = FAST | {"inverter": {"lag_s": 0.2, "vendor": "kaco"}}
    path = write_scenario(folder, source_pu=0.99, pv={"per_load": 1.0, "scale": 0.9}, **tables)
    async with started("sim-plant", "serve", path, "--port=0") as server:
        yield server, await line_with(server.stdout, r"tcp://\S+")


@pytest.mark.slow
async def test_a_real_inverter_is_steered_by_the_simulated_voltage_and_scaled(tmp_path, stand_in):
    path = write_scenario(tmp_path, pv={"scale": 0.1}, time={"end": "12:00:10"}, **FAST)
    trace, url = tmp_path / "trace.csv", stand_in[1]

    done = await command(
        "hil-rig", "run", path, "--law=local", f"--real=h1={url}", "--trace", trace
    )

    assert done.returncode == 0, done.stderr
    first, *_, last = csv.DictReader(trace.read_text().splitlines())
    assert float(first["p_kw"]) == pytest.approx(0.9 * 8, rel=0.02)  # its sun, at the site's size
    assert float(first["v_pu"]) > 1.053
    assert float(last["q_kvar"]) < -1  # its own grid would call for none
    assert float(last["v_pu"]) <= 1.05
    await asyncio.sleep(1)
    [device] = json.loads((await command("edge-controller", "scan", url, "--json")).stdout)[
        "devices"
    ]
    assert abs(device["q_var"]) < 50  # it was handed back


@pytest.mark.slow
async def test_a_real_inverter_that_is_lost_voids_the_run(tmp_path, stand_in):
    path = write_scenario(tmp_path, time={"end": "12:00:30"}, **FAST)
    async with started("hil-rig", "run", path, "--law=local", f"--real=h1={stand_in[1]}") as rig:
        await line_with(rig.stderr, "%")
        stand_in[0].kill()
        out, err = await rig.communicate()

    assert (rig.returncode, out) == (1, b"")
    assert b"was lost" in err


@pytest.mark.slow
async def test_a_run_that_fell_behind_the_clock_is_invalid(tmp_path):
    path = write_scenario(tmp_path, time={"end": "12:00:03"}, **FAST)
    async with started("hil-rig", "run", path, "--law=none", "--bench=live", "--json") as rig:
        await line_with(rig.stderr, "%")
        rig.send_signal(signal.SIGSTOP)
        await asyncio.sleep(2.5)
        rig.send_signal(signal.SIGCONT)
        out, err = await rig.communicate()

    assert (rig.returncode, json.loads(out)["valid"]) == (1, False)
    assert json.loads(out)["timing"]["longest_stall_s"] >= 2
    assert b"invalid" in err


@pytest.mark.parametrize(
    ("option", "status", "named"),
    [
        ("--external=h9", 2, "It has: h1"),
        ("--external=h1=http://x", 2, "must start with tcp://"),
        ("--real=h1", 2, "must start with tcp://"),
        ("--real=h1=tcp://127.0.0.1:{port}", 1, "edge-controller scan"),
    ],
)
@pytest.mark.slow
async def test_a_mistake_is_named(tmp_path, option, status, named):
    option = option.format(port=free_port())

    done = await command("hil-rig", "run", write_scenario(tmp_path), "--law=local", option)

    assert done.returncode == status
    assert named in done.stderr


@pytest.mark.parametrize("vendor", ["solaredge", "huawei", "sungrow"])
async def test_an_inverter_of_a_makers_own_map_can_stand_in(start_bench, monkeypatch, vendor):
    leap_when_idle(monkeypatch)
    real = await start_bench(vendor=vendor)
    plant = make_plant(real.folder)

    async with standing_in(plant, 0, real.url(), 1):
        assert plant.stand_ins_pu[0] == pytest.approx(0.95, abs=0.01)
