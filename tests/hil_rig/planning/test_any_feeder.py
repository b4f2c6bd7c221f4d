"""The papers' laws on delta, split-phase and meshed feeders."""

import numpy as np
import pytest

from edge_controller.base.errors import InputError
from hil_rig.benches.memory import documents_for
from hil_rig.planning.admittance_network import AdmittanceNetwork
from hil_rig.planning.opendss import read_network
from hil_rig.planning.survey import survey
from sim_plant.grid.feeder import Feeder
from sim_plant.scenario import load_scenario
from tests.support.feeders import DELTA, SERVICES
from tests.support.files import (
    STREET,
    lane,
    make_plant,
    regulated_lane,
    set_source,
    shared,
    write_scenario,
)
from tests.support.rig import Rig

TIE = "New Line.tie phases=1 bus1=b1.1 bus2=b4.1 length=1 rmatrix=[0.3] xmatrix=[0.1] cmatrix=[0]"
SECOND_SOURCE = "New Vsource.far phases=1 bus1=b4.1 basekv=0.24 pu=1.028 r1=1 x1=1 r0=1 x0=1"
LAWS = ("local-integral", "local-dual", "dual-ascent", "accelerated-dual", "projected-newton")


def feeder_of(folder, kind):
    if kind in ("delta", "split-phase"):
        text = DELTA if kind == "delta" else SERVICES
    else:
        added = TIE if kind == "mesh" else SECOND_SOURCE
        text = lane(folder, houses=4).read_text().replace("Set Volt", f"{added}\nSet Volt")
    (folder / "feeder.dss").write_text(text)
    return folder / "feeder.dss"


def measured(model):
    zero, steps = np.zeros(len(model.sites)), np.eye(len(model.sites))
    model.command("set tolerance=1e-9")
    idle_pu = model.solve(zero, zero)[0]
    per_kw, per_kvar = (
        np.array([model.solve(*move)[0] - idle_pu for move in moves]).T
        for moves in ([(s / 10, zero) for s in steps], [(zero, s / 10) for s in steps])
    )
    return 10 * (per_kw + 1j * per_kvar)


@pytest.mark.parametrize("kind", ["delta", "split-phase", "mesh", "two sources"])
def test_the_sensitivities_are_those_of_opendss(tmp_path, kind):
    path = write_scenario(tmp_path, feeder=feeder_of(tmp_path, kind), load={"scale": 0.0})
    model = Feeder(load_scenario(path))
    network = AdmittanceNetwork(model)
    nodes = [network.node_at(site.terminal) for site in model.sites]

    found = network.sensitivity(nodes, nodes)

    assert np.abs(found - measured(model)).max() < 0.04 * np.abs(found).max()


def test_on_a_radial_feeder_they_are_those_of_the_papers_tree(tmp_path):
    model = make_plant(tmp_path, feeder=STREET).feeder
    found = []
    for network in (read_network(model.engine), AdmittanceNetwork(model)):
        nodes = network.nodes([network.index(f"b{k}") for k in (3, 12, 21)])
        found.append(network.impedances([node for node in nodes if node.phase == 0]))

    assert np.array(found[1]) == pytest.approx(np.array(found[0]), rel=0.02)


@pytest.mark.parametrize("law", ["dual-ascent", "two-level"])
def test_a_buss_own_base_does_not_bear_on_the_model(tmp_path, law):
    plant, found = make_plant(tmp_path, houses=3), []
    for spoil in ("makebuslist", "setkvbase bus=b2 kvll=11"):
        (model := Feeder(plant.scenario)).command(spoil)
        surveyed = survey(plant, model, law)
        found.append(surveyed.network.impedances([station.node for station in surveyed.stations]))

    assert np.array(found[1]) == pytest.approx(np.array(found[0]))
    assert found[0][1][-1, -1] == pytest.approx(1000 * 0.35 * 3 / 6 / 240**2, rel=0.01)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("kind", ["delta", "mesh"])
def test_the_law_holds_the_voltage_and_comes_to_rest(tmp_path, kind, law):
    """Its vars suffice, even at the sites that see the violation."""
    pv = {"per_load": 6.0 if kind == "delta" else 5.5, "scale": 0.85}
    rig = Rig(tmp_path, law, feeder=feeder_of(tmp_path, kind), pv=pv)

    rig.run(90)

    highest_pu = [state.v_pu.max() for state in rig.states]
    assert highest_pu[0] > 1.055
    assert max(highest_pu[-20:]) < 1.05
    assert np.ptp(highest_pu[-20:]) < 0.002
    assert rig.laws() == {law}


@pytest.mark.parametrize("law", ["local-dual", "dual-ascent", "accelerated-dual"])
def test_the_phases_of_a_delta_system_of_cables_do_not_ring(tmp_path, law):
    text = DELTA.replace("r1=0.5 x1=0.4", "r1=1 x1=0.3").replace("xhl=6", "xhl=0.5")
    text = text.replace("phases=1", "phases=3").replace(".1.2 kv=4.8 kw=50", " kv=4.8 kw=240")
    (path := tmp_path / "cables.dss").write_text(text.replace("pu=1.0 ", "pu=1.0365 "))
    rig = Rig(tmp_path, law, feeder=path, pv={"scale": 0.25}, load={"scale": 0.5})

    rig.run(150)

    last_pu = np.array([state.v_pu for state in rig.states[-40:]])
    assert last_pu.max() < 1.05 < rig.states[0].v_pu.max()
    assert (np.ptp(last_pu, axis=0).max() < 0.004, rig.alarms()) == (True, "")


def test_a_tap_changer_within_a_loop_has_no_area_but_can_be_scheduled(tmp_path):
    feeder = regulated_lane(tmp_path)
    tie = TIE.replace("b1.1", "a0b1.1").replace("b4.1", "a1b2.1")
    feeder.write_text(feeder.read_text().replace("Set Volt", f"{tie}\nSet Volt"))
    plant = make_plant(tmp_path, feeder=feeder)

    with pytest.raises(InputError, match=r"a loop passes round tap-r1.*plan\.switchgear"):
        documents_for(plant, "accelerated-dual")
    per_step = documents_for(plant, "gradient")[-1]["plan"]["schedule"]["per_step"]

    assert per_step["tap-r0"] == pytest.approx([0.0125] * 4, rel=0.05)
    assert 0 < per_step["tap-r1"][-1] < 0.6 * 0.0125  # the loop takes back the rest
    others = make_plant(tmp_path, feeder=feeder, plan={"switchgear": ["r0"]})
    assert len(documents_for(others, "accelerated-dual")) == 5


@pytest.mark.slow
@pytest.mark.parametrize("law", ["dual-ascent", "accelerated-dual", "projected-newton"])
def test_ieee37_is_held(tmp_path, law):
    locked = ["set controlmode=off", "batchedit transformer.reg.* wdg=2 tap=1"]
    path = tmp_path / "locked.dss"
    path.write_text("\n".join([f'Redirect "{shared("feeders/ieee37/ieee37.dss")}"', *locked]))
    rig = Rig(tmp_path, law, feeder=path, pv={"per_load": 3.0}, load={"scale": 0.3})

    rig.run(150)

    assert rig.states[0].v_pu.max() > 1.1
    assert all(0.95 < s.v_pu.min() < s.v_pu.max() < 1.051 for s in rig.states[-20:])


def test_momentum_follows_a_rising_voltage_closer_and_as_printed_it_does_not_settle(tmp_path):
    def highest_pu(**plan):
        rig = Rig(tmp_path, "accelerated-dual", site_plan=plan, houses=4, source_pu=1.01)
        for second in range(100):
            set_source(rig.plant, 1.01 + 0.001 * min(max(second - 30, 0), 20))
            rig.run(1)
        return np.array([state.v_pu.max() for state in rig.states])

    plain, bounded = highest_pu(), highest_pu(momentum=True)
    printed = highest_pu(momentum=True, as_printed=True)

    assert (bounded - 1.047).clip(0).sum() < 0.8 * (plain - 1.047).clip(0).sum()
    assert np.ptp(bounded[-30:]) < 0.002 < 0.01 < np.ptp(printed[-30:])
