"""The figures of `run --json`: as in `compare`'s rows, and on either bench."""

import json
from dataclasses import asdict

import pytest
from click.testing import CliRunner

from hil_rig.cli.main import main
from hil_rig.study.trials import Trial, run_trial
from sim_plant.scenario import load_scenario
from tests.support.files import write_scenario
from tests.support.processes import command

TIME = {"end": "12:02:00", "settle_s": 20}


def run(path, law, *options):
    return CliRunner().invoke(main, ["run", str(path), "--law", law, *options]).stdout


def figures(path, law):
    return json.loads(run(path, law, "--json"))


def kill(path, site, at_s):
    fault = f'[[fault]]\nkind = "gateway-kill"\nsite = "{site}"\nat_s = {at_s}\n'
    path.write_text(path.read_text() + fault)
    return path


def test_run_gives_all_that_a_study_records(tmp_path):
    path = write_scenario(tmp_path, houses=3, pv={"skip": ["h1"], "cloud_s": 10}, time=TIME)

    found = figures(path, "neighbour")

    studied = run_trial(Trial(scenario=load_scenario(path), law="neighbour"))
    assert found.items() >= (asdict(studied.scores) | asdict(studied.figures)).items()
    assert list(found["site_curtailed_pct"]) == ["h2", "h3"]
    assert min(found["messages"], found["modbus_writes"]) > 0


@pytest.mark.parametrize(
    ("law", "loss", "fallback_pct"),
    [("neighbour", 0.0, 0), ("neighbour", 1.0, 100), ("local", 1.0, 0), ("ieee1547", 1.0, 0)],
)
def test_the_time_below_the_law_is_counted_among_the_gateways(tmp_path, law, loss, fallback_pct):
    pv = {"controlled": ["h2", "h3"]}
    path = write_scenario(tmp_path, houses=3, pv=pv, peers={"loss": loss}, time=TIME)

    assert figures(path, law)["fallback_pct"] == fallback_pct
    assert ("on a fall-back" in run(path, law)) == bool(fallback_pct)


def test_a_dead_gateway_is_below_its_law(tmp_path):
    path = kill(write_scenario(tmp_path, houses=2, time=TIME), "h1", at_s=70)

    assert figures(path, "local")["fallback_pct"] == pytest.approx(25, abs=0.6)


def test_the_night_is_no_fall_back(tmp_path):
    path = write_scenario(tmp_path, pv={"scale": 0.0}, time=TIME)

    assert figures(path, "local")["fallback_pct"] == 0


@pytest.mark.slow
@pytest.mark.parametrize("loss", [0.0, 1.0])
async def test_the_live_bench_counts_as_the_memory_bench_does(tmp_path, loss):
    path = write_scenario(
        tmp_path,
        houses=3,
        source_pu=1.035,
        # With less noise, the count of writes is down to a few chance crossings of the dead band.
        inverter={"lag_s": 0.2, "noise_pu": 0.002},
        control={"period_s": 0.2},
        peers={"loss": loss},
        time={"end": "12:00:14", "settle_s": 6},
    )
    kill(path, "h1", at_s=10)

    done = await command("hil-rig", "run", path, "--law=neighbour", "--bench=live", "--json")

    live, memory = json.loads(done.stdout), figures(path, "neighbour")
    assert live.keys() - memory.keys() == {"valid", "timing"}
    assert live["fallback_pct"] == pytest.approx(memory["fallback_pct"], abs=3)
    assert live["messages"] == pytest.approx(memory["messages"], rel=0.3)
    assert memory["modbus_writes"] / 2 < live["modbus_writes"] < 2 * memory["modbus_writes"]
