import numpy as np
import pytest

from edge_controller.base.errors import InputError
from sim_plant.clouds import generate_clouds
from sim_plant.faults.kinds import Fault
from sim_plant.grid.feeder import PowerFlowError
from sim_plant.plant import Plant
from sim_plant.scenario import load_scenario
from tests.support.files import lane, make_plant, set_source, write_scenario


def test_the_voltage_is_that_of_the_two_bus_equation(tmp_path):
    plant = make_plant(tmp_path, source_pu=1.0, inverter={"lag_s": 0.0})
    plant.inverters.vars.write(0, -0.25)

    state = plant.step(0)

    source_v, power_va, ohms = 415.7 / 3**0.5, complex(7600 - 200, -2000), complex(0.25, 0.35)
    voltage_v = source_v
    for _ in range(50):
        voltage_v = source_v + ohms * (power_va / voltage_v).conjugate()
    assert state.v_pu[0] == pytest.approx(abs(voltage_v) / source_v, abs=1e-5)
    assert state.loss_kw == pytest.approx(0.25 * abs(power_va / voltage_v) ** 2 / 1000, rel=1e-3)


def test_a_power_flow_that_does_not_converge_is_an_error(tmp_path):
    with pytest.raises(PowerFlowError, match=r"12:00:00 .*did not converge"):
        make_plant(tmp_path, pv={"per_load": 400.0})


def test_readings_are_noisy_biased_and_rounded(tmp_path):
    plant = make_plant(tmp_path, houses=20, inverter={"noise_pu": 0.001, "bias_pu": 0.003})

    errors_pu = []
    for index in range(300):
        state = plant.step(index)
        errors_pu.append(np.array(plant.meters.voltage_v) / 240 - state.v_pu)

    assert np.std(errors_pu, axis=0) == pytest.approx(0.001, rel=0.2)
    assert 0.002 < np.abs(np.mean(errors_pu, axis=0)).max() < 0.0033
    assert all(volts == round(volts, 1) for volts in plant.meters.voltage_v)


def test_readings_are_the_same_whether_or_not_earlier_ones_were_read(tmp_path):
    read, unread = (make_plant(tmp_path, inverter={"noise_pu": 0.01}) for _ in range(2))

    seen = []
    for index in range(8):
        for plant in (read, unread):
            if index == 4:
                plant.faults.add(Fault(kind="frozen-reading", site="h1"), "test")
            plant.step(index)
        seen.append(read.meters)

    assert unread.meters == seen[-1]
    assert seen[2].voltage_v[0] != seen[3].voltage_v[0] == seen[-1].voltage_v[0]


@pytest.mark.parametrize("trips", [True, False])
def test_trips_can_be_switched_off(tmp_path, trips):
    plant = make_plant(tmp_path, inverter={"trips": trips})
    set_source(plant, 1.1)

    states = [plant.step(index) for index in range(20)]

    assert (states[-1].p_kw[0] == 0) == trips
    assert plant.status(0) == ("FAULT" if trips else "RUNNING")


def test_clouds_follow_their_seed():
    first, again, other = (generate_clouds(0, 600, 20, seed).values_pu for seed in (1, 1, 2))

    assert first == again != other
    assert min(first) < 0.5 < 0.95 < max(first)


def test_loading_a_feeder_writes_nothing_beside_it(tmp_path):
    feeder = lane(tmp_path)
    feeder.write_text(feeder.read_text() + "Solve\nExport Voltages\nShow Losses\n")
    path = write_scenario(tmp_path, feeder=feeder)
    before = set(tmp_path.iterdir())

    Plant(load_scenario(path))

    assert set(tmp_path.iterdir()) == before


@pytest.mark.parametrize(
    ("tables", "phrases"),
    [
        ({"pv": {"per_laod": 3}}, ["pv.per_laod", "Did you mean per_load?"]),
        ({"pv": {"scale": float("nan")}}, ["pv.scale", "finite"]),
        ({"pv": {"profile": "none.csv"}}, ["pv.profile", "no file"]),
        ({"control": {"v_max_pu": 252}}, ["control.v_max_pu", "not volts"]),
        ({"control": {"v_min_pu": 1.06}}, ["v_min_pu", "Swap"]),
        ({"peers": {"loss": 30}}, ["peers.loss", "0 to 1"]),
        ({"inverter": {"vendor": "acme"}}, ["inverter.vendor", "fronius"]),
        ({"time": {"end": "11:00"}}, ["time", "later end"]),
        ({"time": {"start": 5}}, ["time.start", "11:30:00"]),
        ({"time": {"settle_s": 3600}}, ["time.settle_s", "Lower"]),
    ],
)
def test_a_mistake_in_a_scenario_is_explained(tmp_path, tables, phrases):
    with pytest.raises(InputError) as error:
        make_plant(tmp_path, **tables)

    assert [p for p in ["scenario.toml", *phrases] if p not in str(error.value)] == []


@pytest.mark.parametrize("text", ["", "New Nonsense.x", "New Circuit.x"])
def test_a_feeder_that_cannot_be_used_is_bad_input(tmp_path, text):
    (tmp_path / "bad.dss").write_text(text)

    with pytest.raises(InputError, match=r"feeder\.file"):
        make_plant(tmp_path, feeder=tmp_path / "bad.dss")


def test_a_load_that_grows_in_an_island_does_not_end_the_run(tmp_path):
    plant = make_plant(tmp_path, houses=2)
    plant.faults.add(Fault(kind="switch", open=["line.l2"]), "test")
    plant.faults.add(Fault(kind="load-step", factor=4.0), "test")

    v_pu = [plant.step(index).v_pu for index in range(3)][-1]

    assert v_pu[1] < 0.01
    assert 1.0 < v_pu[0] < 1.05
