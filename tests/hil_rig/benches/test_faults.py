"""Each fault does what it says, on the wire and in the plant. They use the pytest plugin."""

import json
import re
import socket
import subprocess
import sys
import time
import tomllib
from contextlib import closing
from urllib.parse import urlsplit

import numpy as np
import pytest
import serial
from pymodbus.framer import FramerRTU

from edge_controller.base.errors import InputError, RunError
from hil_rig.benches.peer_faults import delays_s
from sim_plant.faults.board import Board
from sim_plant.faults.kinds import KINDS, Fault
from sim_plant.scenario import load_scenario
from tests.support.files import ROOT, STREET, lane, make_plant, write_scenario, write_toml
from tests.support.processes import command

READ = bytes.fromhex("0007 0000 0006 01 03 9c40 0002")
SUNS = bytes.fromhex("0007 0000 0007 01 03 04") + b"SunS"


def with_faults(path, *faults):
    return write_toml(path, tomllib.loads(path.read_text()) | {"fault": list(faults)})


def connect(farm):
    url = urlsplit(farm.urls["house"])
    return closing(socket.create_connection((url.hostname, url.port), timeout=10))


def ask(client, request=READ, wait_s=10.0):
    client.settimeout(wait_s)
    try:
        client.sendall(request)
        return client.recv(300) or "closed"
    except TimeoutError:
        return "silence"
    except ConnectionError:
        return "closed"


@pytest.mark.parametrize(
    ("kind", "keys", "reply"),
    [
        ("modbus-silence", {}, "silence"),
        ("modbus-drop", {}, "closed"),
        ("inverter-reboot", {}, "closed"),
        ("modbus-exception", {"code": 6}, bytes.fromhex("0007 0000 0003 01 83 06")),
    ],
)
def test_a_modbus_fault_is_on_the_wire_until_it_ends(inverter_farm, kind, keys, reply):
    farm = inverter_farm(period_s=0.1)
    fault = farm.inject(kind, **keys)
    farm.run(0.2)
    with connect(farm) as client:
        assert ask(client, wait_s=0.5 if reply == "silence" else 10) == reply

    farm.clear(fault)
    farm.run(0.2)
    with connect(farm) as client:
        assert ask(client) == SUNS


@pytest.mark.parametrize(("kind", "first"), [("modbus-delay", 7), ("modbus-late", 8)])
def test_a_later_reply_waits_for_a_delayed_one_and_overtakes_a_late_one(inverter_farm, kind, first):
    farm = inverter_farm(period_s=0.1)
    fault = farm.inject(kind, delay_s=2)
    farm.run(0.2)
    with connect(farm) as client:
        assert ask(client, wait_s=0.1) == "silence"
        farm.clear(fault)
        farm.run(0.2)

        assert ask(client, b"\0\x08" + READ[2:])[1] == first


def test_garbled_replies_follow_the_seed(inverter_farm):
    def replies():
        farm = inverter_farm(period_s=0.1)
        farm.inject("modbus-garble", share=0.5)
        farm.run(0.2)
        with connect(farm) as client:
            return [ask(client) for _ in range(40)]

    first = replies()

    assert 10 < first.count(SUNS) < 30
    assert replies() == first


def test_one_client_shuts_out_a_second(inverter_farm):
    farm = inverter_farm(period_s=0.1)
    with connect(farm) as first:
        farm.inject("modbus-one-client")
        farm.run(0.2)
        with pytest.raises(ConnectionError), connect(farm) as second:
            second.sendall(READ)
            second.recv(300)
            second.sendall(READ)
        assert ask(first) == SUNS


def test_noise_falls_on_a_serial_line_and_is_refused_on_tcp(inverter_farm):
    farm, request = inverter_farm(period_s=0.1, rtu=True), READ[6:]
    request += FramerRTU.compute_CRC(request).to_bytes(2)
    with serial.Serial(urlsplit(farm.urls["house"]).path, 115200, timeout=10) as line:
        line.write(request)
        clean = line.read(9)
        farm.inject("rtu-noise")
        farm.run(0.2)
        line.write(request)

        assert b"SunS" in clean
        assert len(line.read(10)) == 10
    with pytest.raises(InputError, match="no site on RTU"):
        inverter_farm().inject("rtu-noise")


@pytest.mark.parametrize(
    ("kind", "keys", "quantity", "change"),
    [
        ("source-step", {"by_pu": 0.02}, "v_pu", 0.02),
        ("sag", {"v_pu": 0.808}, "v_pu", -0.195),
        ("tap-move", {"steps": -4}, "v_pu", -0.025),
        ("load-step", {"factor": 0}, "v_pu", 0.024),
        ("switch", {"open": ["Line.Second"]}, "v_pu", 0.026),
        ("switch", {"open": ["line.first", "line.second"]}, "p_kw", -6.4),
        ("cloud", {"factor": 0.5}, "available_kw", -3.2),
        ("inverter-sleep", {}, "available_kw", -6.4),
        ("inverter-trip", {}, "curtailed_kw", 6.4),
    ],
)
def test_a_fault_in_the_plant_comes_and_goes_on_cue(inverter_farm, kind, keys, quantity, change):
    farm = inverter_farm(bench="memory")
    farm.inject(kind, at_s=2, for_s=3, **keys)

    values = getattr(farm.run(7), quantity)[:, 0]

    assert values - values[0] == pytest.approx([0, 0, *[change] * 3, 0, 0], rel=0.1, abs=1e-5)


@pytest.mark.parametrize(
    "parked", ["New Line.tie like=l2 enabled=no", "New Line.tie like=l2\nOpen Line.tie 2"]
)
def test_a_tie_can_be_closed(tmp_path, inverter_farm, parked):
    feeder = lane(tmp_path, houses=2)
    feeder.write_text(feeder.read_text() + parked.replace("l2", "l2 bus1=b0.1 bus2=b2.1") + "\n")
    farm = inverter_farm(write_scenario(tmp_path, feeder=feeder), bench="memory")
    farm.inject("switch", at_s=1, for_s=1, close=["line.tie"])

    before, during, after = farm.run(3).v_pu[:, 1]

    assert during < before - 0.01
    assert after == pytest.approx(before, abs=1e-5)


def test_the_readings_lie_and_the_truth_stays(tmp_path):
    plant = make_plant(tmp_path, houses=4, inverter={"noise_pu": 0.0})
    before = plant.meters.voltage_v
    faults = [{"kind": "frozen-reading", "site": "h1"}, {"kind": "zero-reading", "site": "h2"}]
    faults += [{"kind": "biased-reading", "site": "H3", "by_pu": 0.05}]
    for keys in (*faults, {"kind": "source-step", "by_pu": 0.02}):
        plant.faults.add(Fault(**keys), "test")

    true_v = 240 * plant.step(0).v_pu

    assert true_v[0] > before[0] + 4
    assert plant.meters.voltage_v == pytest.approx(
        [before[0], 0, true_v[2] + 12, true_v[3]], abs=0.1
    )


@pytest.mark.parametrize(
    ("faults", "q_kvar"),
    [
        ([], 0),
        (["dead-timer"], -1),
        (["dead-timer", "wrong-sign"], 1),
        (["dead-timer", "inverter-reboot"], 0),
    ],
)
def test_what_a_killed_gateway_leaves_behind(inverter_farm, faults, q_kvar):
    farm = inverter_farm(law="local", bench="memory")
    farm.inject("source-step", by_pu=0.04)
    assert farm.run(30).q_kvar[-1, 0] < -2
    for kind in ("gateway-kill", *faults):
        farm.inject(kind)

    assert np.sign(farm.run(70).q_kvar[-1, 0].round(2)) == q_kvar


def test_messages_are_lost_delayed_doubled_and_parted():
    def fate(sender="a1", **keys):
        board = Board(["a1", "a2", "b"], seed=0)
        board.add(Fault(**keys), "test")
        board.advance(1.0)
        return [delays_s(board, sender, receiver) for receiver in ("a2", "b")]

    assert fate(kind="mqtt-loss", site="b") == [[0], []]
    assert fate(kind="mqtt-delay", site="a1", delay_s=3.0) == [[3], [3]]
    assert fate(kind="mqtt-duplicates") == [[0, 0], [0, 0]]
    assert fate(kind="mqtt-partition", site="a*") == [[0], []]
    assert fate(kind="broker-restart") == [[], []]


LIES = [
    {"kind": "peer-greedy"},
    *({"kind": "peer-greedy", "asks": [ask]} for ask in ("absorb", "inject", "curtail")),
    {"kind": "biased-reading", "site": "h4", "by_pu": 0.15},
]


@pytest.mark.parametrize("law", ["neighbour", "coordinated"])
@pytest.mark.parametrize("bound_pu", [0.02, 0.3])
@pytest.mark.parametrize("lie", LIES, ids=["all", "absorb", "inject", "curtail", "stuck-high"])
@pytest.mark.slow
def test_one_liar_cannot_curtail_the_rest_beyond_the_bound(
    tmp_path, inverter_farm, law, bound_pu, lie
):
    tables = {"pv": {"scale": 1.0}, "peers": {"max_curtail_pu": bound_pu}}
    path = write_scenario(tmp_path, houses=4, source_pu=1.01, **tables)
    farm = inverter_farm(path, law=law, bench="memory")
    assert farm.run(60).curtailed_kw[-1].max() < 0.02 * 8
    fault = farm.inject(**lie)

    during = farm.run(200)

    assert np.ptp(during.q_kvar[:, :3]) > 0.5 or during.curtailed_kw[:, :3].max() > 0.1  # heard
    assert during.curtailed_kw[:, :3].max() <= (bound_pu + 0.005) * 8
    farm.clear(fault)
    assert farm.run(200).curtailed_kw[-1].max() < 0.02 * 8


@pytest.mark.slow
async def test_a_scenarios_faults_strike_real_processes_and_a_real_broker(tmp_path, mosquitto):
    fast = {"inverter": {"lag_s": 0.2}, "control": {"period_s": 0.2}}
    path = with_faults(
        write_scenario(tmp_path, houses=3, time={"end": "12:00:34", "settle_s": 31}, **fast),
        {"kind": "gateway-kill", "site": "h1", "at_s": 3, "for_s": 1},
        {"kind": "gateway-freeze", "site": "h2", "at_s": 3, "for_s": 2},
        {"kind": "clock-jump", "site": "h3", "at_s": 1, "by_s": -1e8},
        {"kind": "rtu-noise", "site": "h3", "at_s": 1, "for_s": 1, "share": 0.3},
        {"kind": "broker-restart", "at_s": 10, "for_s": 2},
        {"kind": "mqtt-partition", "site": "h1", "at_s": 22},
    )
    logs = tmp_path / "logs"
    arguments = ("--law=neighbour", "--bench=live", "--broker", mosquitto.url, "--logs", logs)

    done = await command("hil-rig", "run", path, *arguments, "--json")

    assert json.loads(done.stdout)["over_pct"] == 0
    h1, h2, h3 = ((logs / f"edge-controller-{k}.log").read_text() for k in (1, 2, 3))
    assert (h1.count("Simulated inverter"), h1.count("Stopped after")) == (2, 1)
    assert int(re.search(r"\((\d+) skipped\)", h2)[1]) >= 8
    assert time.strftime("%Y-%m-", time.localtime(time.time() - 1e8)) in h3
    assert "rtu://" in (logs / "h3.toml").read_text()
    assert all("The broker at" in log for log in (h1, h2, h3))
    laws = [re.findall(r"law in force is (\w+)", log)[-1] for log in (h1, h2, h3)]
    assert laws == ["local", "neighbour", "neighbour"]


@pytest.mark.parametrize(
    ("fault", "named"),
    [
        ({"kind": "modbus-silent"}, 'Did you mean "modbus-silence"'),
        ({"kind": "modbus-delay"}, "needs delay_s"),
        ({"kind": "sag", "v_pu": 0.5, "site": "h1"}, "sag takes no site"),
        ({"kind": "sag", "v_pu": 60}, "such as 0.6"),
        ({"kind": "inverter-trip", "site": "h77"}, "such as h1"),
        ({"kind": "gateway-kill", "site": "h77"}, "such as h1"),
        ({"kind": "inverter-trip", "at_s": 43200}, "from time.start"),
        ({"kind": "tap-move", "steps": 1}, "no such RegControl"),
        ({"kind": "switch", "open": ["sw1"]}, "no element 'sw1'"),
    ],
)
def test_a_mistake_in_a_fault_is_named_before_the_run(tmp_path, inverter_farm, fault, named):
    path = with_faults(write_scenario(tmp_path, feeder=STREET), fault)

    with pytest.raises(InputError, match=rf"scenario.toml: fault\[1\].*{named}"):
        inverter_farm(path, law="local", bench="memory")


def test_a_gateway_that_dies_fails_the_test(inverter_farm):
    with pytest.raises(RunError, match="ended with status 3"):
        inverter_farm(command=[sys.executable, "-c", "exit(3)"], period_s=0.1)


def test_the_docs_list_each_kind_and_their_example_loads(tmp_path):
    page = (ROOT / "docs/test/faults.md").read_text()
    path = write_scenario(tmp_path)
    path.write_text(path.read_text() + re.search(r"```toml\n(.*?)```", page, re.S)[1])

    assert [kind for kind in KINDS if f"`{kind}`" not in page] == []
    assert len(load_scenario(path).fault) == 2


@pytest.mark.slow
def test_the_docs_first_test_fails_and_then_passes_in_another_repository(tmp_path):
    code = re.search(r"```python\n(.*?)```", (ROOT / "docs/test/pytest.md").read_text(), re.S)[1]
    mended = code.replace("period_s=0.25", 'period_s=0.25, law="local"')
    (tmp_path / "test_first.py").write_text(code + mended.replace("def test_", "def test_ours_"))

    done = subprocess.run([sys.executable, "-m", "pytest"], cwd=tmp_path, capture_output=True)

    assert len(code.splitlines()) <= 10
    assert b"1 failed, 1 passed" in done.stdout
    assert b"::test_ours_" not in done.stdout


@pytest.mark.slow
def test_a_short_soak_holds():
    soak = [sys.executable, ROOT / "benchmarks/soak.py", "--hours=3"]

    figures = json.loads(subprocess.run(soak, capture_output=True).stdout)

    assert figures["kinds"] == len(KINDS)
    assert figures["out_of_limits_as_they_ended"] > 0
    assert (figures["slow_recoveries"], figures["commands_beyond_a_limit"]) == ([], 0)


def test_a_fault_with_nothing_to_strike_is_refused(inverter_farm):
    with pytest.raises(InputError, match="nothing to strike"):
        inverter_farm(law="local", bench="memory").inject("broker-restart")


@pytest.mark.slow
@pytest.mark.parametrize(
    "fault", [{"kind": "inverter-trip", "site": "h2"}, {"kind": "switch", "open": ["line.l2"]}]
)
async def test_a_comparison_names_the_faults_and_spares_no_yardstick(tmp_path, fault):
    path = with_faults(write_scenario(tmp_path, houses=2, time={"end": "12:00:30"}), fault)

    done = await command("hil-rig", "compare", path, "--law=local", "--json")

    rows = json.loads(done.stdout)["rows"]
    assert {row["worst_site_curtailed_pct"] for row in rows} == {100}
    assert ("optimum" in [row["law"] for row in rows]) == (fault["kind"] != "switch")
    assert f"faults: {fault['kind']}" in done.stdout
