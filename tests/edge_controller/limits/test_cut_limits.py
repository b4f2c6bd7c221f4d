"""Each limit that may withdraw a cut, by itself. None of them touches the vars."""

import pytest

from edge_controller.api import Parameters
from edge_controller.limits.budget import Budget
from edge_controller.limits.energy import EnergyAccount
from edge_controller.limits.futile_cut import FutileCut
from edge_controller.limits.margin import Margin
from edge_controller.limits.volt_watt import VoltWatt
from tests.support.limit import codes, image_of, through
from tests.support.site import OneSite, site_file

NOON_S = 12.5 * 3600


def counted(*stretches, **fields):
    """Each stretch is six minutes at an output and a set-point. Returns lost and available kWh."""
    account = EnergyAccount(period_s=10, response_s=1)
    for turn, (p_w, held) in enumerate(stretches):
        for now_s in range(360 * turn - 10 * (not turn), 360 * (turn + 1), 10):
            image = image_of(p_w=p_w, held=held, now_s=now_s, time_of_day_s=NOON_S, **fields)
            account.pauses_law(image)
    return pytest.approx((account.lost_kwh, account.available_kwh), abs=0.002)


@pytest.mark.parametrize(
    ("first_w", "then", "fields", "kwh"),
    [
        (8000, (5000, (0, 5000)), {}, (0.3, 1.6)),
        (8000, (3000, (0, 5000)), {}, (0, 1.1)),  # a cloud
        (8000, (5000, (0, 5000)), {"shadow": True}, (0, 1.3)),
        (8000, (5000, (0, 5000)), {"reading": {"ceiling_w": 6000}}, (0.1, 1.4)),
        (10_000, (9000, (-4360, None)), {}, (0.1, 2)),  # vars take the room of watts
        (10_000, (8000, (-4360, None)), {}, (0, 1.8)),
        (5000, (7000, (0, 7000)), {}, (0.25, 1.45)),  # the sun came out behind the cap
    ],
)
def test_the_account_has_what_our_cap_or_our_vars_held_back(first_w, then, fields, kwh):
    assert counted((first_w, (None, None)), then, **fields) == kwh


def test_a_spent_budget_withdraws_the_cut_until_it_has_rested_and_grown():
    account = EnergyAccount(period_s=1, response_s=1)
    budget, account.rated_kw = Budget(10, 1.047, account), 9

    def cap_pu(now_s, lost_kwh, available_kwh, v_pu=1.06):
        account.lost_kwh, account.available_kwh = lost_kwh, available_kwh
        decision = through([budget], image_of(v_pu, now_s=now_s), -1, 0.5)
        assert (decision.var_share, decision.floor_pu) == (-1, decision.cap_pu == 1)
        return decision.cap_pu, codes(budget)

    assert cap_pu(0, 0.029, 0) == (0.5, [])  # it has two minutes in advance
    assert cap_pu(1, 0.99, 10) == (0.5, [])
    assert cap_pu(2, 1.0, 10) == (1, ["budget-spent"])
    assert cap_pu(301, 1.0, 20) == (1, ["budget-spent"])
    assert cap_pu(360, 1.0, 11, v_pu=1.04) == (1, ["budget-spent"])
    assert cap_pu(362, 1.0, 11, v_pu=1.04) == (1, [])
    assert cap_pu(363, 1.0, 11.2) == (0.5, [])


@pytest.mark.parametrize(
    ("v_pu", "shared_cap_pu", "cap_pu"), [(1.049, 1, 0.72), (1.053, 1, 0.3), (1.049, 0.5, 0.5)]
)
def test_within_the_limit_a_cap_goes_only_a_little_below_the_output(v_pu, shared_cap_pu, cap_pu):
    margin = Margin(limit_pu=1.05, margin_pu=0.003, period_s=1, delay_s=2)

    decision = through([margin], image_of(v_pu), -1, 0.3, shared_cap_pu=shared_cap_pu)

    assert (decision.var_share, decision.cap_pu) == pytest.approx((-1, cap_pu))


def closed_loop(limits, cycles, v_pu_at, floor_pu=0.0):
    """A law that cuts 5 % a cycle above the target. Returns the caps that were let through."""
    caps_pu = [1.0]
    for now_s in range(cycles):
        cap_pu, v_pu = caps_pu[-1], v_pu_at(caps_pu[-1])
        held = -4000, 10_000 * cap_pu if cap_pu < 1 else None
        image = image_of(v_pu, 10_000 * cap_pu, held, now_s)
        wanted_pu = max(cap_pu - 0.05 * (v_pu > 1.047), 0)
        decision = through(limits, image, -1, wanted_pu, floor_pu=floor_pu)
        assert decision.var_share == -1
        caps_pu.append(decision.cap_pu)
    return caps_pu


def futile_cut():
    return FutileCut(Parameters(response_s=1), 1.05, planned_pu=None, in_group=False)


@pytest.mark.parametrize("per_watt_pu", [0, 0.008])
def test_a_futile_cut_is_withdrawn_and_tried_again_ever_more_rarely(per_watt_pu):
    limit = futile_cut()

    caps_pu = closed_loop([limit], 3000, lambda p_pu: 1.055 + per_watt_pu * p_pu)

    tries_s = [k for k in range(3000) if caps_pu[k] == 1 > caps_pu[k + 1]]
    assert tries_s == pytest.approx([0, 915, 2730], abs=20)
    assert sum(cap_pu < 1 for cap_pu in caps_pu) < 3 * 25
    assert codes(limit) == ["cause-upstream"]


def test_a_cut_that_works_stays():
    limit = futile_cut()

    caps_pu = closed_loop([limit], 600, lambda p_pu: 1.02 + 0.05 * p_pu)

    assert caps_pu[20:] == pytest.approx([0.5] * 581)
    assert not limit.alarms()


@pytest.mark.parametrize(("v_pu", "cap_pu"), [(1.055, 1), (1.07, 0.75), (1.09, 0.25), (1.12, 0)])
def test_volt_watt_stands_in_only_for_a_cut_that_is_withdrawn(v_pu, cap_pu):
    limit = VoltWatt((1.06, 1.10), Parameters(response_s=1))
    assert through([limit], image_of(v_pu), -1, 0.9).cap_pu == 0.9

    caps_pu = closed_loop([limit], 100, lambda _: v_pu, floor_pu=1.0)

    assert caps_pu[-1] == pytest.approx(cap_pu, abs=0.001)
    assert caps_pu[1] >= 1 - 0.21 * (1.5 if v_pu > 1.1 else 1 - cap_pu)  # at the standard's pace
    assert through([limit], image_of(v_pu), -1, 1.0).cap_pu == pytest.approx(cap_pu, abs=0.001)
    assert through([limit], image_of(v_pu), -1, 0.0).cap_pu == 0


def test_a_shallow_cut_eases_only_while_the_voltage_has_room():
    def last_cap_pu(v_pu_at):
        return closed_loop([Margin(1.05, 0.003, period_s=1, delay_s=2)], 100, v_pu_at)[-1]

    assert last_cap_pu(lambda _: 1.0495) == pytest.approx(0.92)
    assert last_cap_pu(lambda _: 1.0485) == pytest.approx(0.92 + 100 * 0.0005, abs=0.002)
    # Just beyond the limit, the cut goes on until 0.08 below where the limit was met.
    assert last_cap_pu(lambda p_pu: 1.0492 + 0.002 * (p_pu > 0.58)) == pytest.approx(0.5, abs=0.05)


def test_volt_watt_moves_as_fast_as_the_standard_and_the_loop_allow():
    def caps_pu(v_pu, watt_authority_pu, start_pu=1.0):
        parameters = Parameters(response_s=1, watt_authority_pu=watt_authority_pu)
        limit, image = VoltWatt((1.06, 1.10), parameters), image_of(v_pu, cap_pu=start_pu)
        return pytest.approx([through([limit], image, floor_pu=1).cap_pu for _ in range(10)][::9])

    assert caps_pu(1.1, 0.03) == [10**-0.1, 0.1]  # 90 % in ten seconds
    assert caps_pu(1.1, 0.4) == [29 / 30, (29 / 30) ** 10]
    assert caps_pu(1.07, 0.4, start_pu=0.2) == [0.3, 0.75]  # a withdrawn cut is lifted sooner


@pytest.mark.parametrize(
    ("control", "code"), [({}, "cause-upstream"), ({"max_energy_loss_pct": 0}, "budget-spent")]
)
def test_a_reload_does_not_bring_a_withdrawn_cut_back(control, code):
    site = OneSite(site_file(control | {"max_var_pu": 0}))

    def run(cycles):
        for _ in range(cycles):
            cap_w = site.wires[0].set_point.cap_w
            yield site.cycle(site.reading(1.07, min(9000, cap_w or 9000))).cap_w

    *_, before_w = run(100)
    lost_kwh = site.running.energy.lost_kwh
    site.reload(site_file(control | {"max_var_pu": 0, "revert_s": 30}))

    assert list(run(10)) == [before_w] * 10
    assert before_w == pytest.approx(7500, abs=50)  # on the volt-watt curve
    assert (site.codes(), site.running.energy.lost_kwh > lost_kwh > 0) == ([code], True)
    for _ in range(12):
        site.cycle(None)
    assert site.codes() == []  # nothing is withheld from a site that is released
