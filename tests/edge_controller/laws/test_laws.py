"""The two laws in closed loop, on simulated time, judged from the plant."""

from dataclasses import replace

import numpy as np
import pytest

from edge_controller.limits.futile_cut import FutileCut
from tests.support.files import (
    CALM_PU,
    NEEDS_A_CAP_PU,
    STREET,
    lane,
    set_source,
    set_sun,
)
from tests.support.rig import Rig

both_laws = pytest.mark.parametrize("law", ["local", "neighbour"])


@both_laws
def test_vars_alone_are_used_when_they_suffice(tmp_path, law):
    rig = Rig(tmp_path, law, houses=3)
    assert rig.plant.state.v_pu.max() > 1.055
    rig.run(60)

    settled = rig.run(60)

    assert settled.v_pu.max() <= 1.05
    assert settled.q_kvar[:, -1].max() < -0.5
    assert settled.p_kw.min() > 0.9 * 8 - 0.05  # only the kVA circle may cost watts


@both_laws
def test_watts_are_capped_only_after_the_vars_are_spent(tmp_path, law):
    record = Rig(tmp_path, law, houses=3, source_pu=NEEDS_A_CAP_PU).run(180)

    capped = record.p_kw[:, -1] < 0.88 * 8
    assert capped[-1]
    assert record.q_kvar[capped, -1].max() < -0.85 * 0.44 * 8
    assert record.v_pu[0].max() > 1.07
    assert record.v_pu[-60:].max() <= 1.051


@both_laws
def test_both_are_released_when_the_voltage_allows(tmp_path, law):
    rig = Rig(tmp_path, law, houses=3, source_pu=NEEDS_A_CAP_PU)
    assert rig.run(120).curtailed_kw[-1].max() > 1

    set_source(rig.plant, CALM_PU)
    rig.run(120)

    after = rig.run(10)
    assert after.curtailed_kw.max() == pytest.approx(0, abs=1e-3)
    assert np.abs(after.q_kvar).max() == pytest.approx(0, abs=1e-3)


@both_laws
def test_undervoltage_is_met_with_injected_vars(tmp_path, law):
    feeder = lane(tmp_path, houses=3, source_pu=0.96, load_kw=2)
    rig = Rig(tmp_path, law, feeder=feeder, load={"scale": 3.0}, pv={"scale": 0.3})
    assert rig.plant.state.v_pu.min() < 0.945
    rig.run(60)

    settled = rig.run(60)

    assert settled.v_pu.min() >= 0.949
    assert settled.q_kvar[:, -1].min() > 0.5
    assert settled.curtailed_kw.max() == pytest.approx(0, abs=1e-6)


@both_laws
@pytest.mark.parametrize(
    ("period_s", "lag_s", "dead_time_s"), [(0.2, 1, 0), (1, 0, 0), (1, 3, 2), (5, 1, 0), (1, 4, 10)]
)
@pytest.mark.slow
def test_the_loop_settles_at_any_pace(tmp_path, law, period_s, lag_s, dead_time_s):
    inverter = {"lag_s": lag_s, "dead_time_s": dead_time_s}
    rig = Rig(tmp_path, law, feeder=STREET, inverter=inverter, control={"period_s": period_s})
    assert rig.plant.state.v_pu.max() > 1.1
    delay_s = rig.plant.scenario.inverter.response_s + 2 * period_s
    rig.run(rig.plant.scenario.steps_in(30 * delay_s))

    settled = rig.run(rig.plant.scenario.steps_in(10 * delay_s))

    assert settled.v_pu.max() <= 1.051
    assert np.ptp(settled.v_pu.max(axis=1)) < 0.006
    assert rig.alarms() == ""


def test_sign_trials_do_not_come_back_on_the_kva_circle(tmp_path):
    rig = Rig(tmp_path, "neighbour", feeder=STREET, inverter={"lag_s": 0.0})
    rig.run(60)

    settled = rig.run(70)

    assert settled.q_kvar[-1].min() == pytest.approx(-0.44 * 8)
    assert settled.v_pu.max() < 1.05


def test_neighbours_share_curtailment_that_local_leaves_to_the_far_end(tmp_path):
    cuts_kw = {}
    for law in ("local", "neighbour"):
        rig = Rig(tmp_path, law, houses=6, source_pu=1.043)
        rig.run(400)
        settled = rig.run(60)
        assert settled.v_pu.max() <= 1.051
        cuts_kw[law] = settled.curtailed_kw.mean(axis=0)

    assert np.ptp(cuts_kw["neighbour"]) < 0.1 < cuts_kw["neighbour"].min()
    assert cuts_kw["local"].max() > 1.3 * cuts_kw["neighbour"].max()


@pytest.mark.parametrize("noticed", [True, False], ids=["a closed socket", "silence"])
@pytest.mark.slow
def test_neighbour_falls_back_and_rejoins_without_a_bump(tmp_path, noticed):
    rig = Rig(tmp_path, "neighbour", feeder=STREET)
    assert rig.plant.state.v_pu.max() > 1.1
    rig.run(200)

    outage = rig.inject("mqtt-loss")
    for controller in rig.gateways.values() if noticed else ():
        controller.inbox.boxes[0].disconnect()
    alone = rig.run(300)
    assert rig.laws() == {"local"}
    rig.clear(outage)
    together = rig.run(400)
    assert rig.laws() == {"neighbour"}

    for record in (alone, together):
        assert record.v_pu.max() < 1.056
        assert np.abs(np.diff(record.v_pu, axis=0)).max() < 0.004
    assert alone.curtailed_kw[-1].max() > 1.5 * together.curtailed_kw[-1].max()


@pytest.mark.parametrize("houses", [10, 60])
def test_a_group_at_rest_sends_four_heartbeats_whatever_its_size(tmp_path, houses):
    rig = Rig(tmp_path, "neighbour", houses=houses, source_pu=CALM_PU)
    rig.run(20)
    before = rig.messages

    rig.run(100)

    assert (rig.messages - before, rig.laws()) == (4 * 10, {"neighbour"})


def test_others_take_over_the_heartbeat_before_anyone_falls_back(tmp_path):
    rig = Rig(tmp_path, "neighbour", houses=12, source_pu=CALM_PU)
    rig.run(50)
    keepers = sorted(rig.gateways)[:4]
    for name in keepers:
        del rig.gateways[name]
    before = rig.messages

    for _ in range(100):
        rig.run(1)
        assert rig.laws() == {"neighbour"}

    assert 4 * 7 <= rig.messages - before <= 4 * 10 + 8


def test_a_busy_group_hears_only_the_few_that_lead(tmp_path):
    rig = Rig(tmp_path, "neighbour", houses=30, source_pu=NEEDS_A_CAP_PU)
    rig.run(100)
    before = rig.messages

    assert rig.run(100).q_kvar.max() < -1

    assert (rig.messages - before) / 100 < 4


def test_few_speak_when_a_large_group_joins_up_under_stress(tmp_path):
    rig = Rig(tmp_path, "neighbour", houses=80, source_pu=NEEDS_A_CAP_PU)

    assert rig.run(30).q_kvar.min(axis=0).max() < -3  # each has given all its vars

    assert rig.messages < 3 * 80 + 30 * 2 * 6  # a few times all at once, and six for each kind


def test_peers_can_take_at_most_half_of_a_site(tmp_path):
    rig = Rig(tmp_path, "neighbour", houses=3, source_pu=1.0)
    rig.spoil_reading = lambda k, r: replace(r, voltages_pu=(r.voltages_pu[0] + 0.1 * (k == 2),))
    limits = rig.gateways["h3"].site.limits  # as an older gateway's, which never withdraw a cut
    limits[:] = [limit for limit in limits if not isinstance(limit, FutileCut)]

    p_kw = rig.run(400).p_kw.min(axis=0)

    assert p_kw[2] < 1  # the site whose meter reads high does ask for everything
    assert p_kw[:2] == pytest.approx(4, abs=0.05)


@both_laws
def test_a_sudden_sun_after_the_night_is_caught(tmp_path, law):
    rig = Rig(tmp_path, law, houses=3)
    set_sun(rig.plant, 0)
    rig.run(100)
    assert rig.commanded(2) == (False, False)

    set_sun(rig.plant, 1)
    day = rig.run(60)

    assert day.v_pu.max() > 1.055
    assert day.v_pu[20:].max() <= 1.051


def test_a_slow_link_is_not_taken_for_a_twin(tmp_path):
    rig = Rig(tmp_path, "neighbour", houses=3, source_pu=NEEDS_A_CAP_PU)
    rig.run(30)
    held, deliver = [], rig.deliver
    rig.deliver = lambda group, message, now_s: held.append((group, message))
    rig.run(20)

    for group, message in held:
        deliver(group, message, 50.0)

    assert len(held) > 10
    assert "site.name" not in rig.alarms()
