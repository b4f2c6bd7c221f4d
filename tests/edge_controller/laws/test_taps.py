"""`coordinated` with the taps and capacitor banks, judged from the plant."""

import tomllib

import numpy as np
import pytest

from edge_controller.base.errors import InputError
from edge_controller.laws.coordinated import HELD, PCC
from edge_controller.laws.coordinators.placement import STEP_PU, Needs, Travel, best_moves
from edge_controller.laws.coordinators.taps import _Wear
from edge_controller.limits.stop import Order
from edge_controller.site.loading import load_sites
from hil_rig.benches.live.setup import Setup
from hil_rig.benches.memory import documents_for
from hil_rig.benches.runs import run_in_memory, run_live
from sim_plant.plant import Plant
from tests.support.files import make_plant, regulated_lane, set_source, set_sun, shared, write_toml
from tests.support.rig import Rig

BANK = "New Capacitor.c phases=1 bus1=a0b2.1 kv=0.24 kvar=6"


def high_lane(folder, *more):
    """Its regulators hold 1.04 pu for the evening's load, so that the sun takes it over."""
    path = regulated_lane(folder)
    text = path.read_text().replace("vreg=120", "vreg=125")
    path.write_text(text.replace(BANK, "\n".join(more or [BANK])))
    return path


def steered(folder, *more, law="coordinated", **options):
    return Rig(folder, law, feeder=high_lane(folder, *more), **options)


def watch(rig, steps):
    """The record, and a row of positions for each step."""
    rows = [[s.position for s in rig.plant.switchgear] for _ in range(steps) if rig.run(1)]
    return rig.states[-steps:], np.array(rows)


def held(rig):
    return [switch.name for switch in rig.plant.switchgear if switch.remote]


@pytest.mark.parametrize("error", [0.0, -0.2, 0.2])
def test_taps_come_first_so_that_clouds_cost_no_watts_and_few_moves(tmp_path, error):
    rig = steered(tmp_path, pv={"cloud_s": 40}, plan={"model_error": error}, peers={"loss": 0.1})
    rig.run(120)

    states, positions = watch(rig, 400)

    assert np.ptp([state.available_kw.sum() for state in states]) > 15
    assert all(0.95 < state.v_pu.min() < state.v_pu.max() < 1.051 for state in states)
    assert max((state.available_kw - state.p_kw).max() for state in states) < 0.01
    assert np.abs(np.diff(positions, axis=0)).sum() <= 2
    assert held(rig) == ["r0", "r1"]


def test_without_the_taps_the_same_lane_loses_watts(tmp_path):
    rig = steered(tmp_path, plan={"switchgear": False})

    assert rig.run(120).curtailed_kw[-1].max() > 1
    assert held(rig) == []


def test_regulators_that_will_do_are_left_alone(tmp_path):
    rig = Rig(tmp_path, "coordinated", feeder=regulated_lane(tmp_path), pv={"per_load": 1.0})

    assert rig.run(100).v_pu.max() < 1.04
    assert (held(rig), rig.laws()) == ([], {"coordinated"})


@pytest.mark.parametrize("how", ["the scenario", "a crew"])
def test_it_may_have_only_some_and_does_not_chase_one_that_undoes_it(tmp_path, how):
    """The branch's own regulator takes back every step of the one at the head."""
    rig = steered(tmp_path, plan={"switchgear": ["R0"]} if how == "the scenario" else {})
    head, branch, _ = rig.plant.switchgear
    branch.local = how == "a crew"

    rig.run(400)

    assert held(rig) == ["r0"]
    assert branch.voltage_pu == pytest.approx(125 / 120, abs=0.009)
    assert -3 <= head.position < 6  # its own control would be at 6


@pytest.mark.parametrize(
    ("switchgear", "expected"),
    [
        (None, ["tap-r0", "tap-r1"]),  # nothing would put the fixed bank back
        (True, ["tap-r0", "tap-r1", "capacitor-c"]),
        (["r1", "capacitor-*"], ["tap-r1", "capacitor-c"]),
        ([], []),
    ],
)
def test_the_plan_lists_the_devices_that_it_is_given(tmp_path, switchgear, expected):
    plan = {} if switchgear is None else {"switchgear": switchgear}
    plant = make_plant(tmp_path, feeder=high_lane(tmp_path), plan=plan)

    coordinator = documents_for(plant, "coordinated")[-1]

    tables = [*coordinator.get("tap_changer", ()), *coordinator.get("capacitor", ())]
    assert [table["name"] for table in tables] == expected


def test_an_unknown_device_and_a_damaged_plan_are_refused(tmp_path):
    feeder = high_lane(tmp_path)
    with pytest.raises(InputError, match="no RegControl or Capacitor is called 'r7'"):
        documents_for(
            make_plant(tmp_path, feeder=feeder, plan={"switchgear": ["r7"]}), "coordinated"
        )

    coordinator = documents_for(make_plant(tmp_path, feeder=feeder), "coordinated")[-1]
    path = write_toml(tmp_path / "coordinator.toml", coordinator)
    assert load_sites([path])
    damaged = tomllib.loads(path.read_text())
    damaged["plan"]["taps"]["devices"]["tap-r0"]["per_step"].pop()
    with pytest.raises(InputError, match=r"do not fit.*plan again"):
        load_sites([write_toml(path, damaged)])


def test_a_customer_with_no_gateway_is_not_pushed_under(tmp_path):
    far = (
        "New Line.far phases=1 bus1=a1b0.1 bus2=far.1 rmatrix=[0.42] xmatrix=[0.05] cmatrix=[0]",
        "New Load.mill phases=1 bus1=far.1 kv=0.24 kw=10 pf=1 vminpu=0.5 vmaxpu=1.5",
    )
    lowest_pu = {}
    for switchgear in (["r*"], []):
        options = {"pv": {"skip": ["mill"], "per_load": 5.0}, "plan": {"switchgear": switchgear}}
        rig = steered(tmp_path, *far, load={"scale": 1.0}, **options)
        rig.plant.feeder.command("regcontrol.r1.vreg=120")
        rig.run(150)
        others_pu = [rig.plant.feeder.others_pu.min() for _ in range(100) if rig.run(1)]
        lowest_pu[bool(switchgear)] = min(others_pu)
        if switchgear:  # a step down would give these watts back
            assert rig.run(1).curtailed_kw.max() > 1

    assert lowest_pu[False] < 0.94 < 0.95 < lowest_pu[True] < 0.98


def test_a_fall_of_the_source_is_answered_although_the_record_says_high(tmp_path):
    rig = steered(tmp_path)
    rig.run(100)

    set_source(rig.plant, 0.91)
    record = rig.run(60)

    assert record.v_pu.min() < 0.94
    assert record.v_pu[-10:].min() > 0.949


def test_one_lying_meter_cannot_take_the_others_under(tmp_path):
    rig = steered(tmp_path)

    def lie(k, reading):
        if k == 3:
            reading.voltages_pu = (reading.voltages_pu[0] + 0.12,)
        return reading

    rig.spoil_reading = lie

    assert rig.run(300).v_pu[100:].min() > 0.945


@pytest.mark.parametrize("why", ["dusk", "silent sites"])
def test_the_taps_are_handed_back_where_they_stand(tmp_path, why):
    rig = steered(tmp_path, control={"period_s": 1.0 if why == "silent sites" else 5.0})
    rig.run(100)
    assert held(rig) == ["r0", "r1"]
    if why == "dusk":
        set_sun(rig.plant, 0.1)
    else:
        rig.silenced = {site.name for site in rig.plant.sites[1:]}
    assert any(not held(rig) for _ in range(1700) if rig.run(1))
    before = rig.states[-1]

    states, positions = watch(rig, 100)

    assert not np.ptp(positions[:10], axis=0).any()  # their own delay starts anew
    assert np.abs(states[10].v_pu - before.v_pu).max() < 0.01
    assert np.abs(np.diff(positions, axis=0)).max() == 1
    assert rig.plant.switchgear[1].voltage_pu == pytest.approx(125 / 120, abs=0.009)


def test_the_operators_stop_hands_the_taps_back_and_a_resume_takes_them_again(tmp_path):
    rig = steered(tmp_path)
    rig.run(40)
    found = [held(rig)]

    for issued_ms, stop in enumerate((True, False)):
        order = Order(version=1, stop=stop, issued_ms=issued_ms)
        rig.gateways["coordinator"].stops.hear("all", order, rig.now_s)
        rig.run(1 if stop else 30)
        found.append(held(rig))

    assert found == [["r0", "r1"], [], ["r0", "r1"]]


# It lifts the lane by 0.06 pu, and the one regulator that could take that back is not ours.
LARGE_BANK = (
    "Edit Line.a1l1 xmatrix=[0.15]",
    "New Capacitor.c phases=1 bus1=a1b1.1 kv=0.24 kvar=24",
)


def test_a_bank_is_opened_for_the_sun_and_closed_again_before_it_is_handed_back(tmp_path):
    rig = steered(tmp_path, *LARGE_BANK, plan={"switchgear": ["c"]})
    bank = rig.plant.switchgear[-1]
    rig.run(60)
    assert (bank.position, bank.remote) == (0, True)

    rig.silenced = {site.name for site in rig.plant.sites}
    rig.run(280)

    assert (bank.position, bank.remote, bank.closed_while_charged) == (1, False, 0)


def test_gateways_of_the_first_release_can_be_in_its_group(tmp_path):
    """They send no voltages for the taps, and know nothing of held ones."""
    rig = steered(tmp_path)
    deliver = rig.deliver

    def as_released(group, message, now_s):
        if hasattr(message, "values"):
            values = {key: message.values[key] for key in message.values.keys() - {*PCC, HELD}}
            message = message.model_copy(update={"values": values})
        deliver(group, message, now_s)

    rig.deliver = as_released
    rig.run(100)

    settled = rig.run(30)
    assert (held(rig), rig.laws()) == (["r0", "r1"], {"coordinated"})
    assert settled.v_pu.max() < 1.05
    assert settled.curtailed_kw.max() < 0.5


@pytest.mark.slow
async def test_taps_and_a_bank_are_driven_on_the_live_bench(tmp_path):
    few_taps = (
        "Edit Transformer.t0 wdg=2 mintap=1 maxtap=1.05 numtaps=8",
        "Edit Transformer.t1 wdg=2 mintap=0.975 maxtap=1.025 numtaps=8",
    )
    plant = make_plant(
        tmp_path,
        feeder=high_lane(tmp_path, *LARGE_BANK, *few_taps),
        plan={"switchgear": True},
        control={"period_s": 0.5},
        time={"end": "12:00:36", "settle_s": 30},
    )
    head, _, bank = plant.switchgear

    scores, _ = await run_live(plant, Setup(law="coordinated"))

    assert head.moves > 0
    assert (bank.moves, bank.position) == (1, 0)
    assert (scores.over_pct, scores.under_pct) == (0, 0)
    assert run_in_memory(Plant(plant.scenario), "none").over_pct == 100
    assert not any(switch.remote for switch in plant.switchgear)


def moves_for(beyond_steps, per_step, firm=(0, 0), price=(1, 1), lowest=-16):
    needs = Needs(
        beyond_pu=STEP_PU * np.array(beyond_steps, float),
        per_step_pu=STEP_PU * np.array(per_step, float),
        price=np.array(price, float),
        firm=np.array(firm),
    )
    each = np.ones(2)
    travel = Travel(
        lowest=lowest * each,
        highest=16 * each,
        price=0.3 * each,
        home=0 * each,
        away_price=0 * each,
    )
    return best_moves(needs, travel).tolist()


def test_placement_takes_the_fewest_steps_that_pay_within_its_bounds():
    apart = [[1, 0], [0, 1]]
    assert moves_for([3, 0.2], apart) == [-3, 0]
    assert moves_for([3, 5], apart, lowest=-2) == [-2, -2]


def test_placement_moves_regulators_in_series_opposite_ways():
    """The first territory is high, and the one behind both regulators must not fall."""
    assert moves_for([2, 0], [[1, 0], [-1, -1]], firm=(0, 1)) == [-2, 2]


def test_placement_takes_no_firm_voltage_beyond_at_any_price():
    per_step = [[1, 0], [-1, 0]]
    assert moves_for([9, -2], per_step, firm=(0, 1), price=(100, 1)) == [-2, 0]
    assert moves_for([9, -2], per_step, price=(100, 1)) == [-9, 0]


def test_only_a_tap_that_turns_back_grows_dearer_and_that_fades():
    wear = _Wear()
    assert [wear.price(position, 0) for position in (0, -3, -3, -8)] == [0, 0, 0, 0]
    assert [wear.price(position, 0) for position in (-7, -7, -6, -8)] == [0.5, 0.5, 0.5, 1]
    assert wear.price(-8, 86400) < 1e-3


@pytest.mark.full
@pytest.mark.timeout(900)
def test_the_moves_last_a_cloudy_day_under_a_moving_load(tmp_path):
    rig = Rig(
        tmp_path,
        "coordinated",
        feeder=shared("feeders/ieee37/ieee37.dss"),
        pv={"per_load": 3.0, "profile": str(shared("profiles/pv_cloudy_a_1s.csv"))},
        load={"profile": str(shared("profiles/load_residential_sum_1min.csv")), "scale": 0.6},
        control={"period_s": 2.0},
        time={"start": "07:30:00", "end": "16:30:00", "settle_s": 120},
    )

    states = [rig.step(index) for index in range(rig.plant.scenario.steps)]

    assert np.mean([state.v_pu.max() > 1.051 for state in states]) < 0.01
    assert "moves_per_day" not in rig.alarms()
