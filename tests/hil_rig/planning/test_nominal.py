"""The base reaches the site files and the farm's registers, and no real device unasked."""

import pytest

from sim_plant.devices.inverter import SimulatedInverter
from sim_plant.devices.layout import BASE
from sim_plant.vendors import VENDORS
from tests.support.files import make_plant
from tests.support.plans import Plans
from tests.support.services import four_wire, load


@pytest.fixture
def plans(tmp_path):
    (model := tmp_path / "model.dss").write_text(
        four_wire(0.416, load("a.1", 0.23), load("b.2", 0.23))
    )
    return Plans(tmp_path, feeder=model)


@pytest.mark.parametrize(
    ("family", "kv", "nominal_v"),
    [
        ("1xx", 0.208, 120),
        ("7xx", 4.16, 2402),
        ("1xx", 24.9, 14376),
        ("7xx", 24.9, 14376),
        ("1xx", 115, 240),
    ],
)
def test_an_inverter_reports_on_the_base_that_its_site_file_has(tmp_path, family, kv, nominal_v):
    (model := tmp_path / "model.dss").write_text(
        f"New Circuit.c basekv={kv} pu=1.19\n{load('sourcebus', kv, 3)}"
    )
    plant = make_plant(tmp_path, feeder=model, inverter={"family": family, "noise_pu": 0.0})
    inverter = SimulatedInverter(plant, 0, VENDORS["generic"])
    plans = Plans(tmp_path, feeder=model)

    inverter.read(BASE, 1)
    plans.first(rows=(), law="local")

    points = {"1xx": [(101, "PhVphA"), (121, "VRef")], "7xx": [(701, "VL1"), (702, "VNomRtg")]}
    volts = [inverter.blocks[number].value(name) for number, name in points[family]]
    assert volts == pytest.approx([1.19 * nominal_v, nominal_v], rel=1e-3)
    assert plans.site("sourcebus-1")["inverter"][0]["nominal_v"] == nominal_v


@pytest.mark.slow
@pytest.mark.parametrize("has_a_record", [True, False])
def test_an_update_gives_the_base_to_simulated_devices_and_names_a_real_one(plans, has_a_record):
    scenario = plans.scenario.read_text()
    plans.scenario.write_text(scenario.replace("[feeder]", "[feeder]\nnominal_v = 240"))
    plans.first(rows=())
    if not has_a_record:
        plans.as_first_released()
    plans.edit("a1.toml", "tcp://127.0.0.1:5020", "tcp://10.0.0.5")
    plans.scenario.write_text(scenario)

    for _ in range(2):
        said = plans.again()

        assert [plans.site(n)["inverter"][0]["nominal_v"] for n in ("a1", "b2")] == [240, 230]
        [note] = [line for line in said.splitlines() if "nominal_v is 240 V" in line]
        assert "base is 230 V" in note
        assert note.endswith(": a1.")


@pytest.mark.parametrize(
    ("cells", "agrees"), [("240,", False), ("400,", False), ("400,line-to-line", True)]
)
def test_an_inventory_that_disagrees_with_the_model_stands_and_is_named(plans, cells, agrees):
    plans.inventory.write_text(f"name,url,nominal_v,voltage\na1,tcp://10.0.0.9,{cells}\n")

    said = plans.first("--inventory", plans.inventory, rows=())

    assert plans.site("a1")["inverter"][0]["nominal_v"] == int(cells[:3])
    assert ("the model's base is 230 V" not in said) == agrees
