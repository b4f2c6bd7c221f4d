"""A site's base is its customer's nominal voltage, whatever base its bus was given."""

import json

import pytest

from sim_plant.grid.feeder import Feeder
from sim_plant.plant import Plant
from sim_plant.scenario import load_scenario
from tests.support.files import shared, write_scenario
from tests.support.services import four_wire, load, regulator, service, split_phase, winding

HOUSE = load("a.1", 0.23)
ROOF = "New PVSystem.p bus1={} phases={} kv={} kva=9 pmpp=9"
NEUTRAL = "New Reactor.earth phases=1 bus1=x.4 r=2 x=0"
HIGH_LEG = (
    "New Transformer.light phases=1 windings=3 buses=[s.1 x.1.0 x.0.2] kvs=[7.2 0.12 0.12] "
    "kvas=[25 25 25] xhl=2 xht=2 xlt=1.4\n"
    "New Transformer.power phases=1 buses=[s.2 x.2.3] kvs=[7.2 0.24] kvas=[25 25] xhl=2"
)
AUTO = "New AutoTrans.a buses=[s x] conns=[s w] kvs=[11 6.9] kvas=[900 900] xhx=3"
WOUND_AUTO = (
    "New Line.in phases=1 bus1=s.1 bus2=w.1 switch=yes\n"
    "New Transformer.w phases=1 buses=[w.2.0 w.1.2] kvs=[0.12 0.157] kvas=[50 50] xhl=1\n"
    "New Line.out phases=1 bus1=w.2 bus2=x.1 switch=yes"
)
MODELS = {
    "230 V on a 416 V base": (four_wire(0.416, HOUSE, bases="11 0.416"), 230),
    "no bases": (four_wire(0.433, HOUSE), 230),
    "no bases, and a 400 V winding": (four_wire(0.4, HOUSE), 230),
    "a level left out": (four_wire(0.4, HOUSE, bases="11"), 230),
    "a bus's base that is close": (four_wire(0.4, HOUSE, bases="11 0.4"), 230.94),
    "a winding too far above": (four_wire(0.433, load("a.1", 0.22)), 250),
    "a winding too far below": (four_wire(0.38, load("a.1", 0.24)), 219.39),
    "kV between phases": (four_wire(0.4, load("a.1", 0.4), bases="11 0.48"), 230.94),
    "kV to neutral on three": (four_wire(0.4, load("a", 0.23, 3), bases="11"), 230.94),
    "three phases": (four_wire(0.433, load("a", 0.4, 3)), 230.94),
    "a delta load": (four_wire(0.416, load("a", 0.38, 3, "delta")), 219.39),
    "between two phases": (four_wire(0.416, load("a.1.2", 0.4)), 230.94),
    "277/480": (four_wire(0.48, load("a.2", 0.277), bases="11 0.208"), 277),
    "a 460 V motor": (four_wire(0.48, load("a", 0.46, 3)), 265.58),
    "120/208": (four_wire(0.208, load("a", 0.208, 3), bases="11 0.24"), 120.09),
    "two legs of 120/208": (four_wire(0.208, load("a.1.2", 0.208, 2), bases="11 0.48"), 120.09),
    "three wires": (service(winding(0.24, "delta"), load("a.1.2", 0.23), bases="11"), 230),
    "a grounded corner": (
        service(
            winding(0.48, "delta").replace("x]", "x.1.2.0]"),
            load("a.1.2.0", 0.48, 3, "delta"),
            wires=".1.2",
            phases=2,
        ),
        480,
    ),
    "a neutral wire": (
        service(
            winding(0.416).replace("x]", "x.1.2.3.4]"),
            NEUTRAL,
            load("a.1.4", 0.23),
            wires=".1.2.3.4",
            phases=4,
        ),
        230,
    ),
    "split, as two phases": (split_phase(load("a.1.2", 0.208, 2), bases="12.47 0.48"), 240.18),
    "split, as two of 240 V": (split_phase(load("a.1.2", 0.24, 2), bases="12.47"), 240),
    "split, as two of 120 V": (split_phase(load("a.1.2", 0.12, 2), bases="12.47"), 240),
    "split, across": (split_phase(load("a.1.2", 0.24), bases="12.47 0.12"), 240),
    "split, in delta": (split_phase(load("a.1.2", 0.23, 1, "delta")), 230),
    "split, on one leg": (split_phase(load("a.2", 0.12), bases="12.47 0.416"), 240),
    "a high leg": (service(HIGH_LEG, load("a", 0.24, 3, "delta"), source_kv=12.47), 240),
    "no transformer": (service("New Line.x bus1=s bus2=x switch=y", HOUSE, source_kv=0.415), 230),
    "a regulator": (service(winding(0.4, buses="s r"), regulator(0.48), HOUSE), 230),
    "a regulator and a wrong kV": (
        service(winding(0.4, buses="s r"), regulator(0.48), load("a.1", 0.4), bases="11"),
        230.94,
    ),
    "an autotransformer": (service(AUTO, load("a", 6.6, 3), bases="11"), 3810.5),
    "one made of windings": (
        service(WOUND_AUTO, load("a.1", 0.12), source_kv=0.48, wires=".1", phases=1, bases="0.48"),
        120,
    ),
    "a roof with no load": (four_wire(0.433, HOUSE, ROOF.format("b.2", 1, 0.25)), 230),
    "a roof on its own winding": (
        four_wire(0.433, HOUSE, winding(0.42, buses="s f"), ROOF.format("f", 3, 0.42)),
        230,
    ),
    "no load at all": (four_wire(0.433, ROOF.format("b", 3, 0.4), bases="11"), 250),
}


def feeder_on(folder, text, nominal_v=None):
    (folder / "model.dss").write_text(text)
    path = write_scenario(folder, feeder=folder / "model.dss", pv={"existing": True})
    return Feeder(load_scenario(path).changed("feeder", nominal_v=nominal_v))


@pytest.mark.parametrize("name", MODELS)
def test_the_base_is_the_customers_nominal_voltage(tmp_path, name):
    text, base_v = MODELS[name]

    feeder = feeder_on(tmp_path, text)

    for terminal in feeder.terminals:
        assert terminal.base_v == pytest.approx(base_v, rel=1e-3)
    assert (feeder.unsupplied, feeder.dead) == ([], [])


def test_a_site_on_the_primary_takes_its_base_from_the_transformers_there(tmp_path):
    text = four_wire(0.4, HOUSE, ROOF.format("s", 3, 11), source_kv=11.5)

    assert feeder_on(tmp_path, text).sites[0].terminal.base_v == pytest.approx(6351, abs=1)


@pytest.mark.parametrize(
    ("text", "nominal_v", "bases_v"),
    [
        (four_wire(0.433, load("a.1", 0.24), load("s", 11, 3)), 230, {230, 6351}),
        (four_wire(0.433, load("a.1", 0.22)), 220, {220}),
        (four_wire(0.48, load("a.1", 0.277)), 240, {277}),
        (four_wire(0.208, load("a.1", 0.12)), 230, {120}),
        (split_phase(load("a.1", 0.115)), 120, {240}),
        (split_phase(load("a.1", 0.115)), 240, {240}),
    ],
    ids=range(6),
)
def test_nominal_v_overrides_the_bases_near_it(tmp_path, text, nominal_v, bases_v):
    feeder = feeder_on(tmp_path, text, nominal_v)

    assert {terminal.round_base_v for terminal in feeder.terminals} == bases_v


@pytest.mark.parametrize("kv", [0.4, 12.47, 0.12])
def test_a_load_with_a_wrong_kv_still_draws_its_power(tmp_path, kv):
    feeder = feeder_on(tmp_path, four_wire(0.4, load("a.1", kv)))

    feeder.engine.Solution.Solve()

    assert feeder.drawn_kva(feeder.terminals[0]) == pytest.approx(0.4 + 0.1315j, rel=1e-3)


def test_opendss_has_the_same_base_for_whatever_reads_it_there(tmp_path):
    dss = feeder_on(tmp_path, four_wire(0.416, HOUSE, bases="11")).engine

    for bus, base_kv in {"s": 6.351, "x": 0.23, "b": 0.23}.items():
        dss.Circuit.SetActiveBus(bus)
        assert dss.Bus.kVBase() == pytest.approx(base_kv, rel=1e-4)


@pytest.mark.slow
def test_each_shared_case_gives_the_result_of_its_clean_twin(tmp_path):
    def plant(file, nominal_v=None):
        path = write_scenario(tmp_path, feeder=shared(f"cases/{file}"))
        return Plant(load_scenario(path).changed("feeder", nominal_v=nominal_v))

    cases = [c for c in json.loads(shared("cases/cases.json").read_text()) if c["kind"] == "model"]
    assert cases
    for case in cases:
        found, twin = plant(case["file"], case.get("nominal_v")), plant(case["clean"])

        for site in found.sites:
            [base_v] = [v for start, v in case["base_v"].items() if site.name.startswith(start)]
            assert site.terminal.base_v == pytest.approx(base_v, rel=1e-3), case
        assert found.state.v_pu == pytest.approx(twin.state.v_pu, abs=1e-3), case
