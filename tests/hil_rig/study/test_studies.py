"""`hil-rig init`, `compare` and `hosting`, and the optimum that they use as a yardstick."""

import json
import math
import re
import tomllib
from concurrent.futures import Future
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner
from scipy.optimize import minimize

from hil_rig.cli.main import main
from hil_rig.study.compare import compare
from hil_rig.study.goals import Goals
from hil_rig.study.optimum import IdealPlant
from hil_rig.study.trials import GAVE_UP, run_trial
from hil_rig.study.variations import variations
from sim_plant.plant import Plant
from sim_plant.scenario import load_scenario
from tests.support.browser import measure
from tests.support.feeders import DELTA, SERVICES, snapshot, windows_model
from tests.support.files import CALM_PU, STREET, lane, regulated_lane, shared, write_scenario

SHORT = {"end": "12:05:00", "settle_s": 150}


def rig(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def study(*arguments):
    found = json.loads(rig(*arguments, "--json").stdout)
    return found | {"rows": {row["law"]: row for row in found["rows"]}}


def init(folder, master, *options):
    result = rig("init", master, "--out", folder / "first.toml", *options)
    assert result.exit_code == 0, result.stderr
    return tomllib.loads((folder / "first.toml").read_text()), result.stdout


def test_a_model_and_a_spreadsheet_lead_to_a_verdict_and_site_files(tmp_path, monkeypatch):
    master = windows_model(tmp_path / "model")
    rows = [
        f"{day}.06.2024 {hour:02}:00;{max(day - (hour - 13) ** 2, 0)},5;1,{hour:02}"
        for day in (20, 21, 22)
        for hour in range(24)
    ]
    (master.parent / "meter.csv").write_text("\n".join(["Export", "Zeit;PV kW;Load kW", *rows]))
    before = snapshot(master.parent)
    monkeypatch.chdir(tmp_path)

    assert rig("init", master, "--pv", "model/meter.csv").exit_code == 0
    scenario = load_scenario(tmp_path / "scenario.toml")
    assert str(scenario.time.date) == "2024-06-22"
    assert scenario.time.start < 13 * 3600 < scenario.time.end

    result = rig("compare", "scenario.toml", "--seconds", 300)
    assert result.exit_code == 0
    assert "optimum" in (tmp_path / "voltwarden-report.html").read_text()
    assert rig("plan", "scenario.toml", "--law", "neighbour", "--out", "sites").exit_code == 0
    assert len(list((tmp_path / "sites").glob("*.toml"))) == 3
    assert snapshot(master.parent) == before


def test_init_sees_what_kind_of_feeder_it_has(tmp_path):
    text = "Set DefaultBaseFrequency=50\n" + lane(tmp_path, houses=20).read_text()
    (tmp_path / "eu.dss").write_text(text + "New Load.next_door bus1=b0 kv=0.4157 kw=300\n")

    scenario, said = init(tmp_path, tmp_path / "eu.dss")

    assert scenario["control"]["standard"] == "en-50160"
    assert scenario["pv"]["skip"] == ["next_door"]
    assert "20 inverters" in said


def test_init_takes_the_models_own_pv_systems(tmp_path):
    text = lane(tmp_path, houses=2).read_text()
    (tmp_path / "pv.dss").write_text(
        text + "New PVSystem.p phases=1 bus1=b2.1 kv=0.24 kva=9 pmpp=9"
    )

    init(tmp_path, tmp_path / "pv.dss")

    assert [site.name for site in Plant(load_scenario(tmp_path / "first.toml")).sites] == ["p"]


def test_init_overwrites_nothing_and_keeps_out_of_the_models_folder(tmp_path, monkeypatch):
    master = lane(tmp_path)
    before = snapshot(tmp_path)
    monkeypatch.chdir(tmp_path)

    for options in ([], ["--out", master], ["--out", "new.toml", "--pv", master]):
        assert rig("init", master, *options).exit_code == 2

    assert snapshot(tmp_path) == before


@pytest.mark.parametrize("law", ["neighbour", "coordinated"])
@pytest.mark.parametrize("model", [SERVICES, DELTA], ids=["split-phase", "delta"])
def test_the_laws_hold_a_feeder_that_is_not_four_wire(tmp_path, model, law):
    (tmp_path / "model.dss").write_text(
        model.replace("pu=1.02", "pu=1.045").replace("pu=1.0 ", "pu=1.02 ")
    )
    path = write_scenario(tmp_path, feeder=tmp_path / "model.dss", time=SHORT)

    found = [json.loads(rig("run", path, "--law", x, "--json").stdout) for x in ("none", law)]

    assert [scores["over_pct"] for scores in found] == [100, 0]


@pytest.mark.full
@pytest.mark.parametrize(
    "name",
    [
        "ieee13/IEEE13Nodeckt.dss",
        "ieee34/ieee34Mod1.dss",
        "ieee37/ieee37.dss",
        "ieee8500/Master.dss",
    ],
)
def test_a_public_feeders_first_scenario_runs(tmp_path, name):
    scenario, _ = init(tmp_path, shared(f"feeders/{name}"))

    result = rig("run", tmp_path / "first.toml", "--law", "coordinated", "--seconds", 130)

    assert result.exit_code == 0
    assert "skip" not in scenario["pv"]


@pytest.mark.parametrize(
    ("source_pu", "load", "sun"),
    [(1.0, 0.1, 0.95), (1.03, 0.1, 0.95), (1.048, 0.1, 1), (0.96, 3, 0.3)],
)
def test_the_optimum_agrees_with_a_general_solver(tmp_path, source_pu, load, sun):
    tables = {"load": {"scale": float(load)}, "pv": {"scale": float(sun)}}
    plant = IdealPlant(
        load_scenario(write_scenario(tmp_path, houses=4, source_pu=source_pu, **tables))
    )
    state = plant.step(0)

    def flow(x):
        return plant.feeder.solve(8 * x[:4], 8 * x[4:])

    def room(x):
        v_pu = flow(x)[0]
        return np.r_[100 * (1.05 - v_pu), 100 * (v_pu - 0.95), 1 - x[:4] ** 2 - x[4:] ** 2]

    plant.feeder.command("set tolerance=1e-12")
    best = minimize(
        lambda x: flow(x)[1] + 8 * (sun - x[:4]).sum(),
        np.zeros(8),
        method="SLSQP",
        bounds=[(0, sun)] * 4 + [(-0.44, 0.44)] * 4,
        constraints={"type": "ineq", "fun": room},
        options={"eps": 1e-5, "ftol": 1e-7},
    )

    assert best.success
    assert 0.9498 < state.v_pu.min() < state.v_pu.max() < 1.0502
    waste_kw = state.loss_kw + (state.available_kw - state.p_kw).sum()
    assert waste_kw == pytest.approx(best.fun, rel=0.01, abs=0.002)


@pytest.mark.slow
def test_compare_agrees_with_run_and_chooses_the_fair_law(tmp_path):
    path = write_scenario(tmp_path, feeder=STREET, time=SHORT, pv={"scale": 0.88})

    found = study("compare", path, "--law", "local", "--law", "neighbour")

    rows = found["rows"]
    assert list(rows) == ["none", "ieee1547", "tuned-curve", "local", "neighbour", "optimum"]
    alone = json.loads(rig("run", path, "--law", "local", "--json").stdout)
    assert {key: (found | rows["local"])[key] for key in alone} == alone
    assert (found["verdict"]["law"], found["verdict"]["meets_goals"]) == ("neighbour", True)
    assert rows["none"]["out_pct"] == 100
    holding = [row["waste_kw"] for row in rows.values() if row["out_pct"] == 0]
    assert len(holding) == 4
    assert min(holding) == rows["optimum"]["waste_kw"]
    assert rows["local"]["messages"] == rows["none"]["modbus_writes"] == 0
    assert rows["neighbour"]["messages"] > 24 * 150 / 10
    assert rows["local"]["modbus_writes"] >= 24 * 7 * 2  # a refresh every 20 s


@pytest.mark.parametrize("goal_pct", [1.0, 20.0])
@pytest.mark.slow
def test_curves_that_give_up_would_not_have_been_chosen(tmp_path, goal_pct):
    time = {"end": "12:02:00", "settle_s": 20}
    path = write_scenario(tmp_path, source_pu=1.045, pv={"cloud_s": 10}, time=time)
    scenarios = variations(load_scenario(path), seeds=2, days=[], placements=1)
    goals, results = Goals(out_pct=goal_pct, curtailed_pct=5.0), []

    def at_once(trial):
        future = Future()
        future.set_result(run_trial(trial))
        results.append(future.result())
        return future

    def to_the_end(trial):
        return at_once(replace(trial, give_up_pct=math.inf))

    found = compare(scenarios, [], goals, at_once, lambda line: None)

    assert GAVE_UP in results
    assert found == compare(scenarios, [], goals, to_the_end, lambda line: None)


@pytest.mark.slow
def test_compare_says_when_no_control_is_needed_and_when_nothing_helps(tmp_path):
    calm = study("compare", write_scenario(tmp_path, source_pu=CALM_PU, time=SHORT))
    assert calm["verdict"]["law"] == calm["rows"]["coordinated"]["simpler_as_good"] == "none"

    hopeless = study("compare", write_scenario(tmp_path, source_pu=0.85, time=SHORT))
    assert not hopeless["verdict"]["meets_goals"]
    assert "Even the optimum" in " ".join(hopeless["verdict"]["reasons"])


@pytest.mark.slow
def test_compare_counts_tap_moves_and_keeps_the_rest_when_one_law_cannot_run(tmp_path):
    feeder = regulated_lane(tmp_path)
    feeder.write_text(feeder.read_text() + "New Line.tie phases=1 bus1=a1b0.1 bus2=a1b2.1 length=9")
    (tmp_path / "dusk.csv").write_text("time_s,value\n0,1\n43360,1\n43370,0\n86400,0\n")
    path = write_scenario(tmp_path, feeder=feeder, time=SHORT, pv={"profile": "dusk.csv"})

    result = rig("compare", path, "--law", "two-level", "--json")  # it needs a radial feeder

    found = json.loads(result.stdout)
    assert (result.exit_code, list(found["failed"])) == (1, ["two-level"])
    assert found["rows"][0]["tap_moves"] > 0


@pytest.mark.slow
def test_the_report_in_a_browser(tmp_path):
    feeder = lane(tmp_path, houses=4)
    feeder.write_text(feeder.read_text().replace("b4.1", "<i>b4.1"))
    path = write_scenario(tmp_path, feeder=feeder, time=SHORT, pv={"share": 1.0, "skip": ["h1"]})
    report = tmp_path / "report.html"
    found = study("compare", path, "--law", "neighbour", "--report", report)

    seen = measure(
        report,
        "{first: d.querySelector('h1').textContent, "
        "cells: [...d.querySelectorAll('#limits tbody tr')].map(r => r.cells[1].textContent), "
        "drawn: [...d.querySelectorAll('svg')].map(s => s.getBBox().width), "
        "dots: d.querySelectorAll('circle').length, markup: d.querySelectorAll('i').length, "
        "text: d.body.textContent, width: d.documentElement.scrollWidth}",
        width=380,
    )

    assert seen["first"] == found["verdict"]["headline"]
    assert seen["cells"] == [f"{row['out_pct']:.2f}" for row in found["rows"].values()]
    assert len(seen["drawn"]) >= 9
    assert min(seen["drawn"]) > 100
    assert seen["dots"] == 3 * len({"none", "ieee1547", found["verdict"]["law"]})
    assert (seen["markup"], "<i>b4.1" in seen["text"]) == (0, True)
    assert "Customers without solar" in seen["text"]
    assert seen["width"] <= 380
    assert not re.search(r'(src|href)="(?!#|data:)|url\(', report.read_text())


@pytest.mark.slow
def test_hosting_finds_the_edge_for_each_law(tmp_path):
    path = write_scenario(tmp_path, houses=3, time=SHORT)

    rows = study("hosting", path, "--law", "none", "--law", "neighbour")["rows"]

    assert rows["none"]["kva"] == pytest.approx(24 * rows["none"]["growth"], abs=0.1)
    assert rows["neighbour"]["kva"] > 1.3 * rows["none"]["kva"]
    assert rows["none"]["limited_by"] == "voltage"
    for law, row in rows.items():
        for factor, holds in ((1, True), (1.06, False)):
            write_scenario(tmp_path, houses=3, time=SHORT, pv={"growth": row["growth"] * factor})
            scores = json.loads(rig("run", path, "--law", law, "--json").stdout)
            out_pct = scores["over_pct"] + scores["under_pct"]
            assert (out_pct <= 1 and scores["worst_site_curtailed_pct"] <= 5) == holds


@pytest.mark.slow
def test_hosting_says_when_no_size_holds(tmp_path):
    result = rig("hosting", write_scenario(tmp_path, source_pu=1.07, time=SHORT), "--law", "none")

    assert re.search(r"none\s+none\s+0\s+voltage", result.stdout)


@pytest.mark.parametrize(
    "options",
    [["--report", "{folder}/lane.dss"], ["--report", "{folder}"], ["--max-out-pct", "nan"]],
)
def test_compare_refuses_a_bad_option_before_it_starts(tmp_path, options):
    path = write_scenario(tmp_path)
    before = snapshot(tmp_path)

    result = rig("compare", path, *(option.format(folder=tmp_path) for option in options))

    assert (result.exit_code, snapshot(tmp_path)) == (2, before)
