"""`hil-rig run` on the memory bench."""

import csv
import json

import numpy as np
import pytest
from click.testing import CliRunner

from hil_rig.benches.runs import run_in_memory
from hil_rig.cli.main import main
from sim_plant.plant import Plant
from sim_plant.scenario import load_scenario
from tests.support.files import STREET, lane, shared, write_scenario


def run(*arguments):
    return CliRunner().invoke(main, ["run", *map(str, arguments)], catch_exceptions=False)


def scores(*arguments):
    return json.loads(run(*arguments, "--json").stdout)


@pytest.fixture
def cloudy(tmp_path):
    time = {"end": "12:06:00", "settle_s": 60}
    return write_scenario(
        tmp_path, feeder=STREET, pv={"cloud_s": 30}, time=time, peers={"loss": 0.3}
    )


def test_the_scores_follow_from_the_trace(cloudy, tmp_path):
    found = scores(cloudy, "--law", "local", "--trace", tmp_path / "trace.csv")

    header, *rows = csv.reader((tmp_path / "trace.csv").read_text().splitlines())
    assert ",".join(header) == "time_s,site,node,v_pu,p_kw,q_kvar,available_kw"
    assert rows[1][:3] == ["43200", "h2", "b2.3"]
    assert len(rows) == 360 * 24
    v_pu, p_kw, q_kvar, available_kw = (
        np.array([row[3:] for row in rows], float).reshape(360, 24, 4)[60:].T
    )
    lost_kw = available_kw - p_kw
    expected = {
        "law": "local",
        "sites": 24,
        "over_pct": 100 * np.mean(v_pu.max(axis=0) > 1.051),
        "under_pct": 0,
        "peak_pu": v_pu.max(),
        "curtailed_pct": 100 * lost_kw.sum() / available_kw.sum(),
        "worst_site_curtailed_pct": 100 * max(lost_kw.sum(axis=1) / available_kw.sum(axis=1)),
        "lowest_pu": v_pu.min(),
        "vars_kvar": np.abs(q_kvar).sum(axis=0).mean(),
        "loss_kw": found["waste_kw"] - lost_kw.sum(axis=0).mean(),
    }
    assert {key: found[key] for key in expected} == pytest.approx(expected, abs=1e-3)
    assert found["waste_kw"] > lost_kw.sum(axis=0).mean() > 0


def test_a_run_is_repeatable_and_each_law_beats_the_one_before(cloudy):
    found = {law: scores(cloudy, "--law", law) for law in ("none", "ieee1547", "neighbour")}

    assert scores(cloudy, "--law", "neighbour") == found["neighbour"]
    assert found["none"]["peak_pu"] > found["ieee1547"]["peak_pu"] + 0.02
    assert found["ieee1547"]["over_pct"] > 30 > 5 > found["neighbour"]["over_pct"]


def test_undervoltage_is_scored(tmp_path):
    path = write_scenario(tmp_path, source_pu=0.9, time={"end": "12:00:10"})

    assert scores(path, "--law", "none")["under_pct"] == 100


def test_a_bus_name_stays_text_in_the_trace(tmp_path):
    feeder = lane(tmp_path)
    feeder.write_text(feeder.read_text().replace("b1.1", "+b1.1"))
    path = write_scenario(tmp_path, feeder=feeder, time={"end": "12:00:01"})

    run(path, "--law", "none", "--trace", tmp_path / "trace.csv")

    assert ",'+b1.1," in (tmp_path / "trace.csv").read_text()


@pytest.mark.parametrize(
    "arguments",
    [
        ["--law", "magic"],
        ["--law", "none", "--seconds", 0],
        ["--law", "none", "--trace", "{folder}/no/trace.csv"],
        ["--law", "none", "--trace", "{folder}/scenario.toml"],
        ["--law", "none", "--broker", "mqtt://127.0.0.1:1"],
    ],
)
def test_a_bad_argument_is_bad_input_and_loses_nothing(cloudy, arguments):
    before = cloudy.read_text()

    result = run(cloudy, *(str(part).format(folder=cloudy.parent) for part in arguments))

    assert result.exit_code == 2
    assert cloudy.read_text() == before


def test_a_power_flow_that_fails_gives_no_scores(tmp_path):
    result = run(write_scenario(tmp_path, pv={"per_load": 400.0}), "--law", "none", "--json")

    assert (result.exit_code, result.stdout) == (1, "")


@pytest.mark.parametrize(
    ("name", "law", "over_pct", "peak_pu", "waste_kw"),
    [
        ("street", "none", 84.8, 1.109, 7.6),
        ("street", "ieee1547", 79.4, 1.077, 9.2),
        ("ieee123", "none", 85.7, 1.102, 325),
        ("ieee123", "ieee1547", 74.0, 1.063, 366),
    ],
)
@pytest.mark.full
def test_the_baselines_match_a_separate_implementation(name, law, over_pct, peak_pu, waste_kw):
    found = scores(shared(f"scenarios/{name}.toml"), "--law", law)

    assert found["over_pct"] == pytest.approx(over_pct, abs=0.2)
    assert found["peak_pu"] == pytest.approx(peak_pu, abs=0.003)
    assert found["waste_kw"] == pytest.approx(waste_kw, rel=0.03)


LOSSY, BIASED = {"peers": {"loss": 0.3}}, {"inverter": {"bias_pu": 0.003}}
SLOW = {"inverter": {"lag_s": 3.0, "dead_time_s": 2.0}}


@pytest.mark.parametrize(
    ("name", "law", "changes", "bounds"),
    [
        pytest.param(*case, marks=pytest.mark.slow if case[0] == "street" else pytest.mark.full)
        for case in (
            ("street", "local", {}, (2.0, 35, 13.3)),
            ("street", "neighbour", {}, (0.5, 1.5, 11.4)),
            ("street", "neighbour", LOSSY, (1.0, 1.5, 11.4)),
            ("street", "neighbour", BIASED, (1.5, 2.5, 12.0)),
            ("street", "coordinated", {}, (0.5, 1.5, 11.2)),
            ("ieee123", "local", {}, (0.5, 1, 393)),
            ("ieee123", "neighbour", {}, (0.5, 1.5, 379)),
            ("ieee123", "neighbour", SLOW, (2.0, 1, 385)),
            ("ieee123", "coordinated", {}, (0.5, 1.5, 372)),
        )
    ],
)
def test_the_laws_meet_their_targets_on_a_cloudy_hour(name, law, changes, bounds):
    scenario = load_scenario(shared(f"scenarios/{name}.toml"))
    for table, values in changes.items():
        scenario = scenario.changed(table, **values)

    found = run_in_memory(Plant(scenario), law)

    figures = found.over_pct, found.worst_site_curtailed_pct, found.waste_kw
    assert all(np.less_equal(figures, bounds)), figures
    assert found.under_pct == 0
