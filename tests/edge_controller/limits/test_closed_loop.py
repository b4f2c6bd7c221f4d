"""The limits in closed loop, on simulated time, judged at the inverter."""

from dataclasses import replace

import numpy as np
import pytest

from edge_controller.control.plausibility import Sensor
from edge_controller.control.signals import RELEASED, Reading, State
from tests.support.files import (
    CALM_PU,
    NEEDS_A_CAP_PU,
    STREET,
    VARS_SUFFICE_PU,
    set_source,
    set_sun,
)
from tests.support.rig import Rig

both_laws = pytest.mark.parametrize("law", ["local", "neighbour"])


def settled_rig(folder, **options):
    rig = Rig(folder, **options)
    assert rig.run(80).q_kvar[-1, -1] < -0.5
    return rig


@pytest.mark.parametrize("source_pu", [0.5, 0.8, 0.93, 1.1, 1.18])
def test_the_law_holds_through_a_brief_sag_or_swell(tmp_path, source_pu):
    rig = settled_rig(tmp_path)
    before = rig.run(1)

    set_source(rig.plant, source_pu)
    during = rig.run(3)
    set_source(rig.plant, VARS_SUFFICE_PU)
    after = rig.run(5)

    assert abs(during.v_pu[-1, 0] - before.v_pu[0, 0]) > 0.06
    for record in (during, after):
        assert record.q_kvar == pytest.approx(before.q_kvar[0, 0], abs=0.12)
        assert record.p_kw == pytest.approx(before.p_kw[0, 0], abs=0.05)


@pytest.mark.parametrize("hz", [59.2, 60.8])
def test_the_law_holds_at_an_abnormal_frequency_and_releases_if_it_is_low(tmp_path, hz):
    rig = settled_rig(tmp_path)
    before = rig.run(1)

    rig.plant.frequency_hz = hz
    set_source(rig.plant, NEEDS_A_CAP_PU)
    during = rig.run(8)

    assert during.v_pu.min() > 1.055
    assert during.q_kvar == pytest.approx(before.q_kvar[0, 0], abs=0.06)
    rig.run(5)
    assert rig.commanded() == (hz > 60, False)


def test_the_inverter_trips_by_itself_and_nothing_winds_up_meanwhile(tmp_path):
    rig = settled_rig(tmp_path, inverter={"trips": True})

    set_source(rig.plant, 1.22)
    assert rig.run(2).p_kw[-1, 0] == 0
    set_source(rig.plant, 1.07)
    rig.run(60)
    assert rig.commanded() == (False, False)
    set_source(rig.plant, CALM_PU)
    back = rig.run(620)

    assert np.abs(back.q_kvar).max() < 0.01
    assert back.curtailed_kw[-1, 0] == 0


@both_laws
def test_a_lasting_overvoltage_above_the_trip_level_is_acted_on_before_the_trip(tmp_path, law):
    rig = Rig(tmp_path, law, houses=2, source_pu=1.085, inverter={"trips": True})

    record = rig.run(120)

    assert record.v_pu[:4].min(axis=0).max() > 1.10
    assert not rig.plant.inverters.protection.tripped.any()
    assert record.v_pu[-1].max() < 1.085


BAD_READINGS = {
    "zero volts": lambda r: replace(r, voltages_pu=(0.0,)),
    "a sentinel": lambda r: replace(r, voltages_pu=(None,)),
    "volts times ten": lambda r: replace(r, voltages_pu=(10 * r.voltages_pu[0],)),
    "volts over ten": lambda r: replace(r, voltages_pu=(r.voltages_pu[0] / 10,)),
    "watts times ten": lambda r: replace(r, p_w=10 * r.p_w),
    "no watts": lambda r: replace(r, p_w=None),
    "stale": lambda r: replace(r, taken_at_s=r.taken_at_s - 60, voltages_pu=(1.08,)),
    "faulted": lambda r: replace(r, state=State.OFF_GRID, voltages_pu=(1.08,)),
    "silence": lambda r: None,
}


@pytest.mark.parametrize("fault", BAD_READINGS)
def test_a_bad_reading_holds_briefly_then_releases_then_recovers(tmp_path, fault):
    rig = settled_rig(tmp_path)
    before = rig.run(1)

    rig.spoil_reading = lambda k, reading: BAD_READINGS[fault](reading)
    held = rig.run(9)
    assert held.q_kvar == pytest.approx(before.q_kvar[0, 0], abs=0.06)
    assert held.p_kw == pytest.approx(before.p_kw[0, 0], abs=0.05)
    assert rig.run(10).v_pu[-1, 0] > 1.055
    assert rig.commanded() == (False, False)

    rig.spoil_reading = lambda k, reading: reading
    assert rig.run(30).v_pu[-1, 0] <= 1.05


@pytest.mark.parametrize("whole", [True, False], ids=["everything", "the voltage alone"])
def test_a_frozen_reading_is_released_and_does_not_curtail_for_good(tmp_path, whole):
    rig = Rig(tmp_path)
    first = rig.inverters[0].read()
    assert first.voltages_pu[0] > 1.055
    rig.spoil_reading = lambda k, reading: (
        replace(first, taken_at_s=reading.taken_at_s)
        if whole
        else replace(reading, voltages_pu=first.voltages_pu)
    )

    rig.run(30)

    assert rig.run(200).curtailed_kw.max() < 0.01
    assert rig.commanded() == (False, False)
    assert "frozen" in rig.alarms()


def test_a_steady_noiseless_grid_is_not_taken_for_a_frozen_reading(tmp_path):
    rig = Rig(tmp_path, inverter={"noise_pu": 0.0})
    rig.run(30)

    assert rig.run(600).v_pu.max() <= 1.05


def reverse_vars(rig, measured_too):
    def negated(signal):
        return replace(signal, q_var=signal.q_var and -signal.q_var)

    rig.spoil_set_point = lambda k, set_point: negated(set_point)
    if measured_too:
        rig.spoil_reading = lambda k, reading: negated(reading)


@both_laws
@pytest.mark.parametrize("response_s", [2.3, 5.0])
@pytest.mark.parametrize("source_pu", [VARS_SUFFICE_PU, NEEDS_A_CAP_PU])
@pytest.mark.parametrize("measured_too", [False, True])
def test_a_wrong_sign_stops_var_control_within_30_cycles(
    tmp_path, law, response_s, source_pu, measured_too
):
    rig = Rig(tmp_path, law, source_pu=source_pu, site_inverter={"response_s": response_s})
    reverse_vars(rig, measured_too)

    assert rig.run(30).q_kvar.max() > 1  # it did push the wrong way

    assert not rig.commanded()[0]
    assert "wrong sign" in rig.alarms()
    later = rig.run(300)
    assert np.abs(later.q_kvar[10:]).max() < 0.01
    if source_pu == VARS_SUFFICE_PU:
        assert later.v_pu[-1, 0] <= 1.051  # the cap carries on
    else:  # the source is at the limit, so no cap could do
        assert "the cause is upstream" in rig.alarms()
        assert later.p_kw[-1, 0] > 0.6 * 8


@both_laws
@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.slow
def test_clouds_and_tap_changes_are_not_taken_for_a_wrong_sign(tmp_path, law, seed):
    rig = Rig(tmp_path, law, feeder=STREET, pv={"cloud_s": 25}, time={"seed": seed})
    random, source_pu = np.random.default_rng(seed), 1.01
    for _ in range(40):
        source_pu = np.clip(source_pu + random.choice([-1, 1, 2]) * 0.00625, 0.99, 1.025)
        set_source(rig.plant, source_pu)
        rig.run(random.integers(2, 30))

    assert np.ptp([state.q_kvar[-1] for state in rig.states]) > 2
    assert all(rig.commanded(k)[0] for k in range(24))
    assert rig.alarms() == ""


@pytest.mark.parametrize("every", [1, 2, 3, 4, 6])
def test_a_source_that_climbs_tap_by_tap_is_not_taken_for_a_wrong_sign(tmp_path, every):
    rig = Rig(tmp_path, source_pu=0.99)
    for tap in range(12):
        set_source(rig.plant, 0.99 + tap * 0.00625)
        rig.run(every)

    assert rig.run(60).q_kvar[-1, 0] < -2
    assert rig.alarms() == ""


@both_laws
def test_an_ignored_command_raises_an_alarm_and_nothing_winds_up(tmp_path, law):
    rig = Rig(tmp_path, law, houses=2)
    rig.spoil_set_point = lambda k, set_point: RELEASED
    assert rig.run(600).v_pu[-1].max() > 1.055
    assert "does not obey its var set-point" in rig.alarms()
    assert "does not obey its cap" in rig.alarms()

    rig.spoil_set_point = lambda k, set_point: set_point
    obeying = rig.run(200)

    assert obeying.p_kw.min() > 0.7 * 8
    assert obeying.p_kw[-1].min() > 0.89 * 8
    assert rig.alarms() == ""


@pytest.mark.parametrize(
    ("law", "source_pu"), [("local", 0.99), ("local", 1.02), ("neighbour", 0.99)]
)
@pytest.mark.slow
def test_an_oscillation_lowers_the_gain_until_it_dies(tmp_path, law, source_pu):
    slow = {"lag_s": 1.0, "dead_time_s": 8.0}
    rig = Rig(tmp_path, law, feeder=STREET, inverter=slow, site_inverter={"response_s": 1.0})
    set_source(rig.plant, source_pu)

    assert np.ptp(rig.run(130).v_pu[70:], axis=0).max() > 0.015
    rig.run(700)

    assert np.ptp(rig.run(100).v_pu, axis=0).max() < 0.006
    assert "gain is down" in rig.alarms()


@both_laws
def test_a_site_can_bound_its_vars_and_its_curtailment(tmp_path, law):
    bounds = {"max_var_pu": 0.2, "max_curtail_pu": 0.25}
    rig = Rig(tmp_path, law, houses=2, source_pu=1.06, site_control=bounds)

    record = rig.run(300)

    assert record.v_pu[-1].max() > 1.06  # it wanted more
    assert "cannot hold it" in rig.alarms()
    assert record.q_kvar.min() == pytest.approx(-0.2 * 8, abs=0.001)
    assert record.p_kw.min() == pytest.approx(0.75 * 8, abs=0.001)


def test_set_points_move_no_faster_than_the_ramp(tmp_path):
    rig = Rig(
        tmp_path, source_pu=1.06, inverter={"lag_s": 0.0}, site_control={"ramp_pu_per_s": 0.02}
    )

    record = rig.run(30)

    assert record.q_kvar.min() < -2
    assert np.abs(np.diff(record.q_kvar[:, 0])).max() <= 0.02 * 8 + 1e-9


def test_shadow_mode_moves_nothing(tmp_path):
    rig = Rig(tmp_path, "neighbour", houses=2, site_control={"mode": "shadow"})

    record = rig.run(200)

    assert record.v_pu[-1].max() > 1.055
    assert not record.q_kvar.any()
    assert rig.alarms() == ""


def test_the_night_raises_no_alarm(tmp_path):
    rig = settled_rig(tmp_path)
    set_sun(rig.plant, 0)

    rig.run(100)

    assert rig.commanded() == (False, False)
    assert rig.alarms() == ""


@pytest.mark.parametrize("by_pu", [0.03, 0.05, 0.09])
def test_a_wrong_sign_is_proved_where_the_trial_itself_looks_like_a_swell(inverter_farm, by_pu):
    farm = inverter_farm(law="local", bench="memory")
    farm.inject("wrong-sign", at_s=5)
    farm.inject("source-step", at_s=5, by_pu=by_pu)

    assert farm.run(35).v_pu.max() > 1.1
    assert np.abs(farm.run(30).q_kvar).max() < 0.01


@both_laws
@pytest.mark.parametrize("period_s", [0.25, 0.5, 1, 2])
def test_a_grid_that_turns_twice_as_weak_comes_to_rest(inverter_farm, law, period_s):
    farm = inverter_farm(law=law, period_s=period_s, bench="memory")
    farm.inject("switch", at_s=14, open=["line.second"])
    farm.inject("source-step", at_s=20, by_pu=0.04)
    assert farm.run(20 + 20 * max(period_s, 1)).v_pu.max() > 1.065

    record = farm.run(60)

    assert np.ptp(record.q_kvar[:, 0]) < 0.05 * 8
    assert record.v_pu.max() <= 1.051


@both_laws
@pytest.mark.parametrize("period_s", [0.1, 0.25, 0.5])
def test_watts_wait_for_vars_that_the_ramp_holds_back(inverter_farm, law, period_s):
    farm = inverter_farm(law=law, period_s=period_s, bench="memory")
    farm.inject("source-step", at_s=14, by_pu=0.052)

    record = farm.run(40)

    assert record.v_pu.max() > 1.07
    assert record.curtailed_kw.max() < 0.01 * 8


def test_an_inverter_beside_a_meter_is_not_frozen_while_its_power_moves():
    sensor = Sensor(period_s=1, response_s=2, hold_s=10)
    for now_s in range(60):
        p_pu = 0.2 + now_s / 100
        reading = Reading(taken_at_s=now_s, voltages_pu=(), p_w=8000 * p_pu)

        assert sensor.take(reading, now_s, complex(p_pu), 0j)


@both_laws
def test_a_source_that_steps_at_an_even_beat_is_not_taken_for_an_oscillation(tmp_path, law):
    rig = Rig(tmp_path, law, houses=2, source_pu=0.99)
    for turn in range(10):
        rig.inject("source-step", at_s=20 + 30 * turn, for_s=15, by_pu=0.04)

    assert np.ptp(rig.run(330).q_kvar) > 1.5
    assert "oscillated" not in rig.alarms()


@pytest.mark.parametrize("steps_after", [1, 2])
def test_a_sign_that_turns_after_a_cleared_trial_is_still_found(tmp_path, steps_after):
    rig = Rig(tmp_path, source_pu=1.01, inverter={"lag_s": 0.5})
    rig.run(30)
    step = rig.inject("source-step", by_pu=0.06)  # it looks wrong, and a trial clears it
    rig.run(40)
    rig.clear(step)
    rig.run(40)
    assert rig.alarms() == ""

    rig.inject("wrong-sign")
    rig.run(steps_after)
    rig.inject("source-step", by_pu=0.02)
    record = rig.run(60)  # a step that spoils the trial costs a retry, 30 s later

    assert record.q_kvar.max() > 2
    assert "a wrong sign" in rig.alarms()
