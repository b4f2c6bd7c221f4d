"""The plant's hybrids: 8 kVA, with a house of 2 kW."""

import csv

import pytest
from sunspec2.device import Model

from edge_controller.base.errors import InputError
from hil_rig.benches.scores import Scorer
from hil_rig.benches.trace import tracing
from sim_plant.devices.inverter import SimulatedInverter
from sim_plant.modbus.protocol import RefusalError
from tests.support.files import make_plant, set_sun


def hybrid(folder, sun_kw, cap_kw=None, inverter=None, **battery):
    plant = make_plant(
        folder,
        pv={"scale": 1.0},
        load={"scale": 1.0},
        inverter={"lag_s": 0.0, **(inverter or {})},
        battery={"share": 1.0, "kwh": 10.0, "kw": 3.0, **battery},
    )
    set_sun(plant, sun_kw / 8)
    plant.inverters.cap.write(0, None if cap_kw is None else cap_kw / 8)
    return plant


@pytest.mark.parametrize(
    ("sun_kw", "cap_kw", "charge_pu", "output_charging_lost_blocked_diverted_kw", "status"),
    [
        (4, None, 0.5, (2, 2, 0, 0, 0), "RUNNING"),
        (7, None, 0.5, (4, 3, 0, 0, 0), "RUNNING"),
        (7, None, 1.0, (7, 0, 0, 0, 0), "RUNNING"),
        (0, None, 0.5, (2, -2, 0, 0, 0), "RUNNING"),
        (0, None, 0.0, (0, 0, 0, 0, 0), "SLEEPING"),
        (7, 3, 0.5, (3, 3, 1, 0, 0), "THROTTLED"),
        (4, 1.5, 0.5, (1.5, 2.5, 0, 0, 0.5), "THROTTLED"),
        (1, 1.5, 0.5, (1.5, -0.5, 0, 0.5, 0), "THROTTLED"),
        (1, 0.4, 0.5, (0.4, 0.6, 0, 1, 0.6), "THROTTLED"),
        (1, 0.4, 1.0, (0.4, 0, 0.6, 1, 0), "THROTTLED"),
        (0, 0, 0.5, (0, 0, 0, 2, 0), "THROTTLED"),
    ],
)
def test_a_cap_cuts_the_discharge_then_charges_and_only_then_curtails(
    tmp_path, sun_kw, cap_kw, charge_pu, output_charging_lost_blocked_diverted_kw, status
):
    plant = hybrid(tmp_path, sun_kw, cap_kw, charge_pu=charge_pu)
    scorer = Scorer(plant.scenario, "none", 1)
    for index in range(36):  # a hundredth of an hour
        scorer.add(state := plant.step(index))

    scores = scorer.scores()
    assert (
        state.p_kw[0],
        state.storage.charging_kw[0],
        scores.curtailed_pct / 100 * sun_kw,
        100 * scores.blocked_discharge_kwh,
        100 * scores.diverted_kwh,
    ) == pytest.approx(output_charging_lost_blocked_diverted_kw, abs=0.011)
    assert plant.status(0) == status
    assert plant.meters.batteries[0].charging_w == pytest.approx(
        1000 * state.storage.charging_kw[0], abs=1
    )


@pytest.mark.parametrize(("sun_kw", "end_pu"), [(7, 1), (0, 0)])
def test_it_stores_and_gives_no_more_than_its_size(tmp_path, sun_kw, end_pu):
    plant = hybrid(tmp_path, sun_kw, kwh=0.02)
    states = [plant.step(index) for index in range(30)]

    assert sum(s.storage.charging_kw[0] for s in states) / 3600 == pytest.approx(
        0.02 * (end_pu - 0.5)
    )
    assert states[-1].storage.charge_pu[0] == pytest.approx(end_pu)
    assert states[-1].p_kw[0] == pytest.approx(sun_kw)


def test_a_share_of_any_makers_inverters_and_every_hybrid_has_one(tmp_path):
    def places(**tables):
        return set(make_plant(tmp_path, houses=8, **tables).meters.batteries)

    assert not places()
    assert len(places(inverter={"vendor": {"hybrid": 0.25}}, battery={"kwh": 5.0})) == 2
    few, many = (places(inverter={"vendor": "sma"}, battery={"share": s}) for s in (0.25, 0.5))
    assert (len(few), len(many), few < many) == (2, 4, True)
    with pytest.raises(InputError, match="Add share = 1"):
        places(battery={"kwh": 5.0})


def test_the_trace_gains_columns_for_batteries(tmp_path):
    plant = hybrid(tmp_path, 0, 0.5)
    with tracing(tmp_path / "trace.csv", plant.sites) as add:
        add(plant.step(0))
        add(plant.step(1))

    _, row = csv.DictReader((tmp_path / "trace.csv").read_text().splitlines())
    found = [float(row[name]) for name in ("charging_kw", "charge_pu", "blocked_kw")]
    assert found == pytest.approx([-0.5, 0.5, 1.5], abs=0.001)


@pytest.mark.parametrize(
    ("vendor", "family", "ids"),
    [("hybrid", "1xx", [124, 802]), ("hybrid", "7xx", [713, 714]), ("fronius", "1xx", [124])],
)
def test_pysunspec2_reads_the_discharge_and_nothing_can_be_written(tmp_path, vendor, family, ids):
    plant = hybrid(tmp_path, 0.5, inverter={"vendor": vendor, "family": family})
    device = SimulatedInverter(plant, 0, plant.vendors[0])
    plant.step(0)
    assert [key for key in device.blocks if key in (124, 713, 714, 802)] == ids

    for key in ids:
        block = device.blocks[key]
        words = device.read(block.address, len(block.registers))
        found = Model(key, model_len=words[1], data=b"".join(w.to_bytes(2) for w in words))
        if key == 714:
            assert [(p.PrtTyp.value, round(p.DCW.cvalue, -1)) for p in found.Prt] == [
                (0, 500),
                (1, 1500),
            ]
        elif key == 124:
            assert (found.WChaMax.cvalue, found.ChaSt.value, found.ChaState.cvalue) == (3000, 3, 50)
        else:
            assert (found.WHRtg.cvalue, found.SoC.cvalue) == (10_000, 50)
        with pytest.raises(RefusalError):
            device.write(block.address + 5, [1], 16)
