"""The live bench, with its real processes."""

import json
import signal

import psutil
import pytest

from edge_controller.laws import PLANNED_LAWS
from tests.support.files import lane, regulated_lane, shared, write_scenario
from tests.support.processes import command, free_port, started, until

CENTRAL = ("projected-newton", "gradient", "scaled-gradient")


def short_scenario(folder, seconds=15, source_pu=1.012, settle_s=2, **tables):
    """A cloud and then sun, on a lane that needs most of its vars.

    The benches start up differently, so no law acts under the cloud. There is no noise either.
    """
    (folder / "cloud.csv").write_text("time_s,value\n43200,0.1\n43203,0.1\n43203.2,1\n43260,1\n")
    return write_scenario(
        folder,
        houses=4,
        source_pu=source_pu,
        pv={"profile": "cloud.csv", "per_load": 8.0},
        inverter={"lag_s": 0.2, "noise_pu": 0.0, "family": "mixed"},
        control={"period_s": 0.2},
        time={"end": f"12:00:{seconds:02}", "settle_s": settle_s},
        **tables,
    )


async def scores(*arguments):
    done = await command("hil-rig", "run", *arguments, "--json")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout) | {"progress": done.stderr}


@pytest.mark.parametrize(
    ("law", "options"),
    [
        ("local", {}),
        ("neighbour", {}),
        # When a cap starts to bite depends on single cycles, so this one is scored at rest.
        pytest.param(
            "neighbour", {"source_pu": 1.04, "seconds": 40, "settle_s": 35}, marks=pytest.mark.slow
        ),
    ],
)
@pytest.mark.slow
async def test_the_two_benches_agree(tmp_path, law, options):
    path = short_scenario(tmp_path, **options)

    live = await scores(path, "--law", law, "--bench", "live")

    memory, uncontrolled = await scores(path, "--law", law), await scores(path, "--law", "none")
    assert uncontrolled["over_pct"] > 80
    assert live["over_pct"] == pytest.approx(memory["over_pct"], abs=8)
    assert live["peak_pu"] == pytest.approx(memory["peak_pu"], abs=0.003)
    assert live["waste_kw"] == pytest.approx(memory["waste_kw"], rel=0.1)
    worst = "worst_site_curtailed_pct"
    assert live[worst] == pytest.approx(memory[worst], abs=1.5)
    assert "100 %" in live["progress"]


@pytest.mark.slow
@pytest.mark.parametrize("loss", [0.0, 1.0])
async def test_a_named_broker_is_used_and_messages_are_lost_on_the_wire(tmp_path, mosquitto, loss):
    path, logs = short_scenario(tmp_path, seconds=8, peers={"loss": loss}), tmp_path / "logs"

    await scores(path, "--law=neighbour", "--bench=live", "--broker", mosquitto.url, "--logs", logs)

    assert not (logs / "broker.log").exists()
    heard = "law in force is neighbour" in (logs / "edge-controller-1.log").read_text()
    assert heard == (loss == 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "law",
    [
        pytest.param(law, marks=() if law in ("two-level", "dual-ascent") else pytest.mark.full)
        for law in PLANNED_LAWS
    ],
)
async def test_each_papers_law_holds_the_voltage_live(tmp_path, law):
    feeder = lane(tmp_path, houses=4)
    feeder.write_text(feeder.read_text().replace("pf=1", "kvar=2"))
    path, logs = tmp_path / "scenario.toml", tmp_path / "logs"
    write_scenario(
        tmp_path,
        feeder=feeder,
        inverter={"lag_s": 0.2, "family": "mixed"},
        control={"period_s": 0.2},
        plan={"load_meters": True},
        time={"end": "12:00:16", "settle_s": 11},
    )

    live = await scores(path, "--law", law, "--bench", "live", "--logs", logs)

    memory = await scores(path, "--law", law)
    assert (await scores(path, "--law", "none"))["over_pct"] == 100
    assert live["over_pct"] == 0
    if law != "local-integral":  # it keeps for good whatever its start-up made it overshoot by
        assert live["waste_kw"] == pytest.approx(memory["waste_kw"], rel=0.1)
    log = "".join(path.read_text() for path in logs.glob("edge-controller*.log"))
    assert log.count(f"The law in force is {law}.") >= 4
    assert (logs / "agents-1.log").exists() == (law in ("two-level", "coordinated", *CENTRAL))
    assert ("Simulated load meter" in log) == (law in ("dual-ascent", "two-level"))


@pytest.mark.full
async def test_area_controllers_move_the_taps_live(tmp_path):
    path = write_scenario(
        tmp_path,
        feeder=regulated_lane(tmp_path, branches=2),
        inverter={"lag_s": 0.2},
        control={"period_s": 0.2},
        time={"end": "12:00:30", "settle_s": 26},
    )

    live = await scores(path, "--law=accelerated-dual", "--bench=live")

    assert (await scores(path, "--law=local-dual"))["over_pct"] == 100  # vars alone cannot do it
    assert (live["over_pct"], live["under_pct"]) == (0, 0)


async def test_an_absent_broker_is_an_error_and_not_a_score(tmp_path):
    broker = f"mqtt://127.0.0.1:{free_port()}"

    done = await command(
        "hil-rig",
        "run",
        short_scenario(tmp_path),
        "--law=neighbour",
        "--bench=live",
        "--broker",
        broker,
    )

    assert (done.returncode, done.stdout) == (1, "")


def alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.parametrize("ending", ["Ctrl-C", "early Ctrl-C", "kill", "a gateway dies"])
@pytest.mark.slow
async def test_no_process_is_left_behind(tmp_path, ending):
    path = short_scenario(tmp_path, seconds=59)
    async with started("hil-rig", "run", path, "--law=neighbour", "--bench=live") as rig:
        parent = psutil.Process(rig.pid)
        if ending == "early Ctrl-C":
            await until(parent.children)
        else:
            await rig.stderr.readuntil(b"highest voltage")
            assert len(parent.children()) == 3
        children = parent.children()

        if ending == "a gateway dies":
            next(child for child in children if "edge_controller" in child.cmdline()).kill()
        else:
            rig.send_signal(signal.SIGKILL if ending == "kill" else signal.SIGINT)
        out, err = await rig.communicate()

    assert (rig.returncode, out) == (-9 if ending == "kill" else 1, b"")
    assert b"Traceback" not in err
    await until(lambda: not any(map(alive, children)))


@pytest.mark.full
@pytest.mark.timeout(900)
async def test_ieee123_is_held_for_five_minutes_live():
    arguments = [shared("scenarios/ieee123.toml"), "--seconds", 420]
    async with started(
        "hil-rig", "run", *arguments, "--law=neighbour", "--bench=live", "--json"
    ) as rig:
        out, err = await rig.communicate()

    live, memory = json.loads(out), await scores(*arguments, "--law=neighbour")
    assert (await scores(*arguments, "--law=none"))["over_pct"] > 80
    assert b"fell behind" not in err
    assert live["over_pct"] <= 1.5
    assert live["worst_site_curtailed_pct"] <= 2.5
    assert live["waste_kw"] == pytest.approx(memory["waste_kw"], rel=0.02)
