"""`hil-rig plan`, and the feeder model behind it."""

import subprocess
import sys
import tomllib

import numpy as np
import pytest
from click.testing import CliRunner

from edge_controller.cli.main import main as edge_controller
from edge_controller.laws import LAWS, PLANNED_LAWS
from edge_controller.site.loading import load_sites
from hil_rig.benches.memory import documents_for
from hil_rig.cli.main import main
from hil_rig.papers.flow import PowerFlow
from hil_rig.planning.network import Node
from hil_rig.planning.opendss import read_network
from sim_plant.plant import Plant
from sim_plant.scenario import load_scenario
from tests.support.files import (
    STREET,
    lane,
    make_plant,
    regulated_lane,
    shared,
    write_scenario,
    write_toml,
)


def plan(scenario, law, out, *arguments):
    arguments = ["plan", scenario, "--law", law, "--out", out, *arguments]
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def test_the_sensitivities_are_those_of_opendss(tmp_path):
    plant = make_plant(tmp_path, feeder=STREET, load={"scale": 0.0})
    network, zero = read_network(plant.feeder.engine), np.zeros(24)
    nodes = [Node(network.index(t.bus), t.nodes[0] - 1) for t in plant.feeder.terminals]

    model = network.sensitivity(nodes, nodes)

    idle_pu = plant.feeder.solve(zero, zero)[0]
    per_kw = np.array([plant.feeder.solve(step, zero)[0] - idle_pu for step in np.eye(24)]).T
    per_kvar = np.array([plant.feeder.solve(zero, step)[0] - idle_pu for step in np.eye(24)]).T
    assert np.abs(model - (per_kw + 1j * per_kvar)).max() < 0.04 * np.abs(model).max()
    assert np.abs(model.imag - model.imag.T).max() > 0.1 * model.imag.max()  # the phases couple


def test_the_papers_power_flow_agrees_with_opendss(tmp_path):
    plant = make_plant(tmp_path, houses=5)
    flow = PowerFlow(read_network(plant.feeder.engine))
    injected_kva = np.where(flow.load_kva != 0, 7.6 - 2j - 0.1 * flow.load_kva, 0)

    v_pu = flow.solve(injected_kva)

    theirs_pu, loss_kw = plant.feeder.solve(np.full(5, 7.6), np.full(5, -2.0))
    assert v_pu[3:] == pytest.approx(theirs_pu, abs=1e-5)
    assert flow.loss_kw == pytest.approx(loss_kw, rel=1e-3)


def test_sites_round_an_empty_junction_are_all_neighbours(tmp_path):
    feeder = lane(tmp_path, houses=4)
    branch = "phases=1 length=1 rmatrix=[0.1] xmatrix=[0.1] cmatrix=[0]"
    feeder.write_text(
        feeder.read_text().replace(
            "Set Volt",
            f"New Line.side bus1=b2.1 bus2=side.1 {branch}\nLoad.h2.bus1=side.1\nSet Volt",
        )
    )

    documents = documents_for(make_plant(tmp_path, feeder=feeder), "accelerated-dual")

    links = {d["site"]["name"]: sorted(d["plan"]["neighbours"]) for d in documents}
    assert links == {"h1": ["h2", "h3"], "h2": ["h1", "h3"], "h3": ["h1", "h2", "h4"], "h4": ["h3"]}


def test_two_inverters_on_one_node_are_one_site(tmp_path):
    feeder = lane(tmp_path, houses=3)
    feeder.write_text(feeder.read_text() + "Load.h2.bus1=b3.1\n")

    documents = documents_for(make_plant(tmp_path, feeder=feeder), "dual-ascent")

    assert [[i["name"] for i in d["inverter"]] for d in documents] == [["h1"], ["h2", "h3"]]


@pytest.mark.parametrize("law", LAWS)
def test_it_writes_files_that_the_daemon_accepts_in_shadow_mode(tmp_path, law):
    (tmp_path / "ahead.csv").write_text("time_s,load,pv\n0,0.1,0\n86400,0.1,1\n")
    extras = {"load_meters": True, "forecast": "ahead.csv"}
    scenario = write_scenario(tmp_path, feeder=regulated_lane(tmp_path), plan=extras)

    assert plan(scenario, law, tmp_path / "out", "--port", 6000).exit_code == 0

    moved = (tmp_path / "out").rename(tmp_path / "moved")
    (tmp_path / "ahead.csv").unlink()
    paths = sorted(moved.glob("*.toml"))
    for path in paths:
        checked = CliRunner().invoke(edge_controller, ["check", str(path)])
        assert (checked.exit_code, checked.stderr) == (0, "")
    sites = load_sites(paths)
    assert {site.control.mode for site in sites} == {"shadow"}
    assert [i.url.place.port for site in sites for i in site.inverter] == [6000, 6001, 6002, 6003]
    assert {site.control.role for site in sites} == set(PLANNED_LAWS.get(law, ["site"]))
    assert plan(scenario, law, moved).exit_code == 2  # it overwrites nothing


@pytest.mark.parametrize("law", LAWS)
def test_a_meshed_feeder_is_refused_by_the_laws_that_need_a_tree(tmp_path, law):
    feeder = lane(tmp_path, houses=4)
    feeder.write_text(feeder.read_text() + "New Line.tie phases=1 bus1=b1.1 bus2=b4.1 length=0.1\n")

    result = plan(write_scenario(tmp_path, feeder=feeder), law, tmp_path / "out")

    needs_a_tree = law == "two-level"
    assert result.exit_code == (2 if needs_a_tree else 0)
    assert ("it is meshed" in result.stderr) == needs_a_tree
    assert ("dual-ascent, accelerated-dual" in result.stderr) == needs_a_tree
    assert (tmp_path / "out").exists() != needs_a_tree


def test_an_open_tie_is_no_mesh(tmp_path):
    feeder = lane(tmp_path, houses=4)
    tie = "New Line.tie phases=1 bus1=b1.1 bus2=b4.1 length=0.1\nOpen Line.tie 1\n"
    feeder.write_text(feeder.read_text() + tie)

    assert plan(write_scenario(tmp_path, feeder=feeder), "two-level", tmp_path / "o").exit_code == 0


@pytest.mark.parametrize(
    ("change", "phrases"),
    [
        (lambda d: d.pop("plan"), ["[plan]", "hil-rig plan"]),
        (lambda d: d["plan"].update(h_kw=float("nan")), ["plan.h_kw", "plan again"]),
        (lambda d: d["plan"].update(stpe=1), ["plan.stpe"]),
        (lambda d: d["control"].update(role="centre"), ["control.role", "site"]),
        (lambda d: d.pop("peers"), ["[peers]"]),
    ],
)
def test_a_spoilt_plan_is_explained(tmp_path, change, phrases):
    document = documents_for(make_plant(tmp_path, houses=2), "dual-ascent")[0]
    change(document)

    result = CliRunner().invoke(
        edge_controller, ["check", str(write_toml(tmp_path / "s.toml", document))]
    )

    assert result.exit_code == 2
    assert [phrase for phrase in ["s.toml", *phrases] if phrase not in result.stderr] == []


def test_a_site_needs_no_numpy_under_any_law(tmp_path):
    scenario = write_scenario(tmp_path, houses=2)
    for law in LAWS:
        plan(scenario, law, tmp_path / law)
    script = (
        "import sys, pathlib, edge_controller.cli.run as m, edge_controller.site.build as c\n"
        "for path in sys.argv[1:]: c.load(*m.load_sites([pathlib.Path(path)]))\n"
        "sys.exit('numpy' in sys.modules)"
    )
    paths = [tmp_path / law / "h1.toml" for law in LAWS]

    assert subprocess.run([sys.executable, "-c", script, *paths]).returncode == 0
    assert tomllib.loads(paths[-1].read_text())["plan"]


@pytest.mark.parametrize(
    "master",
    [
        "ieee13/IEEE13Nodeckt.dss",
        "ieee34/ieee34Mod1.dss",
        "ieee37/ieee37.dss",
        "ieee123/IEEE123Master.dss",
        pytest.param("ieee8500/Master.dss", marks=pytest.mark.slow),
    ],
)
@pytest.mark.full
def test_public_feeders_are_planned_for_or_refused_with_a_reason(tmp_path, master):
    path = write_scenario(
        tmp_path, feeder=shared(f"feeders/{master}"), pv={"per_load": 0.3}, load={"scale": 0.5}
    )
    plant = Plant(load_scenario(path))

    for law in ("local-dual", "dual-ascent", "accelerated-dual", "two-level"):
        documents = documents_for(plant, law)
        assert sum(len(document.get("inverter", ())) for document in documents) == len(plant.sites)
    result = plan(path, "projected-newton", tmp_path / "out")
    assert ("one centre takes 500" in result.stderr) == ("8500" in master) == bool(result.exit_code)
