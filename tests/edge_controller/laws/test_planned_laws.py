"""The papers' laws in the daemon's own cycle, with the steps that `plan` gives them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from edge_controller.laws import PLANNED_LAWS
from edge_controller.peers.messages import RoleMessage
from tests.support.files import (
    CALM_PU,
    NEEDS_A_CAP_PU,
    STREET,
    lane,
    regulated_lane,
    set_source,
    set_sun,
)
from tests.support.rig import Rig

every_law = pytest.mark.parametrize("law", PLANNED_LAWS)
TALKING = [law for law in PLANNED_LAWS if not law.startswith("local")]
CENTRAL = ["projected-newton", "gradient", "scaled-gradient"]


@every_law
@pytest.mark.parametrize(
    "conditions",
    [
        pytest.param({}, marks=pytest.mark.full),
        {"peers": {"loss": 0.3}},
        {"inverter": {"lag_s": 3.0, "dead_time_s": 2.0}},
    ],
    ids=["plain", "lossy", "slow"],
)
@pytest.mark.slow
def test_overvoltage_is_cleared_and_the_loop_comes_to_rest(tmp_path, law, conditions):
    rig = Rig(tmp_path, law, feeder=STREET, pv={"scale": 0.56}, **conditions)
    assert rig.plant.state.v_pu.max() > 1.06
    rig.run(350)

    settled = rig.run(50)

    assert settled.v_pu.max() <= 1.051
    assert np.ptp(settled.v_pu, axis=0).max() < 0.003
    assert rig.laws() == {law}
    assert rig.alarms() == ""


@every_law
def test_undervoltage_is_cleared(tmp_path, law):
    feeder = lane(tmp_path, houses=4, source_pu=0.96)
    rig = Rig(tmp_path, law, feeder=feeder, load={"scale": 3.0}, pv={"scale": 0.3})
    assert rig.plant.state.v_pu.min() < 0.945
    rig.run(150)

    assert rig.run(20).v_pu.min() >= 0.949
    assert rig.laws() == {law}


@pytest.mark.parametrize(
    ("law", "lets_go"),
    [
        ("local-integral", False),
        ("local-dual", True),
        ("dual-ascent", True),
        ("accelerated-dual", True),
    ],
)
@pytest.mark.slow
def test_vars_are_given_back_after_a_long_saturation(tmp_path, law, lets_go):
    rig = Rig(tmp_path, law, houses=4, source_pu=NEEDS_A_CAP_PU)
    assert rig.run(1000).q_kvar[-1, -1] < -3

    set_source(rig.plant, 1.0)
    after = rig.run(900)

    assert (np.abs(after.q_kvar[-1]).max() < 0.1) == lets_go
    assert 0.95 < after.v_pu.min() < after.v_pu.max() < 1.051


def test_dual_ascent_curtails_when_vars_run_out_and_finds_the_sun_again(tmp_path):
    rig = Rig(tmp_path, "dual-ascent", houses=4, source_pu=1.044)
    rig.run(900)
    short = rig.run(30)
    assert short.v_pu.max() <= 1.051
    assert short.p_kw[-1, -1] < 0.85 * 8

    set_sun(rig.plant, 0.4)
    rig.run(30)
    set_source(rig.plant, CALM_PU)
    set_sun(rig.plant, 1.0)

    assert rig.run(300).curtailed_kw[-1].max() < 0.01


@pytest.mark.parametrize("meters", [False, True])
def test_dual_ascent_supplies_the_loads_vars_only_with_a_load_meter(tmp_path, meters):
    feeder = lane(tmp_path, houses=3, source_pu=1.0)
    feeder.write_text(feeder.read_text().replace("pf=1", "kvar=1.5"))
    rig = Rig(
        tmp_path, "dual-ascent", feeder=feeder, load={"scale": 1.0}, plan={"load_meters": meters}
    )

    assert rig.run(40).q_kvar[-1] == pytest.approx(1.5 * meters, abs=0.05)


@pytest.mark.parametrize(
    ("law", "silent"),
    [
        *((law, "everyone") for law in TALKING),
        *((law, "centre") for law in CENTRAL),
        ("two-level", "leader-1-1"),
        ("two-level", "dispatcher-1-1"),
    ],
)
def test_sites_fall_back_to_local_and_return(tmp_path, law, silent):
    rig = Rig(tmp_path, law, houses=4)
    assert rig.plant.state.v_pu.max() > 1.055
    rig.run(100)
    assert rig.laws() == {law}

    rig.silenced = set(rig.gateways) if silent == "everyone" else {silent}
    alone = rig.run(100)
    assert rig.laws() == {"local"}
    rig.silenced = set()
    back = rig.run(200)

    assert rig.laws() == {law}
    assert max(alone.v_pu.max(), back.v_pu.max()) < 1.053


@pytest.mark.parametrize("law", TALKING)
def test_the_others_carry_on_when_one_inverter_drops_out(tmp_path, law):
    rig = Rig(tmp_path, law, houses=4)
    rig.run(100)

    rig.spoil_reading = lambda k, reading: None if k == 1 else reading
    rig.run(250)

    settled = rig.run(20)
    assert settled.v_pu.max() <= 1.051
    assert np.abs(settled.q_kvar[:, 1]).max() < 0.01


def test_two_level_members_share_by_capacity_and_make_up_for_one_that_leaves(tmp_path):
    feeder = lane(tmp_path, houses=4, source_pu=0.99)
    feeder.write_text(feeder.read_text().replace("pf=1", "pf=0.9") + "Load.h1.kw=4\n")
    rig = Rig(tmp_path, "two-level", feeder=feeder, load={"scale": 1.0}, pv={"scale": 0.5})
    together_kvar = rig.run(100).q_kvar[-1]
    assert together_kvar[0] == pytest.approx(2 * together_kvar[1], rel=0.1)

    rig.spoil_reading = lambda k, reading: None if k == 3 else reading
    three_kvar = rig.run(100).q_kvar[-1]

    assert three_kvar[3] == pytest.approx(0, abs=0.01)
    assert three_kvar.sum() == pytest.approx(together_kvar.sum(), rel=0.05)
    assert together_kvar.sum() > 3


@pytest.mark.parametrize(
    ("source_pu", "load"), [(1.045, 0.1), (0.9, 3.0)], ids=["inexact", "infeasible"]
)
def test_a_dispatch_that_cannot_hold_the_limits_leaves_the_sites_to_local(
    tmp_path, source_pu, load
):
    rig = Rig(tmp_path, "two-level", houses=4, source_pu=source_pu, load={"scale": load})

    record = rig.run(150)

    assert rig.laws() == {"local"}
    assert "left to the law local" in rig.alarms()
    assert abs(record.q_kvar[-1, -1]) > 3


def test_a_dispatch_made_under_a_cloud_is_not_kept_when_the_sun_returns(tmp_path):
    rig = Rig(tmp_path, "two-level", houses=4)
    set_sun(rig.plant, 0.3)
    rig.run(60)

    set_sun(rig.plant, 1.0)
    first = rig.run(60)
    set_sun(rig.plant, 0.3)
    rig.run(1000)  # past the next dispatch
    set_sun(rig.plant, 1.0)
    second = rig.run(60)

    assert first.v_pu.max() > 1.055
    assert max(first.v_pu[30:].max(), second.v_pu.max()) <= 1.051
    assert rig.laws() == {"two-level"}


KEYS = (
    *("nu", "omega", "lambda", "mu", "v_pu", "q_kvar", "room_kvar", "rho", "flow", "hops"),
    *("number", "kva", "sun_kw", "clear_kw", "sun_pu", "q_pu", "clear_pu", "clear_q_pu", "cap_pu"),
    *("v_low_pu", "v_high_pu", "p_kw", "available_kw", "reserve_kvar", "load_kw", "load_kvar"),
    *("round", "iteration", "copy", "before", "remainder", "dp_kw", "dq_kvar"),
)


@pytest.mark.parametrize("law", TALKING)
@settings(max_examples=8)
@given(
    nonsense=st.dictionaries(st.sampled_from(KEYS), st.floats(-1e12, 1e12), min_size=5),
    whole=st.booleans(),
    liar=st.integers(0, 20),
)
@pytest.mark.slow
def test_no_note_takes_a_device_beyond_its_limits(tmp_path_factory, law, nonsense, whole, liar):
    folder = tmp_path_factory.mktemp("nonsense")
    rig = Rig(folder, law, feeder=regulated_lane(folder), plan={"interval_s": 10.0})
    liar, deliver = list(rig.gateways)[liar % len(rig.gateways)], rig.deliver

    def lie(group, note, now_s):
        if note.site == liar and isinstance(note, RoleMessage):
            values = nonsense if whole else {k: nonsense.get(k, v) for k, v in note.values.items()}
            note = RoleMessage(**dict(note) | {"values": values})
        deliver(group, note, now_s)

    rig.deliver = lie
    record = rig.run(70)

    assert np.abs(record.q_kvar).max() <= 0.44 * 8 + 1e-9
    assert record.p_kw.min() >= 0.45 * 8
    assert all(s.lowest <= s.position <= s.highest for s in rig.plant.switchgear)
