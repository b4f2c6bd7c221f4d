"""The limits that pause the law: a transient, an abnormal frequency, and the operator's stop."""

import pytest

from edge_controller.control.signals import InverterSetPoint
from edge_controller.limits.frequency import Frequency, NoRise
from edge_controller.limits.stop import Order, Stop, Stops
from edge_controller.limits.transient import Transient
from tests.support.limit import codes, image_of, pair, through
from tests.support.site import OneSite, site_file


def pauses(voltages_pu, limits_pu=(0.95, 1.05), q_pu=0.0, **fields):
    """After the first reading, the site's own vars are `q_pu`."""
    limit = Transient(limits_pu, period_s=1)
    return [
        int(limit.pauses_law(image_of(v_pu, now_s=k, power_pu=1j * q_pu * bool(k), **fields)))
        for k, v_pu in enumerate(voltages_pu)
    ]


@pytest.mark.parametrize(("calm_pu", "v_pu"), [(1.02, 1.075), (0.98, 0.925), (1.07, 1.11)])
def test_a_jump_beyond_a_limit_pauses_the_law_for_four_seconds(calm_pu, v_pu):
    assert pauses([calm_pu, *[v_pu] * 5]) == [0, 1, 1, 1, 1, 0]
    assert pauses([calm_pu, v_pu, v_pu, calm_pu, *[v_pu] * 4]) == [0, 1, 1, 0, 1, 1, 1, 1]


@pytest.mark.parametrize(
    ("voltages_pu", "options"),
    [
        ([0.97, 1.04, 0.96], {}),
        ([1.02, 1.06, 1.099], {}),
        ([0.98, 0.94, 0.9, 0.881], {}),
        ([1.09, 1.13], {"limits_pu": (0.9, 1.1)}),
        ([0.91, 0.87], {"limits_pu": (0.9, 1.1)}),
        ([1.02, 1.09], {"q_pu": 0.05}),
        ([0.98, 0.91], {"q_pu": -0.05}),
        ([1.02, 1.09], {"testing_sign": True}),
    ],
)
def test_a_drift_or_a_jump_of_the_sites_own_making_is_no_transient(voltages_pu, options):
    assert not any(pauses(voltages_pu, **options))


@pytest.mark.parametrize(("v_pu", "q_pu"), [(1.09, -0.2), (1.09, 0.03), (0.91, 0.2), (0.91, -0.03)])
def test_vars_that_cannot_explain_a_jump_do_not_excuse_it(v_pu, q_pu):
    assert pauses([1.02 if v_pu > 1 else 0.98, v_pu], q_pu=q_pu) == [0, 1]


def test_a_transient_holds_both_set_points_and_says_so():
    site = OneSite(site_file())
    before, _ = site.closed_loop(100, 0.05, 1.08)

    assert site.run(3, 1.15, before.cap_w) == [before] * 3
    assert before.q_var < -4000
    assert before.cap_w < 8000
    assert "brief sag or swell" in site.decision.cause
    assert (site.cycle(None), site.decision.cause) == (before, "and holds for a fresh reading")


@pytest.mark.parametrize("nominal_hz", [50, 60])
def test_a_high_frequency_is_an_alarm_until_it_has_plainly_fallen(nominal_hz):
    limit, seen = Frequency(), []
    for over_hz in (0.15, 0.25, 0.15, 0.8, 0.05, -0.3):
        image = image_of(frequency_hz=nominal_hz + over_hz)
        cause = through([limit], image).cause
        seen.append((image.frequency_high, image.paused))
        limit, old = Frequency(), limit  # as in a reload
        limit.take_over(old)
        assert (bool(cause), codes(limit)) == (image.paused, ["frequency-high"] * seen[-1][0])

    assert seen == [(0, 0), (1, 0), (1, 0), (1, 1), (0, 0), (0, 0)]


@pytest.mark.parametrize(
    ("image", "wanted", "expected"),
    [
        ({"held": (-3000, 5000)}, (-1000, 6000), (-1000, 5000)),
        ({"held": (-3000, 5000)}, (None, None), (None, 5000)),
        ({"held": (-3000, 5000)}, (-4000, 4000), (-4000, 4000)),
        ({"reading": {"own_cap_w": 3000}}, (0, None), (0, 3000)),
        ({}, (0, None), (0, None)),
        ({"held": (-4000, None), "p_w": 9160}, (-1000, None), (-4000, None)),  # on the kVA circle
        ({"held": (-4000, None), "p_w": 9160}, (-4400, None), (-4400, None)),
        ({"held": (-4000, None), "p_w": 9000}, (-1000, None), (-1000, None)),
        ({"held": (-3000, 5000), "stopping": True}, (0, 6000), (0, 6000)),
        ({"held": (-3000, 5000), "frequency_high": False}, (0, 6000), (0, 6000)),
    ],
)
def test_nothing_lets_the_power_rise_while_the_frequency_is_high(image, wanted, expected):
    set_points = [InverterSetPoint(q_var=wanted[0], cap_w=wanted[1])]

    found = through([NoRise()], image_of(**{"frequency_high": True} | image), set_points=set_points)

    assert pair(found) == expected


def order(stop, issued_ms, ramp_s=0.0):
    return Order(version=1, stop=stop, issued_ms=issued_ms, ramp_s=ramp_s)


def test_a_stop_is_always_obeyed_and_a_resume_only_if_it_is_newer():
    stops = Stops({})
    heard = [
        ("all", order(False, 9), {}),
        ("all", order(True, 5), {"all": 5}),
        ("all", order(True, 5), {"all": 5}),
        ("all", order(True, 3), {"all": 5}),
        ("all", order(False, 5), {"all": 5}),
        ("site", order(True, 1), {"all": 5, "site": 1}),
        ("all", order(False, 6), {"site": 1}),
        ("site", order(False, 2), {}),
    ]
    for scope, sent, in_force in heard:
        before = stops.in_force
        assert stops.hear(scope, sent, 0) == (in_force != before)
        assert (stops.in_force, stops.share(0)) == (in_force, 0 if in_force else 1)


def test_a_second_stop_can_shorten_a_ramp_and_cannot_lengthen_it():
    stops = Stops({})
    stops.hear("all", order(True, 1, ramp_s=100), 10)
    stops.hear("site", order(True, 2, ramp_s=500), 30)
    assert [stops.share(now_s) for now_s in (30, 70, 110)] == pytest.approx([0.8, 0.4, 0])

    stops.hear("site", order(True, 3, ramp_s=10), 70)

    assert [stops.share(now_s) for now_s in (75, 80)] == pytest.approx([0.2, 0])


def test_a_stop_fades_vars_and_cap_alike_and_silences_the_site():
    stops, held, seen = Stops({}), (-0.8, 0.6), []
    limit = Stop(stops)
    stops.hear("all", order(True, 1, ramp_s=4), 0)
    for now_s in (1, 2, 3):
        decision = through([limit], image_of(now_s=now_s), *held, speaks=True)
        seen += (held := (decision.var_share, decision.cap_pu))
        assert (decision.acts, decision.stepped, decision.speaks) == (True, False, False)
        limit, old = Stop(stops), limit  # as in a reload
        limit.take_over(old)

    assert seen == pytest.approx([-0.6, 0.7, -0.4, 0.8, -0.2, 0.9])


def test_a_site_stops_and_resumes_on_simulated_time():
    site = OneSite(site_file())
    before, _ = site.closed_loop(100, 0.05, 1.08)

    site.stops.hear("all", order(True, 1, ramp_s=10), site.now_s)
    halfway = site.closed_loop(5, 0.05, 1.08)[0]
    assert halfway.q_var == pytest.approx(before.q_var / 2)
    assert halfway.cap_w == pytest.approx((before.cap_w + 10_000) / 2, abs=40)  # the dead band
    assert site.closed_loop(6, 0.05, 1.08)[0] == InverterSetPoint()
    assert site.running.mode.value == "stopped"

    site.stops.hear("all", order(False, 2), site.now_s)
    assert -2501 < site.closed_loop(1, 0.05, 1.08)[0].q_var < 0
