"""What a study says that it rests on, and what it finds wrong with a model."""

import json
import tomllib

import pytest
from click.testing import CliRunner

from edge_controller.base.errors import InputError, RunError
from hil_rig.cli.main import main
from hil_rig.study.premises import doubts, premises
from sim_plant.plant import Plant
from sim_plant.scenario import load_scenario
from tests.support.files import make_plant, regulated_lane, write_scenario
from tests.support.services import IMPEDANCE, four_wire, load, split_phase, winding

STREET = four_wire(0.416, load("a.1", 0.23), load("b.2", 0.23), bases="11 0.416")
EUROPEAN = {"control": {"standard": "en-50160"}}


def plant_on(folder, text, **keys):
    (folder / "model.dss").write_text(text)
    path = write_scenario(folder, feeder=folder / "model.dss", **EUROPEAN)
    return Plant(load_scenario(path).changed("feeder", **keys))


def rig(*arguments):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result


def init(folder, text, out="first.toml"):
    (folder / "model.dss").write_text(text)
    (folder / out).parent.mkdir(parents=True, exist_ok=True)
    result = rig("init", folder / "model.dss", "--out", folder / out)
    return tomllib.loads((folder / out).read_text()), result


def test_each_base_is_given_with_its_limits_in_volts(tmp_path):
    shop = [winding(0.208, primary_kv=12.47, buses="s shop"), load("shop", 0.208, 3)]

    said = " ".join(premises(plant_on(tmp_path, split_phase(load("a.1", 0.12), *shop))))

    assert "120 V at 3 connections, so the limits are 108 V to 132 V" in said
    assert "240 V at 1 connection, so the limits are 216 V to 264 V" in said


@pytest.mark.slow
def test_a_first_scenario_runs_for_30_s_and_every_command_states_the_base(tmp_path):
    _, first = init(tmp_path, STREET)
    path, stated = tmp_path / "first.toml", "230 V at 2 connections, so the limits are 207 V to 253"

    run = rig("run", path, "--law=local", "--seconds=30", "--json", "--trace", tmp_path / "t.csv")
    plan = rig("plan", path, "--law=local", "--out", tmp_path / "sites")

    assert all(stated in said for said in (first.stdout, run.stderr, plan.stdout))
    assert "Checking the model" in first.stderr
    assert "settling is cut to 15 s" in run.stderr
    assert json.loads(run.stdout)["peak_pu"] > 1.05
    assert len((tmp_path / "t.csv").read_text().splitlines()) == 1 + 2 * 30
    assert "nominal_v = 230.0" in (tmp_path / "sites/a1.toml").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("words", [["compare"], ["hosting", "--law=none"]], ids=str)
def test_a_first_scenario_can_be_studied_for_30_s(tmp_path, words):
    init(tmp_path, STREET)

    result = rig(*words, tmp_path / "first.toml", "--seconds=30", "--json", "--jobs=1")

    assert json.loads(result.stdout)["rows"]
    assert "207 V to 253 V" in result.stderr


@pytest.mark.parametrize(
    ("text", "hz"),
    [
        (STREET, 50),
        (four_wire(0.416, load("s", 11, 3)), 50),
        (four_wire(0.48, load("a.1", 0.277)), 60),
        (split_phase(load("a.1.2", 0.24)), 60),
        (STREET + "\nNew LineCode.k basefreq=60", 60),
    ],
    ids=["230 V", "11 kV", "277 V", "split phase", "line codes"],
)
def test_init_says_why_it_takes_a_frequency_that_the_model_does_not_name(tmp_path, text, hz):
    scenario, result = init(tmp_path, text)

    assert scenario["feeder"]["frequency_hz"] == hz
    assert scenario["control"]["standard"] == {50: "en-50160", 60: "ansi-c84.1"}[hz]
    assert f"names no frequency. {hz} Hz" in result.stdout
    assert Plant(load_scenario(tmp_path / "first.toml")).meters.frequency_hz == hz


def test_a_scenario_with_no_frequency_keeps_60_hz_and_says_so(tmp_path):
    assert "60 Hz is assumed, although" in premises(plant_on(tmp_path, STREET))[-1]


@pytest.mark.parametrize(
    "text",
    [STREET.replace("pu=1.01", "pu=1.01 frequency=50"), STREET + "\nSet DefaultBaseFrequency=50"],
    ids=["on the source", "late"],
)
def test_a_frequency_that_is_named_out_of_place_counts(tmp_path, text):
    plant, twin = (plant_on(tmp_path, t) for t in (text, "Set DefaultBaseFreq=50\n" + STREET))

    assert plant.state.v_pu == pytest.approx(twin.state.v_pu)
    assert premises(plant)[-1] == "The frequency is 50 Hz, as the model says."
    with pytest.raises(InputError, match=r"frequency_hz is 60, but model\.dss says 50 Hz"):
        plant_on(tmp_path, text, frequency_hz=60)


@pytest.mark.parametrize(("out", "relative"), [("a/b/s.toml", True), ("a/b/c/s.toml", False)])
def test_init_writes_a_far_path_whole(tmp_path, out, relative):
    scenario, _ = init(tmp_path, STREET, out)

    whole = str((tmp_path / "model.dss").resolve())
    assert scenario["feeder"]["file"] == ("../../model.dss" if relative else whole)


SPUR = f"New Line.c phases=1 bus1=b.1 bus2=c.1 {IMPEDANCE}\nNew Line.d bus1=c bus2=d {IMPEDANCE}"


@pytest.mark.parametrize(
    ("more", "words"),
    [
        (load("typo.1", 0.23), ["1 load has no supply", "typo1", "dead"]),
        (f"New Line.lost bus1=y bus2=z {IMPEDANCE}", ["6 nodes are dead", "y.1"]),
        ("Open Line.b 1", ["no supply", "b2", "dead"]),
        (SPUR, ["4 nodes are dead", "c.2, c.3, d.2, d.3"]),
        (SPUR + "\n" + load("d", 0.4, 3), ["1 load has no supply on some phase"]),
        (load("b.3", 0.4), ["does not fit the serving winding", "Load.b3"]),
        (load("b.3", 0.4, conn="delta"), ["from one to ground", "Load.b3"]),
        ("Vsource.source.pu=1.07", ["2 connections are out of limits", "V. Check the source"]),
        ("Vsource.source.basekv=6.6", ["0.63", "the kV of the source"]),
    ],
    ids=range(9),
)
def test_what_is_not_sane_with_no_solar_is_named(tmp_path, more, words):
    said = " ".join(doubts(plant_on(tmp_path, f"{STREET}\n{more}")))

    assert [word for word in words if word not in said] == [], said


def test_a_sane_model_raises_no_doubt_whatever_its_own_solar_does(tmp_path):
    plant = plant_on(tmp_path, STREET + "\nNew PVSystem.p bus1=b.3 phases=1 kv=0.23 kva=60 pmpp=60")

    assert doubts(plant) == []
    assert "changes nothing" in doubts(plant_on(tmp_path, STREET, nominal_v=400))[0]


def test_a_model_with_no_solution_does_not_blame_the_solar(tmp_path):
    with pytest.raises(RunError, match="With no solar at all, the power flow did not converge"):
        plant_on(tmp_path, STREET + "\nLoad.b2.kw=1000 vminpu=0 vlowpu=0")


def test_regulators_that_hunt_are_named(tmp_path):
    master = regulated_lane(tmp_path, branches=0)
    rival = "New RegControl.rival like=r0 transformer=t0 winding=2 vreg=124\n"
    master.write_text(master.read_text() + rival)

    assert "never come to rest" in doubts(make_plant(tmp_path, feeder=master))[0]


def test_the_check_leaves_the_run_as_it_was(tmp_path):
    checked, other = (make_plant(tmp_path, feeder=regulated_lane(tmp_path)) for _ in range(2))

    doubts(checked)

    assert checked.step(0).v_pu.tolist() == other.step(0).v_pu.tolist()
