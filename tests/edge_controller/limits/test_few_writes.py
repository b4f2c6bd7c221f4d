"""One site on a write budget, through its whole cycle, on a grid that answers at once."""

import math
import random
from dataclasses import replace

import pytest

from edge_controller.control.signals import RELEASED, Battery, State
from edge_controller.control.write_budget import DAY_S, HELD_BACK, WriteBudget
from edge_controller.limits.stop import Order
from tests.support.site import OneSite, site_file

PLAN = {"var_authority_pu": 0.05, "watt_authority_pu": 0.1}
VARS_SUFFICE_PU, NEEDS_A_CAP_PU = 0.99, 1.025  # with no sun; it adds 0.09 at 9 kW


def slow_file(per_day=50, count=1, plan=PLAN, **control):
    table = {"max_writes_per_day": per_day, "command_sign": 1, "refresh_s": 3.0}
    return site_file({"period_s": 2.0} | control, table, count, plan=plan)


class SlowSite(OneSite):
    """The first inverter is on a budget. It fails the test if a write is beyond that."""

    def __init__(self, source_pu, per_day=50, spent=0, **options):
        super().__init__(slow_file(per_day, **options))
        self.budget, self.writes = WriteBudget(per_day, [0.0] * spent), 0
        self.source_pu, self.sun_pu, self.per_var_pu, self.per_watt_pu = source_pu, 0.9, 0.1, 0.1
        self._random = random.Random(1)

    @property
    def held(self):
        return self.wires[0].set_point

    def power(self, wire):
        p_w = min(10_000 * self.sun_pu, wire.set_point.cap_w or math.inf)
        return p_w, wire.set_point.q_var or 0.0

    @property
    def v_pu(self):
        rises = [self.per_watt_pu * p + self.per_var_pu * q for p, q in map(self.power, self.wires)]
        return self.source_pu + sum(rises) / len(rises) / 10_000

    def go(self, seconds, **values):
        """Returns the true voltages."""
        voltages, until_s = [], self.now_s + seconds
        while self.now_s < until_s:
            v_pu, before = self.v_pu + self._random.gauss(0, 0.0003), self.held
            readings = [self.reading(v_pu, p, q_var=q) for p, q in map(self.power, self.wires)]
            allowance = self.budget.allowance(self.now_s)
            self.cycle(replace(readings[0], allowance=allowance, **values), *readings[1:])
            for was, now in ((before.q_var, self.held.q_var), (before.cap_w, self.held.cap_w)):
                if was != now:
                    assert self.budget.allows(self.now_s, releasing=now is None)
                    self.budget.spend(self.now_s)
                    self.writes += 1
            voltages.append(self.v_pu)
        return voltages


def capped(**options):
    site = SlowSite(NEEDS_A_CAP_PU, **options)
    site.go(120)
    assert site.held.q_var < 0 < site.held.cap_w < 9000
    site.writes = 0
    return site


@pytest.mark.parametrize("per_day", [10, 50, 5000])
def test_an_overvoltage_is_answered_within_a_minute_and_then_it_rests(per_day):
    site = SlowSite(NEEDS_A_CAP_PU, per_day)
    assert site.v_pu > 1.11

    site.go(60)
    writes = site.writes

    assert max(site.go(300)) < 1.05
    assert writes <= (6 if per_day <= 50 else 10)
    assert site.writes - writes <= (1 if per_day <= 50 else 6)
    assert site.held.cap_w > (6400 if per_day > 50 else 5500)  # 6600 is just enough
    assert site.codes() == []


def test_vars_go_beyond_the_need_and_no_watt_is_cut_while_they_suffice():
    site = SlowSite(VARS_SUFFICE_PU)

    assert site.go(200)[-1] < 1.04
    assert site.held.cap_w is None
    assert site.decision.applied_var_share == site.held.q_var / 4400  # the status is true


def test_a_cloud_takes_no_write_and_the_sun_returns_to_a_held_voltage():
    site = capped()

    site.sun_pu = 0.3
    site.go(300)
    assert "ahead of need" in site.decision.cause
    site.sun_pu = 0.95

    assert max(site.go(60)) < 1.05
    assert site.writes == 0


def test_held_vars_that_pull_the_voltage_too_low_are_taken_back_at_once():
    site = capped()

    site.source_pu, site.sun_pu = 0.95, 0.25
    assert site.v_pu < 0.94

    assert site.go(30)[-1] > 0.95


@pytest.mark.parametrize("spare", [0, 1, 40])
def test_a_cap_whose_cause_has_gone_is_lifted_however_few_writes_are_left(spare):
    site = capped(period_s=5.0)
    while site.budget.allowance(site.now_s).spare > spare:
        site.budget.spend(site.now_s)

    site.source_pu = VARS_SUFFICE_PU
    site.go(1900)

    assert site.held.cap_w is None


def test_with_no_write_to_spare_it_asks_for_none():
    site = SlowSite(NEEDS_A_CAP_PU, spent=50 - HELD_BACK)

    site.go(400)

    assert site.writes == 0
    assert "voltage-not-held" in site.codes()


@pytest.mark.parametrize("how", ["stop", "slow stop", "shadow"])
def test_the_operator_releases_it_at_once_with_one_write_each(how):
    site = capped()

    if how == "shadow":
        site.reload(slow_file(mode="shadow"))
    else:
        order = Order(version=1, stop=True, ramp_s=60.0 * (how != "stop"), issued_ms=1)
        site.stops.hear("all", order, site.now_s)
    site.go(2)

    assert site.held == RELEASED
    site.go(100)
    assert site.writes == 2


def test_a_high_frequency_raises_no_cap():
    site = capped(per_day=1000)
    site.source_pu, cap_w = VARS_SUFFICE_PU, site.held.cap_w

    site.go(200, frequency_hz=50.3)
    assert site.held.cap_w == cap_w

    site.go(100, frequency_hz=50.0)
    assert site.held.cap_w is None


@pytest.mark.parametrize(
    ("seconds", "values"),
    [
        (60, {"voltages_pu": (0.0,)}),
        (300, {"state": State.OFF_GRID}),
        (4, {"voltages_pu": (1.08,)}),
    ],
)
def test_a_passing_bad_reading_takes_no_write(seconds, values):
    site = capped()

    site.go(seconds, **values)
    site.go(100)

    assert site.writes == 0


def test_a_night_takes_one_release_of_each():
    site = capped()

    site.go(1200, state=State.ASLEEP)

    assert (site.held, site.writes) == (RELEASED, 2)


def test_a_reload_takes_no_write_unless_it_narrows_the_bounds():
    site = capped()

    site.reload(slow_file(per_day=60))
    site.go(60)
    assert site.writes == 0

    site.reload(slow_file(max_var_pu=0.2, max_curtail_pu=0.0))
    site.go(4)
    assert (site.held.q_var, site.held.cap_w) == (-2000, None)


def test_a_futile_cut_is_withdrawn_in_a_few_writes():
    site = SlowSite(1.056, plan={})
    site.per_var_pu = site.per_watt_pu = 0.0

    site.go(500)

    assert site.held.cap_w is None
    assert site.writes <= 10
    assert "cause-upstream" in site.codes()


def test_a_spent_energy_budget_lifts_the_cap_to_the_volt_watt_curve():
    site = capped()
    cap_w = site.held.cap_w

    site.reload(slow_file(max_energy_loss_pct=1.0))
    voltages = site.go(280)

    assert "budget-spent" in site.codes()
    assert (site.held.cap_w or 10_000) > cap_w + 1000
    assert max(voltages) < 1.1
    assert site.writes <= 4


def test_a_wrong_sign_is_proved_and_its_vars_are_released_for_good():
    site = SlowSite(0.965)
    site.per_var_pu = -0.1

    site.go(300)

    assert "var-sign-wrong" in site.codes()
    assert site.held.q_var is None
    assert site.writes <= 12

    site.reload(slow_file(per_day=60))
    site.go(60)
    assert site.held.q_var is None


def test_a_rising_source_does_not_pass_for_a_wrong_sign():
    site = SlowSite(0.95)
    site.per_var_pu = 0.02

    for _ in range(60):
        site.source_pu += 0.001
        site.go(2)
    site.go(100)

    assert "var-sign-wrong" not in site.codes()
    assert site.held.q_var == -4400


def test_a_fast_inverter_beside_it_covers_and_is_steered_as_ever():
    site = SlowSite(NEEDS_A_CAP_PU, spent=50 - HELD_BACK, count=2)
    site.source_pu = 0.975

    assert site.go(200)[-1] < 1.05
    assert site.held == RELEASED
    assert site.wires[1].set_point.q_var < -3000


def test_its_cap_is_lifted_at_once_for_a_battery_that_discharges():
    site = capped()

    site.go(4, battery=Battery(discharging=True, charging_w=-2000.0))

    assert site.held.cap_w is None


@pytest.mark.slow
@pytest.mark.parametrize("per_day", [20, 50])
def test_the_budget_lasts_the_day_and_the_next(per_day):
    site, weather = SlowSite(NEEDS_A_CAP_PU, per_day, period_s=10.0), random.Random(2)
    for day in range(2):
        over, least = [], per_day
        for minute in range(0, 720, 6):
            site.sun_pu = math.sin(math.pi * (minute + 3) / 720) * weather.choice([1, 1, 1, 0.3])
            site.source_pu = NEEDS_A_CAP_PU + weather.uniform(-0.005, 0.005)
            over += [v_pu > 1.051 for v_pu in site.go(360)]
            least = min(least, site.budget.allowance(site.now_s).spare)
        site.go(1200, state=State.ASLEEP)
        site.now_s = (day + 1) * DAY_S

        assert site.held == RELEASED
        assert least > 0
        assert sum(over) / len(over) < 0.03
