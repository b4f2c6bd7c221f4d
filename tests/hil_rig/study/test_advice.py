"""Advice on the regulators' settings and the off-load taps."""

import json
import tomllib
from concurrent.futures import Future

import numpy as np
import pytest
from click.testing import CliRunner

from hil_rig.cli.main import main
from hil_rig.study.advice.advise import advise, safe_changes
from hil_rig.study.advice.levels import levels_of
from hil_rig.study.advice.linear import BOTTOM, TOP, TapModel
from hil_rig.study.advice.safety import Check
from hil_rig.study.advice.snapshots import Condition, Snapshots, with_commands
from hil_rig.study.compare import compare
from hil_rig.study.goals import Goals
from hil_rig.study.trials import run_trial, trials_of
from sim_plant.plant import Plant
from sim_plant.scenario import load_scenario
from tests.support.browser import measure
from tests.support.files import lane, shared, write_scenario

GOALS = Goals(out_pct=1.0, curtailed_pct=5.0)
SHORT = {"end": "12:01:20", "settle_s": 60}
REGULATOR = (
    "New RegControl.r transformer=t winding=2 vreg=125 band=2 ptratio=2 ctprim=50 delay=5 "
    "tapdelay=1"
)


def scenario_file(folder, more=REGULATOR, source_pu=1.0, ohms=0.5, commands=(), **tables):
    """Behind a transformer, a shop and then two houses. The shop has no solar."""
    lines = [
        f"New Circuit.c basekv=0.4157 pu={source_pu} bus1=s mvasc3=1e4 mvasc1=1e4",
        "New Transformer.t phases=1 buses=[s.1 b0.1] kvs=[0.24 0.24] kvas=[500 500] xhl=0.01",
    ]
    for k, name in enumerate(["shop", "h1", "h2"], 1):
        lines += [
            f"New Line.l{k} phases=1 bus1=b{k - 1}.1 bus2=b{k}.1 length=1 rmatrix=[{ohms / 4}] "
            "xmatrix=[0.02] cmatrix=[0]",
            f"New Load.{name} phases=1 bus1=b{k}.1 kv=0.24 kw=2 pf=1 vminpu=0.5 vmaxpu=1.5",
        ]
    feeder = folder / "feeder.dss"
    feeder.write_text("\n".join([*lines, more, "Set VoltageBases=[0.4157]", "CalcVoltageBases"]))
    tables = {"pv": {"skip": ["shop"], "per_load": 2.0}, "time": SHORT} | tables
    path = write_scenario(folder, feeder=feeder, **tables)
    written = f"[feeder]\ncommands = {json.dumps([*commands])}"
    path.write_text(path.read_text().replace("[feeder]", written))
    return path


def at_once(trial):
    future = Future()
    future.set_result(run_trial(trial))
    return future


def advised(path, confirm=at_once):
    scenarios = {"": load_scenario(path)}
    before = compare(scenarios, [], GOALS, at_once, lambda line: None, with_optimum=False)
    return advise(scenarios, before, confirm, lambda line: None)


def never(trial):
    raise AssertionError("nothing was to be run again")


def at_night_pu(scenario, commands, scale=1.0):
    """Every customer's voltage, from the plant and not from the search's own snapshots."""
    plant = Plant(
        with_commands(scenario, commands).changed("load", scale=scale).changed("pv", scale=0)
    )
    return np.r_[plant.state.v_pu, plant.feeder.others_pu]


def check_of(scenario):
    return Check(scenario, levels_of(Snapshots(scenario).feeder, [scenario]))


def test_a_high_set_point_is_named_and_cured_without_harming_the_evening(tmp_path):
    path = scenario_file(tmp_path, ohms=0.9)
    scenario = load_scenario(path)

    advice = advised(path)

    assert advice.cause == "regulators"
    assert [change.element for change in advice.changes] == ["regcontrol.r"]
    for commands, out_pct in (([], 100), (advice.commands, 0)):
        trial = trials_of(with_commands(scenario, commands), "ieee1547")[0]
        assert run_trial(trial).figures.out_pct == out_pct
    assert at_night_pu(scenario, advice.commands).min() >= 0.95
    # A lower set-point alone would not have done.
    assert at_night_pu(scenario, ["edit regcontrol.r vreg=118"]).min() < 0.95


@pytest.mark.parametrize(("source_pu", "tap_pu"), [(1.045, 1.025), (0.915, 0.95)])
def test_an_off_load_tap_answers_a_source_that_is_off(tmp_path, source_pu, tap_pu):
    advice = advised(scenario_file(tmp_path, "", source_pu, ohms=0.4))

    assert advice.cause == "source"
    assert advice.commands == [f"edit transformer.t wdg=1 tap={tap_pu}"]
    assert GOALS.met_by(advice.choice)


def test_no_tap_is_advised_that_the_scenarios_own_peak_forbids(tmp_path):
    (tmp_path / "load.csv").write_text("time_s,value\n0,0.03\n60000,0.03\n68400,1\n86400,0.03\n")
    load = {"scale": 3.5, "profile": "load.csv"}

    advice = advised(scenario_file(tmp_path, "", 1.045, ohms=0.4, load=load), never)

    assert (advice.cause, advice.commands) == ("source", [])
    assert "No safe setting" in advice.findings[-1]


def test_a_customer_with_no_inverter_is_protected_too(tmp_path):
    farm = (
        "New Line.far phases=1 bus1=b0.1 bus2=far.1 length=1 rmatrix=[1] xmatrix=[0.02] "
        "cmatrix=[0]\nNew Load.farm phases=1 bus1=far.1 kv=0.24 kw=5 pf=1 vminpu=0.5 vmaxpu=1.5"
    )
    pv = {"skip": ["shop", "farm"], "per_load": 2.0}

    advice = advised(scenario_file(tmp_path, farm, 1.045, ohms=0.4, pv=pv), never)

    assert (advice.cause, advice.commands) == ("source", [])


def test_settings_that_the_runs_do_not_confirm_are_withheld(tmp_path):
    path = scenario_file(tmp_path, ohms=0.9)
    unchanged = load_scenario(path)

    advice = advised(path, lambda trial: at_once(trials_of(unchanged, trial.law)[trial.curve]))

    assert (advice.commands, advice.after) == ([], None)
    assert "not clearly better" in advice.findings[-1]


def test_nothing_is_advised_where_the_peak_cannot_be_solved(tmp_path):
    mill = "New Load.mill phases=1 bus1=b3.1 kv=0.24 kw=900 pf=1 vminpu=0 vlowpu=0"
    pv, load = {"skip": ["shop", "mill"], "per_load": 2.0}, {"scale": 0.0}

    advice = advised(scenario_file(tmp_path, f"{REGULATOR}\n{mill}", pv=pv, load=load), never)

    assert (advice.cause, advice.commands) == ("regulators", [])
    assert "could not be checked" in advice.findings[-1]


def test_a_calm_feeder_gets_no_word_and_a_bare_one_only_its_cause(tmp_path):
    calm = advised(scenario_file(tmp_path, "", 0.99), never)
    bare = advised(write_scenario(tmp_path, feeder=lane(tmp_path, 1, 1.06), time=SHORT), never)

    assert (calm.cause, calm.findings) == (None, [])
    assert (bare.cause, bare.commands) == ("source", [])
    assert "no live regulator and no off-load tap" in bare.findings[-1]


def test_a_regulator_that_is_switched_off_is_left_alone(tmp_path):
    path = scenario_file(tmp_path, commands=["set controlmode=off"])

    assert Snapshots(load_scenario(path)).settings.devices == ()


def test_the_check_finds_harm_that_a_fresh_solution_hides(tmp_path):
    scenario = load_scenario(scenario_file(tmp_path, ohms=0.9))
    wide = ["edit regcontrol.r vreg=122 band=10"]
    check = check_of(scenario)

    under_pu, over_pu = check.harm_pu(check.voltages_pu(wide))

    assert 0.95 < at_night_pu(scenario, wide).min() < at_night_pu(scenario, wide).max() < 1.05
    assert under_pu.any()
    assert over_pu.any()


@pytest.mark.parametrize(
    ("tap_pu", "too_low", "too_high"),
    [(1, 0, 0), (0.99, 0, 0), (1.002, 2, 0), (1.01, 3, 0), (0.9, 0, 2)],
)
def test_a_customer_that_is_out_already_may_go_no_further(tmp_path, tap_pu, too_low, too_high):
    check = check_of(load_scenario(scenario_file(tmp_path, "", 0.98, ohms=0.9)))

    harm_pu = check.harm_pu(check.voltages_pu([f"edit transformer.t wdg=1 tap={tap_pu}"]))

    assert [np.count_nonzero(each[0]) for each in harm_pu] == [too_low, too_high]


def test_the_peak_follows_the_models_own_load_shapes(tmp_path):
    shape = "New Loadshape.s npts=4 interval=6 mult=[0.2 0.2 1.5 0.4]\nLoad.h2.daily=s"
    scenario = load_scenario(scenario_file(tmp_path, shape, load={"scale": 1.0}))

    levels = levels_of(Snapshots(scenario).feeder, [scenario])

    assert [peak.own for peak in levels.peaks] == [{"h2": 1.0}, {"h2": 1.5}]
    assert levels.light.own["h2"] == pytest.approx(0.2, abs=0.01)


def test_the_tap_model_brackets_where_opendss_comes_to_rest(tmp_path):
    scenario = load_scenario(scenario_file(tmp_path))
    feeder = Snapshots(scenario)
    levels = levels_of(feeder.feeder, [scenario])
    conditions = [Condition(levels.light, 1, -1), Condition(levels.peaks[0])]
    model = TapModel(feeder, conditions, np.zeros(0))

    rest = model.rest(np.array([[[119, 2, 6, 4]]], float), np.zeros(0))

    changed = Snapshots(with_commands(scenario, ["edit regcontrol.r vreg=119 r=6 x=4"]))
    for k, condition in enumerate(conditions):
        low_pu, high_pu = (model.voltages_pu(k, rest[edge, 0, k]) for edge in (BOTTOM, TOP))
        v_pu = changed.solve(condition)
        assert np.all((low_pu - 1e-3 < v_pu) & (v_pu < high_pu + 1e-3) & (high_pu - low_pu < 0.02))


def rig(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False).stdout


@pytest.mark.slow
def test_the_terminal_and_the_report_show_each_law_before_and_after(tmp_path):
    path = scenario_file(tmp_path, ohms=0.9, commands=["set maxiterations=50"])
    report = tmp_path / "report.html"
    arguments = "compare", path, "--law=local", "--seeds=2", "--jobs=1", "--report", report

    said, found = rig(*arguments), json.loads(rig(*arguments, "--json"))

    commands, rows = found["advice"]["commands"], found["advice"]["rows"]
    assert [row["law"] for row in rows] == ["none", "ieee1547", "tuned-curve", "local"]
    assert commands[0] in said
    assert "100.0 -> 0.0" in said
    seen = measure(
        report,
        "{cells: [...d.querySelectorAll('#advised tbody tr')].map(r => r.cells[1].textContent), "
        "pasted: d.querySelector('#commands').textContent, width: d.documentElement.scrollWidth}",
        width=380,
    )
    pairs = zip(found["rows"], rows, strict=False)
    assert seen["cells"] == [f"{old['out_pct']:.1f} → {new['out_pct']:.1f}" for old, new in pairs]
    assert tomllib.loads(seen["pasted"])["commands"] == ["set maxiterations=50", *commands]
    assert seen["width"] <= 380


@pytest.mark.slow
def test_with_the_advice_neighbour_holds_ieee37():
    scenario = load_scenario(shared("scenarios/field/ieee37.toml"))
    feeder = Snapshots(scenario)

    changes, _ = safe_changes(feeder, levels_of(feeder.feeder, [scenario]))

    commands = [change.command for change in changes]
    scores = run_trial(trials_of(with_commands(scenario, commands), "neighbour")[0]).scores
    assert scores.over_pct + scores.under_pct <= 1
    assert scores.worst_site_curtailed_pct <= 1.5
    before_pu, after_pu = at_night_pu(scenario, []), at_night_pu(scenario, commands)
    assert np.all(after_pu >= np.minimum(before_pu - 1e-4, 0.95))
    assert np.all(after_pu <= np.maximum(before_pu + 1e-4, 1.05))
