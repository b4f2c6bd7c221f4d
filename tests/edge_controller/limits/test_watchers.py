"""The limits that watch and raise alarms: tracking, oscillation and the voltage not held."""

import math
import random

import pytest

from edge_controller.api import Request
from edge_controller.limits.oscillation import Oscillation
from edge_controller.limits.out_of_limits import OutOfLimits
from edge_controller.limits.tracking import Tracking
from tests.support.limit import codes, image_of, through
from tests.support.site import OneSite, site_file


def tracked(seconds, held, q_var, p_w, response_s=1.0, **fields):
    limit = Tracking(period_s=1, responses_s=[response_s])
    for now_s in seconds:
        image = image_of(p_w=p_w, held=held, now_s=now_s, reading={"q_var": q_var}, **fields)
        assert not limit.pauses_law(image)
    return limit


@pytest.mark.parametrize(
    ("held", "q_var", "p_w", "words"),
    [
        ((None, 5000), 0, 5800, "does not obey its cap"),
        ((-4000, None), -3200, 8000, "does not obey its var set-point"),
        ((-2000, None), -2800, 8000, "does not obey its var set-point"),
        ((4000, None), 3200, 8000, "does not obey its var set-point"),
        ((-4000, None), -1000, 9700, "does not obey its var set-point"),
        ((-4000, None), 1500, 8000, "does not obey its var set-point"),
        ((-1000, None), 2500, 8000, "does not obey its var set-point"),
        ((-4000, None), 3900, 8000, "wrong sign"),
    ],
)
@pytest.mark.parametrize(("response_s", "patience_s"), [(1, 8), (5, 15)])
def test_an_inverter_that_strays_for_long_is_an_alarm(
    held, q_var, p_w, words, response_s, patience_s
):
    assert not tracked([100, 99 + patience_s], held, q_var, p_w, response_s).alarms()

    [alarm] = tracked([100, 100 + patience_s], held, q_var, p_w, response_s).alarms()

    assert words in alarm.text
    assert alarm.text.startswith('Inverter "roof"')
    assert alarm.code == ("var-sign-reported" if "sign" in words else "set-point-ignored")


@pytest.mark.parametrize(
    ("held", "q_var", "p_w"),
    [
        ((-4000, 5000), -3300, 5700),  # within its meter's error
        ((-4000, 5000), -4000, 3000),  # under a cloud
        ((-4000, None), 0, 1500),  # at low power
        ((-4000, None), -2000, 9700),  # watts first, on the kVA circle
        ((None, None), -4000, 10_000),  # its own curve
        ((-4000, None), None, 8000),
    ],
)
def test_what_an_obedient_inverter_may_do_is_no_alarm(held, q_var, p_w):
    assert not tracked([0, 100], held, q_var, p_w).alarms()


def test_tracking_rests_in_shadow_and_forgives_an_inverter_that_obeys_again():
    assert not tracked([0, 100], (-4000, 5000), 0, 8000, shadow=True).alarms()
    limit = tracked([0, 100], (-4000, 5000), 0, 8000)
    assert codes(limit) == ["set-point-ignored"] * 2

    for now_s, p_w in ((101, 5000), (102, 8000)):
        limit.pauses_law(image_of(p_w=p_w, held=(-4000, 5000), now_s=now_s))
        assert not limit.alarms()


SWINGS = {
    "vars": lambda high: {"var_share": -0.7 if high else -0.3},
    "watts": lambda high: {"cap_pu": 0.5 if high else 0.7},
    "peers": lambda high: {"request": Request(absorb=1.5 if high else 1.1)},
}


def swing(limit, seconds, effort=SWINGS["vars"], span_pu=0.01, beat_s=5, cloud_w=0):
    """Returns the gain that the law would get next."""
    for now_s in seconds:
        high = now_s // beat_s % 2
        image = image_of(1.04 + span_pu * high, 8000 - cloud_w * high, now_s=now_s)
        assert not through([limit], image, **effort(high)).cause
    limit.pauses_law(image)
    return image.gain


@pytest.mark.parametrize("effort", SWINGS)
def test_six_swings_halve_the_gain_down_to_an_eighth_and_calm_brings_it_back(effort):
    limit = Oscillation(period_s=1, response_s=2)

    assert swing(limit, range(25), SWINGS[effort]) == 1
    assert not limit.alarms()
    assert swing(limit, range(25, 40), SWINGS[effort]) == 0.5
    assert (codes(limit), "down to 0.5" in limit.alarms()[0].text) == (["oscillation"], True)
    assert swing(limit, range(40, 300), SWINGS[effort]) == 0.125

    calm = [swing(limit, [300 + 1850 * k], beat_s=math.inf) for k in range(1, 9)]

    assert calm == [0.125, 0.25, 0.25, 0.5, 0.5, 1, 1, 1]


@pytest.mark.parametrize(
    "options",
    [
        {"span_pu": 0.003},  # the grid does not feel it
        {"span_pu": 0.02},  # in one jump, which the site's power did not make
        {"beat_s": 70},
        {"cloud_w": 3000},
        {"effort": lambda high: {"var_share": -0.15 * high}},
        {"effort": lambda high: {"cap_pu": 1 - 0.15 * high}},  # above the output
    ],
)
def test_swings_that_are_slight_or_slow_or_from_outside_keep_the_gain(options):
    assert swing(Oscillation(period_s=1, response_s=2), range(600), **options) == 1


@pytest.mark.parametrize(
    ("span_pu", "turns", "gain"), [(0.01, 11, 1), (0.014, 8, 1), (0.014, 11, 0.5)]
)
def test_uneven_swings_count_only_if_they_are_wide_and_go_on(span_pu, turns, gain):
    limit, now_s = Oscillation(period_s=1, response_s=2), 0
    for turn, lasts_s in enumerate([3, 3, 3, 20, 20, 3, 3, 3, 20, 20, 3][:turns]):
        for _ in range(lasts_s):
            image = image_of(1.04 + span_pu * (turn % 2), now_s=(now_s := now_s + 1))
            through([limit], image, **SWINGS["vars"](turn % 2))

    assert limit.gain == gain


def gain_after(v_pu, beat_s=5, effort=SWINGS["vars"], **fields):
    """The set-point swings at an even beat, whatever the voltage does."""
    limit = Oscillation(period_s=1, response_s=2)
    for now_s in range(600):
        high = now_s // beat_s % 2
        through([limit], image_of(v_pu(now_s, high), now_s=now_s, **fields), **effort(high))
    return limit.gain


@pytest.mark.parametrize("beat_s", [1, 2, 3, 10, 40])
def test_a_voltage_must_swing_by_more_than_its_noise(beat_s):
    noise = random.Random(beat_s)

    def voltage(span_pu):
        return lambda now_s, high: 1.04 + noise.gauss(0, 0.001) + span_pu * high

    assert gain_after(voltage(0), beat_s) == 1
    assert gain_after(voltage(0.01), beat_s) < 1


def test_a_voltage_that_steps_one_way_or_flickers_by_its_last_digit_does_not_swing():
    digit = random.Random(1)

    assert gain_after(lambda now_s, high: 1.2 - 0.005 * (now_s // 20), beat_s=20) == 1
    assert gain_after(lambda now_s, high: digit.choice([250, 251]) / 240, beat_s=20) == 1


def test_neither_shadow_nor_a_cut_that_is_withdrawn_and_tried_again_is_an_oscillation():
    def voltage(now_s, high):
        return 1.04 + 0.01 * high

    def retried(high):
        return {"cap_pu": 1.0, "floor_pu": 1.0} if high else {"cap_pu": 0.5}

    assert gain_after(voltage) < 1
    assert gain_after(voltage, shadow=True) == gain_after(voltage, effort=retried) == 1


def test_a_reload_keeps_the_gain_and_takes_the_windows_from_the_new_file():
    site = OneSite(site_file())

    def limit():
        return next(m for m in site.running.site.limits if isinstance(m, Oscillation))

    assert swing(limit(), range(40)) == 0.5
    assert swing(limit(), range(40, 2000), beat_s=200) == 0.5  # too slow for that period

    site.reload(site_file({"period_s": 5}))

    assert limit().gain == 0.5
    assert swing(limit(), range(2000, 3500, 5), beat_s=200) == 0.25


@pytest.mark.parametrize("v_pu", [0.949, 1.051])
@pytest.mark.parametrize(("response_s", "patience_s"), [(1, 120), (8, 300)])
def test_a_voltage_that_stays_out_is_an_alarm_until_it_is_back(v_pu, response_s, patience_s):
    limit = OutOfLimits((0.95, 1.05), period_s=2, response_s=response_s)

    def alarms_after(cycles, image):
        assert not any(limit.pauses_law(image) for _ in range(cycles))
        return codes(limit)

    assert alarms_after(patience_s // 2, image_of(v_pu)) == []
    assert alarms_after(1, image_of(v_pu)) == ["voltage-not-held"]
    assert alarms_after(1, image_of(pcc=None, blind=True)) == []
    assert alarms_after(1, image_of(1.05)) + alarms_after(1, image_of(v_pu)) == []
