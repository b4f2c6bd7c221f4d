"""Feeders as utilities keep them, and the ways to put inverters on them."""

import os
import subprocess
import sys

import numpy as np
import pytest

from edge_controller.base.errors import InputError
from sim_plant.grid.linear import Linear
from sim_plant.site_list import read_site_list
from tests.support.feeders import DELTA, SERVICES, snapshot, windows_model
from tests.support.files import STREET, lane, make_plant, regulated_lane, set_source, shared


def plant_on(folder, text, **tables):
    (folder / "model.dss").write_text(text)
    return make_plant(folder, feeder=folder / "model.dss", **tables)


def placed(plant):
    return {site.name: (site.node, round(site.kva, 3)) for site in plant.sites}


def test_a_model_from_windows_loads_and_its_folder_stays_as_it_was(tmp_path, monkeypatch):
    master = windows_model(tmp_path / "Utility Models")
    before = snapshot(master.parent)
    monkeypatch.chdir(master.parent)

    plant = make_plant(tmp_path, feeder=master)

    clean = make_plant(tmp_path, houses=3)
    assert plant.step(0).v_pu == pytest.approx(clean.step(0).v_pu)
    assert snapshot(master.parent) == before


def test_a_missing_file_and_a_bad_line_are_named(tmp_path):
    text = lane(tmp_path).read_text()

    with pytest.raises(InputError, match=r"model\.dss, line 6: there is no file Sub.Gone\.dss"):
        plant_on(tmp_path, text + "Redirect Sub\\Gone.dss")
    with pytest.raises(InputError, match=r"model\.dss, line 6: OpenDSS refused"):
        plant_on(tmp_path, text + "New Line.x nonsense=1")
    with pytest.raises(InputError, match="without end"):
        plant_on(tmp_path, "Redirect model.dss")


def test_a_model_that_was_pasted_together_loads(tmp_path):
    text = lane(tmp_path).read_text()
    pasted = text.replace("New Load", "\ufeffNew\xa0Load\u200b").replace("[0.4157]", "“0.4157”")

    found, clean = (plant_on(tmp_path, each).state.v_pu for each in (pasted, text))

    assert found == clean


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("Load.h1.kw=2,5", "line 6: kw=2,5 seems to have a decimal comma"),
        ("New Transformer.t buses=[b0 c] kvs=[11 0,4]", "0,4 seems to have a decimal comma"),
        ("New Transformer.t buses=[b0 c] kvs=[0.4 0]", "Transformer.t cannot be solved for"),
    ],
)
def test_a_number_that_opendss_would_misread_is_named(tmp_path, line, words):
    with pytest.raises(InputError, match=words):
        plant_on(tmp_path, lane(tmp_path).read_text() + line)


def test_a_split_phase_service_gets_one_inverter_across_its_240_volts(tmp_path):
    plant = plant_on(tmp_path, SERVICES, pv={"scale": 0.0}, load={"scale": 0.0})

    assert placed(plant) == {"a1": ("ha.1.2", 12), "b": ("hb.1.2", 20)}
    assert plant.state.v_pu == pytest.approx(1.02, abs=0.002)
    assert [site.terminal.phase for site in plant.sites] == ["1", "2"]


def test_a_three_wire_system_gets_its_inverters_between_phases(tmp_path):
    plant = plant_on(tmp_path, DELTA, pv={"scale": 0.0}, load={"scale": 0.0})

    assert [node for node, _ in placed(plant).values()] == ["b1.1.2", "b2.1.2", "b2.2.3", "b2.3.1"]
    assert plant.state.v_pu == pytest.approx(1.0, abs=0.002)


def test_a_50_hz_model_reports_50_hz_and_leaves_the_next_one_at_60(tmp_path):
    text = lane(tmp_path).read_text()

    assert plant_on(tmp_path, "Set DefaultBaseFrequency=50\n" + text).meters.frequency_hz == 50
    assert plant_on(tmp_path, text).meters.frequency_hz == 60


def test_pv_systems_become_the_inverters_or_stay_as_they_are(tmp_path):
    text = lane(tmp_path, houses=2, source_pu=1.0).read_text()
    system = "New PVSystem.roof phases=1 bus1=b2.1 kv=0.24 kva=8 pmpp=6 irradiance=1\n"
    dark = {"scale": 0.0}

    taken = plant_on(tmp_path, text + system, pv={"existing": True, "scale": 1.0})
    assert placed(taken) == {"roof": ("b2.1", 8), "h1": ("b1.1", 8)}
    assert taken.state.available_kw == pytest.approx([6, 8])

    assert plant_on(tmp_path, text + system, pv=dark | {"existing": True}).state.v_pu.max() < 1
    assert plant_on(tmp_path, text + system, pv=dark).state.v_pu.max() > 1.01


def test_loads_follow_the_models_own_shapes_unless_a_profile_is_given(tmp_path):
    levels = " ".join("3" if hour > 11 else "1" for hour in range(1, 25))
    text = lane(tmp_path).read_text()
    text += f"New Loadshape.day npts=24 interval=1 mult=[{levels}]\nLoad.h1.daily=day\n"

    def drawn_kw(start, **load):
        time = {"start": start, "end": "23:00"}
        plant = plant_on(tmp_path, text, time=time, load={"scale": 0.5} | load)
        return plant.feeder.drawn_kva(plant.sites[0].terminal).real

    assert (drawn_kw("08:00"), drawn_kw("15:00")) == pytest.approx((1, 3), rel=1e-3)
    assert drawn_kw("15:00", profile="sun.csv") == pytest.approx(1, rel=1e-3)


def test_a_regulator_waits_for_its_delay(tmp_path):
    plant = make_plant(tmp_path, feeder=regulated_lane(tmp_path, branches=0))
    plant.step(0)
    changer = plant.switchgear[0]
    start = changer.position

    set_source(plant, 1.03)
    moves = [(plant.step(index), changer.position - start)[1] for index in range(1, 30)]

    assert set(moves[:14]) == {0}
    assert moves[-1] <= -3


def test_a_capacitor_control_waits_for_its_delay(tmp_path):
    text = lane(tmp_path, source_pu=0.96).read_text()
    text += "New Capacitor.c phases=1 bus1=b1.1 kv=0.24 kvar=2\n"
    text += "New CapControl.c element=line.l1 terminal=2 capacitor=c type=voltage ptratio=2 "
    text += "on=115 off=125 delay=20 delayoff=20\n"
    plant = plant_on(tmp_path, text)

    set_source(plant, 1.03)
    positions = [(plant.step(index), plant.switchgear[0].position)[1] for index in range(30)]

    assert (set(positions[:19]), positions[-1]) == ({1}, 0)


def test_a_share_of_customers_is_seeded_and_a_skipped_load_gets_no_solar(tmp_path):
    def names(seed, share):
        pv = {"share": share, "skip": ["H1*"]}
        return set(placed(make_plant(tmp_path, feeder=STREET, pv=pv, time={"seed": seed})))

    assert names(1, 1.0) == {f"h{k}" for k in (*range(2, 10), *range(20, 25))}
    assert names(1, 0.3) == names(1, 0.3) < names(1, 0.6) != names(2, 0.6)
    with pytest.raises(InputError, match="no load or bus is called 'h99'"):
        make_plant(tmp_path, feeder=STREET, pv={"skip": ["h99"]})


@pytest.mark.parametrize(
    "content",
    [
        b"name,bus,kva,controlled\nbarn,b1.1,7.5,no\nroof,b3,5,\n",
        "Sites, June\r\nName;Load;Size (kVA);Controlled\r\nBarn;H1;7,5;No\r\nRoof;h3;5;yes".encode(
            "utf-16"
        ),
    ],
)
def test_a_file_can_list_the_inverters(tmp_path, content):
    (tmp_path / "sites.csv").write_bytes(content)

    plant = make_plant(tmp_path, houses=3, pv={"sites": "sites.csv"})

    assert placed(plant) == {"barn": ("b1.1", 7.5), "roof": ("b3.1", 5), "h2": ("b2.1", 8)}
    assert [site.controlled for site in plant.sites] == [False, True, True]


@pytest.mark.parametrize("row", ["b9,5", "b1.2,5", "b1,0", "b1,five", "b1,5,5"])
def test_a_bad_site_is_named(tmp_path, row):
    (tmp_path / "sites.csv").write_text(f"bus,kva\nb1,3\n{row}\n")

    with pytest.raises(InputError, match=r"sites\.csv, row 3"):
        make_plant(tmp_path, pv={"sites": "sites.csv"})


def test_sites_and_loads_can_have_their_own_profiles(tmp_path):
    (tmp_path / "half.csv").write_text("time_s,value\n0,0.5\n86400,0.5\n")
    pv, load = {"profiles": {"h2": "half.csv"}}, {"profiles": {"h1": "half.csv"}, "scale": 1.0}

    plant = make_plant(tmp_path, houses=2, pv=pv, load=load)

    assert plant.step(1).available_kw == pytest.approx([7.6, 3.8])
    drawn_kw = [plant.feeder.drawn_kva(site.terminal).real for site in plant.sites]
    assert drawn_kw == pytest.approx([1, 2], rel=1e-3)


@pytest.mark.parametrize(("from_deg", "order"), [(270, 1), (90, -1)])
def test_a_cloud_crosses_the_feeder(tmp_path, from_deg, order):
    (tmp_path / "edge.csv").write_text("time_s,value\n0,1\n43250,1\n43251,0.2\n86400,0.2\n")
    pv = {"profile": "edge.csv", "crossing_s": 40, "crossing_from_deg": from_deg}
    plant = make_plant(tmp_path, houses=3, pv=pv)

    shaded = np.array([plant.step(index).available_kw < 4 for index in range(60)])

    assert shaded.argmax(axis=0).tolist()[::order] == [11, 31, 51]


PUBLIC = {
    "ieee13/IEEE13Nodeckt.dss": 17,
    "ieee34/ieee34Mod1.dss": 78,
    "ieee37/ieee37.dss": 32,
    "ieee123/IEEE123Master.dss": 95,
    "ieee8500/Master.dss": 1177,
    "ieee8500/Master-unbal.dss": 1177,
}


@pytest.mark.parametrize("name", PUBLIC)
@pytest.mark.slow
def test_every_public_feeder_runs_and_the_linear_model_predicts_it(tmp_path, name):
    master = shared(f"feeders/{name}")
    before = snapshot(master.parent)
    plant = make_plant(tmp_path, feeder=master, pv={"per_load": 0.7}, load={"scale": 0.3})
    state = plant.step(0)
    assert len(plant.sites) == PUBLIC[name]
    assert 0.95 < state.v_pu.min() < state.v_pu.max() < 1.12

    q_kvar = -0.05 * plant.kva
    predicted_pu = Linear(plant.feeder, state.p_kw + 0j).voltage().imag @ q_kvar
    moved_pu = plant.feeder.solve(state.p_kw, q_kvar, controls=False)[0] - state.v_pu

    assert np.abs(predicted_pu - moved_pu).max() < 0.15 * np.abs(moved_pu).max()
    assert snapshot(master.parent) == before


def test_a_list_may_have_units_and_totals_but_no_misspelt_column(tmp_path):
    path = tmp_path / "sites.csv"
    path.write_text("name,bus,kva,owner\n,,[kVA],\nbarn,b1,8,x\nTotal,,8,\n")
    assert [site.name for site in read_site_list(path)] == ["barn"]

    path.write_text("bus,kva,Control\nb1,8,no\n")
    with pytest.raises(InputError, match="meant as controlled"):
        read_site_list(path)


def test_a_new_thread_can_use_opendss_after_the_environment_has_grown():
    """As when a user's test sets a variable, and then takes the farm."""
    script = """
import os, threading
os.environ["BEFORE"] = "1"
from sim_plant.grid.script import Script
os.environ.update({f"AFTER_{k}": "1" for k in range(500)})
thread = threading.Thread(target=Script)
thread.start()
thread.join()
"""
    spoiling = os.environ | {"MALLOC_PERTURB_": "165"}  # freed memory is overwritten

    assert subprocess.run([sys.executable, "-c", script], env=spoiling).returncode == 0
