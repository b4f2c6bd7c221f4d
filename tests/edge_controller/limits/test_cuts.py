"""Cut only what buys voltage, and only within the budget. In closed loop, on simulated time."""

import itertools

import numpy as np
import pytest

from hil_rig.benches.baselines import plant_for
from hil_rig.benches.house import house_scenario
from hil_rig.benches.memory import MemoryBench, documents_for
from hil_rig.benches.runs import run_in_memory
from sim_plant.faults.kinds import Fault
from sim_plant.plant import Plant
from sim_plant.scenario import load_scenario
from tests.support.files import CALM_PU, NEEDS_A_CAP_PU, STREET, set_source, set_sun, shared
from tests.support.rig import Rig

FIELD_LAWS = ["local", "neighbour", "coordinated"]
UPSTREAM = "the cause is upstream"
ROOM = {"scale": 0.85}  # for full vars within the kVA circle


def kept(record, last=10):
    """The least share of its available power that any site gave of late."""
    return (record.p_kw[-last:] / record.available_kw[-last:]).min()


@pytest.mark.parametrize("law", FIELD_LAWS)
@pytest.mark.parametrize("v_pu", [1.0498, 1.056])
@pytest.mark.parametrize("planned", [True, False], ids=["planned as weak", "no plan"])
def test_a_stiff_grid_keeps_its_power_and_its_vars(tmp_path, law, v_pu, planned):
    plan = None if planned else {"watt_authority_pu": None, "var_authority_pu": None}
    rig = Rig(tmp_path, law, houses=2, pv=ROOM, site_plan=plan or {"watt_authority_pu": 0.1})
    rig.inject("stiff-grid", v_pu=v_pu)

    first = rig.run(60 if (law, planned) == ("local", False) else 600)

    assert first.curtailed_kw.max() > 0.04 * 8 or law == "coordinated"  # it did try
    assert kept(first, 1) > 0.9
    assert first.q_kvar[-1].max() < -3 or (law, v_pu) == ("coordinated", 1.0498)
    assert (UPSTREAM in rig.alarms()) == (v_pu > 1.05)


@pytest.mark.parametrize("seed", range(3))
def test_a_voltage_that_stands_quite_still_soon_refutes_a_planned_cut(seed):
    plant = Plant(house_scenario(1.0, with_a_peer=False).changed("time", seed=seed))
    bench = MemoryBench(plant, documents_for(plant, "local"))
    for index in range(10):
        bench.step(index)
    plant.faults.add(Fault(kind="stiff-grid", site=plant.sites[0].name, v_pu=1.0498), "test")

    states = [bench.step(index) for index in range(10, 10 + plant.scenario.steps_in(60))]

    shares = [state.p_kw[0] / state.available_kw[0] for state in states]
    assert min(shares) < 0.7  # it did try
    assert min(shares[plant.scenario.steps_in(45) :]) > 0.9


def test_a_slow_inverter_at_a_fast_period_has_its_power_back_in_a_minute(tmp_path):
    options = {"control": {"period_s": 0.2}, "site_inverter": {"response_s": 5.0}}
    rig = Rig(tmp_path, pv=ROOM, site_plan={"watt_authority_pu": None}, **options)
    rig.inject("stiff-grid", v_pu=1.056)

    assert kept(rig.run(300), 1) > 0.9


@pytest.mark.slow
def test_it_tries_again_rarely_and_at_once_when_the_cause_has_gone(tmp_path):
    rig = Rig(tmp_path, pv=ROOM, source_pu=CALM_PU)
    stiff = rig.inject("stiff-grid", v_pu=1.056)

    record = rig.run(3 * 3600)
    cutting = record.curtailed_kw[:, 0] > 0.5
    assert 3 <= (cutting[1:] & ~cutting[:-1]).sum() <= 5
    assert record.curtailed_kw.sum() < 0.02 * record.available_kw.sum()

    rig.clear(stiff)
    rig.run(90)
    assert rig.alarms() == ""
    set_source(rig.plant, NEEDS_A_CAP_PU)
    assert rig.run(90).v_pu[-10:].max() <= 1.051


@pytest.mark.parametrize(
    ("control", "v_pu", "p_pu"),
    [
        ({}, 1.07, 0.75),
        ({}, 1.09, 0.25),
        ({"volt_watt_pu": [1.08, 1.12]}, 1.09, 0.75),
        ({"v_max_pu": 1.1}, 1.105, 0.85),
        ({"max_curtail_pu": 0.5}, 1.09, 0.5),
    ],
)
def test_after_a_futile_cut_it_follows_the_volt_watt_curve(tmp_path, control, v_pu, p_pu):
    rig = Rig(tmp_path, pv=ROOM, site_control=control)
    rig.inject("stiff-grid", v_pu=v_pu)

    assert rig.run(200).p_kw[-20:, 0] / 8 == pytest.approx(p_pu, abs=0.03)
    assert UPSTREAM in rig.alarms()


@pytest.mark.parametrize("law", FIELD_LAWS)
def test_a_cut_that_cannot_reach_the_limit_is_withdrawn_until_it_could(tmp_path, law):
    rig = Rig(tmp_path, law, houses=2, source_pu=1.07)

    record = rig.run(300)
    assert record.p_kw.min() < record.p_kw[-20:].min() - 0.05 * 8
    curve_kw = 8 * (1.1 - record.v_pu[-1, -1]) / 0.04
    assert record.p_kw[-1, -1] == pytest.approx(curve_kw, abs=0.03 * 8)
    assert UPSTREAM in rig.alarms()

    set_source(rig.plant, 1.043)
    assert rig.run(300).v_pu[-20:].max() <= 1.051


@pytest.mark.parametrize(("stiff", "p_pu"), [(False, 0.7), (True, 0.85)])
def test_a_cap_on_the_owners_floor_stays_if_it_moves_the_voltage(tmp_path, stiff, p_pu):
    rig = Rig(tmp_path, source_pu=1.052, pv=ROOM, site_control={"max_curtail_pu": 0.3})
    if stiff:
        rig.inject("stiff-grid", v_pu=1.056)
    rig.run(120)

    record = rig.run(600)

    assert record.v_pu.min() > 1.051
    assert record.p_kw[:, 0] / 8 == pytest.approx(p_pu, abs=0.005)


def test_the_margin_alone_buys_no_deep_cut(tmp_path):
    # Its watts move the voltage by 0.008 pu, so the margin would cost a third of them.
    rig = Rig(tmp_path, source_pu=1.048, pv={"per_load": 1.0, "scale": 0.85})
    free = Rig(
        tmp_path,
        source_pu=1.048,
        pv={"per_load": 1.0, "scale": 0.85},
        site_control={"max_curtail_pu": 0},
    )
    assert 1.049 < free.run(100).v_pu[-1, 0] < 1.05

    assert kept(rig.run(900), 800) > 0.88


@pytest.mark.parametrize("law", FIELD_LAWS)
@pytest.mark.slow
def test_small_inverters_that_hold_a_street_together_go_on_cutting(tmp_path, law):
    plan = {} if law == "coordinated" else {"watt_authority_pu": None, "var_authority_pu": None}
    rig = Rig(tmp_path, law, feeder=STREET, site_plan=plan)
    set_source(rig.plant, 1.03)
    rig.run(150)

    record = rig.run(450)

    assert record.curtailed_kw.max(axis=1).min() > 0.1 * 8
    assert (record.v_pu.max(axis=1) > 1.051).mean() < 0.02
    assert UPSTREAM not in rig.alarms()


def test_an_older_peer_that_asks_for_a_futile_cut_is_not_followed_for_ever(tmp_path):
    rig = Rig(tmp_path, "neighbour", houses=2, source_pu=CALM_PU)
    rig.inject("peer-greedy", asks=["curtail"])

    assert kept(rig.run(550)) < 0.6
    assert kept(rig.run(100)) > 0.99


@pytest.mark.slow
def test_a_wrong_sign_ends_with_power_and_an_alarm_whatever_the_timing(inverter_farm):
    for cleared, after_s, by_pu in itertools.product((0, 1), (1, 2, 3, 4, 6, 8), (2, 4, 6, 9)):
        farm = inverter_farm(law="local", bench="memory")
        farm.inject("source-step", at_s=30, for_s=40, by_pu=0.06 * cleared)
        farm.inject("wrong-sign", at_s=110)
        farm.inject("source-step", at_s=110 + after_s, by_pu=by_pu / 100)

        record = farm.run(350)

        assert record.q_kvar.max() > 1
        assert np.abs(record.q_kvar[-20:]).max() < 0.01
        assert record.p_kw[-20:].min() > 0.05 * 8
        assert "var-sign-wrong" in [a.code for a in farm._bench.gateways["house"].site.alarms()]


@pytest.mark.parametrize("law", FIELD_LAWS)
@pytest.mark.parametrize("budget_pct", [0, 5, 20])
@pytest.mark.slow
def test_an_hour_keeps_to_the_budget_and_uses_it(tmp_path, law, budget_pct):
    control = {"max_energy_loss_pct": budget_pct}
    rig = Rig(tmp_path, law, houses=2, source_pu=1.049, pv=ROOM, control=control)
    rig.plant.inverters.volt_watt_on[:] = False

    record = rig.run(1200 if law == "coordinated" else 3600)

    lost_pct = 100 * (record.curtailed_kw.sum(axis=0) / record.available_kw.sum(axis=0)).max()
    assert 0.6 * budget_pct <= lost_pct <= budget_pct + 0.5
    assert record.q_kvar[-1].max() < -3
    assert budget_pct or "energy budget" in rig.alarms()


@pytest.mark.parametrize(
    "pv", [{"scale": 0.7}, {"cloud_s": 60}, {"cloud_s": 15}], ids=["steady", "clouds", "quick"]
)
@pytest.mark.slow
def test_the_estimate_of_lost_energy_is_near_the_truth(tmp_path, pv):
    rig = Rig(tmp_path, source_pu=1.053, pv=pv)

    true_kwh = rig.run(3600).curtailed_kw.sum() / 3600

    assert true_kwh > 0.5
    assert 0.9 < rig.gateways["h1"].energy.lost_kwh / true_kwh < 1.6


def test_another_masters_limit_is_not_our_cost_and_the_law_does_not_wind_up_under_it(tmp_path):
    rig = Rig(tmp_path, "neighbour", houses=2, pv=ROOM)
    assert rig.run(100).q_kvar[-1].min() < -1
    limit = rig.inject("other-master", cap_pu=0.3)

    assert np.abs(rig.run(600).q_kvar[-1]).max() < 0.05
    assert rig.gateways["h2"].energy.lost_kwh < 0.001
    rig.clear(limit)
    assert kept(rig.run(60), 50) > 0.99


def test_the_account_starts_anew_at_midnight(tmp_path):
    rig = Rig(tmp_path, source_pu=NEEDS_A_CAP_PU, time={"start": "23:55:00", "end": "24:00:00"})
    rig.run(290)
    assert rig.gateways["h1"].energy.lost_kwh > 0.1
    set_sun(rig.plant, 0.1)
    rig.inject("clock-jump", by_s=60.0, at_s=20)

    rig.run(30)

    assert rig.gateways["h1"].energy.lost_kwh == 0


@pytest.mark.parametrize("by_hz", [0.3, 0.6])
@pytest.mark.parametrize("source_pu", [1.035, NEEDS_A_CAP_PU], ids=["on the circle", "capped"])
def test_power_never_rises_while_the_frequency_is_high(tmp_path, by_hz, source_pu):
    rig = Rig(tmp_path, source_pu=source_pu, pv={"scale": 1.0})
    before_kw = rig.run(100).p_kw[-1, 0]
    high = rig.inject("frequency", by_hz=by_hz)
    rig.run(1)
    set_source(rig.plant, CALM_PU)

    assert rig.run(200).p_kw.max() < before_kw + 0.015 * 8 < 0.95 * 8
    assert "frequency is high" in rig.alarms()
    rig.clear(high)
    assert kept(rig.run(60)) > 0.99


@pytest.mark.full
@pytest.mark.parametrize("law", FIELD_LAWS)
def test_a_pilot_on_a_third_of_the_roofs_keeps_to_its_budget(law):
    scenario = load_scenario(shared("scenarios/field/street-third.toml"))
    scenario = scenario.changed("control", max_energy_loss_pct=10)

    ours, curves = (run_in_memory(plant_for(scenario, name), name) for name in (law, "ieee1547"))

    assert ours.worst_site_curtailed_pct <= 13
    assert ours.over_pct <= curves.over_pct
    assert ours.peak_pu <= curves.peak_pu


@pytest.mark.full
@pytest.mark.parametrize("law", FIELD_LAWS)
def test_a_feeder_whose_source_is_at_the_limit_keeps_its_energy(law):
    scenario = load_scenario(shared("scenarios/field/ieee34.toml"))

    scores = run_in_memory(plant_for(scenario, law), law)

    assert scores.worst_site_curtailed_pct <= 10
    assert scores.peak_pu <= 1.067
