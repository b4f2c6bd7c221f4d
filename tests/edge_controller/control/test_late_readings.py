"""Inverters that renew their registers, or answer, only every few seconds."""

import random

import numpy as np
import pytest

from edge_controller.control.pace import Pace
from edge_controller.control.plausibility import Sensor
from edge_controller.control.signals import RELEASED, Reading
from edge_controller.limits.transient import Transient
from hil_rig.benches.memory import MemoryBench, documents_for
from tests.support.files import NEEDS_A_CAP_PU, make_plant, set_source, set_sun
from tests.support.limit import image_of
from tests.support.linear_loop import settles
from tests.support.rig import Rig
from tests.support.site import RATING, OneSite, site_file

told_or_not = pytest.mark.parametrize("told", [True, False])


def late_rig(folder, told, law="local", **options):
    """Its site files have a short response_s, as probe would measure it."""
    keys = None if told else {"refresh_s": 0}
    return Rig(folder, law, site_inverter=keys, inverter={"refresh_s": 10, "lag_s": 0.5}, **options)


def codes(rig):
    return {alarm.code for gateway in rig.gateways.values() for alarm in gateway.site.alarms()}


def numbered(number, now_s):
    v_pu, p_w = 1 + number % 7 / 1000, 8000.0 + number
    return Reading(taken_at_s=now_s, voltages_pu=(v_pu,), p_w=p_w, rating=RATING)


def pace_of(readings, period_s=1.0):
    pace = Pace(period_s)
    for reading in readings:
        pace.see(reading, reading.taken_at_s)
    return pace


def test_each_simulated_inverter_renews_its_readings_at_its_own_phase(tmp_path):
    plant, shown = make_plant(tmp_path, houses=4, inverter={"refresh_s": 5}), []
    for index in range(41):
        plant.step(index)
        shown.append([*zip(plant.meters.voltage_pu, plant.meters.energy_wh, strict=True)])

    renewals = [np.flatnonzero(row) for row in np.diff(shown, axis=0).any(axis=2).T]

    assert all(len(steps) == 8 and set(np.diff(steps)) == {5} for steps in renewals)
    assert len({steps[0] for steps in renewals}) > 1


def test_the_frequency_and_the_state_are_as_late_as_the_rest(tmp_path):
    rig = late_rig(tmp_path, told=True)
    plant, shown = rig.plant, []
    rig.run(12)
    plant.frequency_hz = 60.1
    set_sun(plant, 0)
    for _ in range(10):
        rig.run(1)
        shown.append(
            (plant.meters.p_w[0] > 0, plant.meters.hz_at(0), plant.status(0) == "SLEEPING")
        )

    assert {*shown} == {(True, 60, False), (False, 60.1, True)}


@pytest.mark.parametrize(
    ("period_s", "refresh_s", "seen_s"),
    [(1, 1, 0), (0.2, 1, 0), (5, 5, 0), (1, 2, 2), (0.2, 2, 2), (1, 10, 10), (5, 10, 10)],
)
def test_the_refresh_is_seen_in_repeated_readings(period_s, refresh_s, seen_s):
    times_s = [round(cycle * period_s, 3) for cycle in range(200)]

    pace = pace_of((numbered(at_s // refresh_s, at_s) for at_s in times_s), period_s)

    assert pace.seen_s == pace.delay_s == seen_s


def test_slow_replies_count_twice_since_a_write_waits_too():
    pace = pace_of(numbered(at_s, at_s) for at_s in range(0, 60, 5))

    assert (pace.seen_s, pace.delay_s) == (5, 10)


def test_lost_polls_an_outage_and_a_steady_grid_are_not_late_readings():
    lots, pace = random.Random(1), Pace(1)
    for at_s in range(20_000):
        if lots.random() > 0.3 and at_s % 500 > 60:
            pace.see(numbered(at_s, at_s), at_s)
            assert not pace.seen_s
    creeping = (Reading(taken_at_s=s, voltages_pu=(1.0,), p_w=s // 4) for s in range(600))

    assert not pace_of(creeping).seen_s


@pytest.mark.parametrize("late", ["inverter", "meter"])
def test_a_law_is_told_of_a_refresh_that_the_file_omits_until_it_has_gone(tmp_path, late):
    (law := tmp_path / "echo.py").write_text(
        "from edge_controller.api import SetPoint\n"
        "class Echo:\n"
        "    def __init__(self, parameters, start): self.given = parameters\n"
        "    def step(self, inputs):\n"
        "        return SetPoint(\n"
        "            var_share=self.given.refresh_s / 100, cap_pu=1 - self.given.response_s / 100\n"
        "        )\n"
    )
    meter = {"meter": {"url": "tcp://meter", "nominal_v": 240}} if late == "meter" else {}
    file = site_file({"law": f"{law}:Echo"}, **meter)
    site = OneSite(file)

    def given_s(cycles, refresh_s):
        for _ in range(cycles):
            reading = numbered(site.now_s // refresh_s, site.now_s)
            if site.meter:
                site.meter.reading, reading = reading, numbered(site.now_s, site.now_s)
            site.cycle(reading)
        return round(100 * site.decision.var_share), round(100 - 100 * site.decision.cap_pu)

    assert given_s(30, 8) == (0, 1)
    assert given_s(15, 8) == (8, 9)
    (notice,) = site.running.site.alarms()
    assert late in notice.text.lower()[:9]
    assert "refresh_s = 8" in notice.text
    site.reload(site_file({"law": f"{law}:Echo"}, {"refresh_s": 8}, **meter))
    assert given_s(2, 8) == (8, 9)
    assert not site.codes()
    site.reload(file)
    assert given_s(2, 8) == (8, 9)
    assert given_s(110, 1) == (0, 1)
    assert given_s(65, 8) == (8, 9)
    assert given_s(110, 1) == (0, 1)
    assert not site.codes()


@pytest.mark.parametrize(("told", "from_s"), [(True, 0), (False, 21)])
def test_set_points_stand_between_slow_replies_and_go_when_they_cease(told, from_s):
    site = OneSite(site_file({"period_s": 0.2}, {"refresh_s": 5 * told}))

    written = [
        site.cycle(site.reading(1.06 + k / 1e6) if k % 25 == 0 else None) for k in range(201)
    ]
    silent = [site.cycle(None) for _ in range(55)]

    assert all(set_point.q_var < 0 for set_point in written[5 * from_s :])
    assert silent[-1] == RELEASED


@pytest.mark.parametrize("given_s", [10, 0])
@pytest.mark.parametrize("period_s", [0.2, 1, 5])
@pytest.mark.parametrize("dawn", [False, True])
def test_late_voltages_that_are_equal_by_chance_are_not_frozen(period_s, given_s, dawn):
    sensor = Sensor(period_s, response_s=1 + given_s, hold_s=10)
    sensor.given_refresh_s = given_s
    for cycle in range(round(300 / period_s)):
        now_s = cycle * period_s
        number = now_s // 10
        # By day, clouds come and go. At dawn only the command moves, and no vars answer it.
        p_pu = 0.01 if dawn else 0.4 + number % 3 / 4
        v_pu = 1 + number // 8 / 1000
        reading = Reading(taken_at_s=now_s, voltages_pu=(v_pu,), p_w=1e4 * p_pu, rating=RATING)
        sensor.pace.see(reading, now_s)

        assert sensor.take(reading, now_s, complex(p_pu), p_pu + 0.4j * (number % 3))


@told_or_not
@pytest.mark.parametrize(("sun", "within_s"), [(1.0, 60), (0.1, 150)])
def test_a_late_reading_that_freezes_is_still_caught(tmp_path, told, sun, within_s):
    rig = late_rig(tmp_path, told)
    set_sun(rig.plant, sun)
    rig.run(60)
    assert rig.commanded()[0]

    rig.inject("frozen-reading")
    rig.run(within_s + 1)

    assert "frozen" in rig.alarms()
    assert rig.commanded() == (False, False)


@pytest.mark.slow
@told_or_not
@pytest.mark.parametrize("law", ["local", "neighbour"])
def test_the_loop_comes_to_rest_with_no_false_verdict(tmp_path, law, told):
    rig, raised = late_rig(tmp_path, told, law, houses=2, source_pu=NEEDS_A_CAP_PU), set()
    rig.run(1 if told else 45)  # to see the refresh for itself
    for _ in range(32):
        rig.run(5)
        raised |= codes(rig)

    highest_pu = rig.run(60).v_pu.max(axis=1)

    assert 1.044 < highest_pu.min() <= highest_pu.max() < 1.05
    assert raised == (set() if told else {"late-readings"})


@pytest.mark.parametrize("law", ["local", "neighbour"])
def test_the_gains_keep_a_margin_of_two(law):
    assert settles(law, 2.0, period_s=1, lag_s=0.2, dead_time_s=0, refresh_s=10)


def test_a_papers_law_steps_more_slowly_on_late_readings(tmp_path):
    rigs = (
        Rig(tmp_path, "local-integral", {"dead_band_pu": 0}, {"refresh_s": s}, source_pu=1.04)
        for s in (0, 10)
    )

    prompt_kvar, late_kvar = (rig.run(2).q_kvar[-1, 0] for rig in rigs)

    assert late_kvar / prompt_kvar == pytest.approx(4.3 / 14.3, abs=0.02)  # the loop's delays


@pytest.mark.parametrize(("told", "within_s"), [(True, 60), (False, 160)])
def test_a_wrong_sign_is_still_proved(tmp_path, told, within_s):
    rig = late_rig(tmp_path, told, source_pu=1.03)
    rig.inject("wrong-sign")

    rig.run(within_s)

    assert "var-sign-wrong" in codes(rig)


def test_a_brief_sag_that_stays_in_a_late_reading_moves_no_vars(tmp_path):
    rig = late_rig(tmp_path, told=True)
    before = rig.run(120).q_kvar[-1, 0]
    set_source(rig.plant, 0.8)
    while rig.plant.meters.voltage_pu[0] > 0.9:
        rig.run(1)
    set_source(rig.plant, 1.028)

    assert rig.run(15).q_kvar == pytest.approx(before, abs=0.2)


@pytest.mark.parametrize(("v_pu", "held_s"), [(0.85, 11), (1.09, 0)])
def test_a_lasting_sag_waits_for_a_second_reading_and_a_swell_does_not(v_pu, held_s):
    limit = Transient((0.95, 1.05), period_s=1)
    limit.allow_for(10)
    limit.pauses_law(image_of(1.0))

    assert sum(limit.pauses_law(image_of(v_pu, now_s=now_s)) for now_s in range(30)) == held_s


@pytest.mark.slow
@pytest.mark.parametrize("law", ["local", "neighbour"])
def test_vars_outlast_a_short_cloud_whose_end_would_be_seen_late(tmp_path, law):
    rig = late_rig(tmp_path, True, law, houses=2)
    before = rig.run(200).q_kvar[-1].sum()
    set_sun(rig.plant, 0.3)

    assert rig.run(20).q_kvar[-1].sum() < 0.7 * before < 0


def test_readings_that_repeat_at_dusk_are_not_taken_for_later_ones(tmp_path):
    plant = make_plant(
        tmp_path, houses=6, pv={"scale": 0.002}, inverter={"refresh_s": 5.0, "noise_pu": 0.0002}
    )
    bench, codes = MemoryBench(plant, documents_for(plant, "local")), set()

    for index in range(900):
        set_sun(plant, 1 - index % 160 / 200)
        bench.step(index)
        codes |= {alarm.code for each in bench.gateways.values() for alarm in each.site.alarms()}

    assert plant.status(0) == "RUNNING"
    assert codes == set()
