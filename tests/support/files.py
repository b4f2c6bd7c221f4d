"""Scenarios, site files and public data for tests."""

import json
from pathlib import Path

import pytest
import tomli_w

from edge_controller.base.tables.series import Series
from sim_plant.plant import Plant
from sim_plant.scenario import load_scenario

ROOT = Path(__file__).parents[2]
STREET = ROOT / "hil_rig" / "data" / "street24.dss"
DUMPS = (
    "accuenergy-acurev1310-meter",
    "accuenergy-acuvim2-meter",
    "fimer-pvs",
    "fronius-symo-3.0-float",
    "kaco-blueplanet-8.6",
    "outback-oghi8048a",
    "sma-sunnyboy-3.6",
    "sma-sunnyboy-3.6-night",
    "solaredge-se33.3k",
    "veris-e51c2-meter",
)
# Source voltages for the lane, at full sun.
CALM_PU, VARS_SUFFICE_PU, NEEDS_A_CAP_PU = 0.98, 1.028, 1.05


def shared(name):
    path = ROOT.parent / "shared" / name
    if not path.exists():
        pytest.skip(f"the public data in ../shared/{name} is absent")
    return path


def dump(name):
    return json.loads(shared(f"devices/{name}.json").read_text())


def write_toml(path, document):
    path.write_text(tomli_w.dumps(document))
    return path


def merged(document, changes):
    return {key: document.get(key, {}) | changes.get(key, {}) for key in document | changes}


def lane(folder, houses=1, source_pu=VARS_SUFFICE_PU, load_kw=2):
    """Houses on one phase. Whatever their number, full sun lifts the far end by about 0.03 pu."""
    per_span = 2 / (houses * (houses + 1))
    lines = [f"New Circuit.lane basekv=0.4157 pu={source_pu} bus1=b0 mvasc3=1e4 mvasc1=1e4"]
    for k in range(1, houses + 1):
        lines += [
            f"New Line.l{k} phases=1 bus1=b{k - 1}.1 bus2=b{k}.1 length={per_span} "
            "rmatrix=[0.25] xmatrix=[0.35] cmatrix=[0]",
            f"New Load.h{k} phases=1 bus1=b{k}.1 kv=0.24 kw={load_kw} pf=1 vminpu=0.5 vmaxpu=1.5",
        ]
    path = folder / "lane.dss"
    path.write_text("\n".join([*lines, "Set VoltageBases=[0.4157]", "CalcVoltageBases", ""]))
    return path


def write_scenario(folder, feeder=None, houses=1, source_pu=VARS_SUFFICE_PU, **tables):
    """8 kVA a house, under steady sun unless the tables say otherwise."""
    (folder / "sun.csv").write_text("time_s,value\n0,1\n86400,1\n")
    document = {
        "feeder": {"file": str(feeder or lane(folder, houses, source_pu))},
        "pv": {"per_load": 4.0, "profile": "sun.csv", "scale": 0.95},
        "load": {"scale": 0.1},
        "inverter": {"trips": False},
        "time": {"start": "12:00:00", "end": "13:00:00"},
    }
    document = merged(document, tables)
    if "cloud_s" in document["pv"]:
        del document["pv"]["profile"]
    return write_toml(folder / "scenario.toml", document)


def make_plant(folder, **options):
    return Plant(load_scenario(write_scenario(folder, **options)))


def set_sun(plant, level):
    plant.sun = Series([0.0, 1e6], [level, level])


def set_source(plant, v_pu):
    plant.feeder.command(f"vsource.source.pu={v_pu}")


def regulated_lane(folder, branches=1, source_pu=1.0):
    """A tap changer at the head, and one on each branch. Every area has two houses of 8 kVA."""
    lines = [f"New Circuit.lane basekv=0.4157 pu={source_pu} bus1=s mvasc3=1e4 mvasc1=1e4"]
    for area, feed in enumerate(["s", *["a0b2"] * branches]):
        lines += [
            f"New Transformer.t{area} phases=1 buses=[{feed}.1 a{area}b0.1] kvs=[0.24 0.24] "
            "kvas=[500 500] xhl=0.01 %loadloss=0.001",
            f"New RegControl.r{area} transformer=t{area} winding=2 vreg=120 band=2 ptratio=2 "
            "delay=15 tapdelay=0.5",
        ]
        for k in (1, 2):
            lines += [
                f"New Line.a{area}l{k} phases=1 bus1=a{area}b{k - 1}.1 bus2=a{area}b{k}.1 length=1 "
                f"rmatrix=[{0.15 if area else 0.05}] xmatrix=[0.05] cmatrix=[0]",
                f"New Load.a{area}h{k} phases=1 bus1=a{area}b{k}.1 kv=0.24 kw=2 pf=1 "
                "vminpu=0.5 vmaxpu=1.5",
            ]
    lines += ["New Capacitor.c phases=1 bus1=a0b2.1 kv=0.24 kvar=6"]
    path = folder / "regulated.dss"
    path.write_text("\n".join([*lines, "Set VoltageBases=[0.4157]", "CalcVoltageBases", ""]))
    return path
