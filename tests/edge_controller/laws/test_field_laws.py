"""`local` and `neighbour` through the public interface, on a grid that answers within a cycle."""

from itertools import pairwise
from operator import attrgetter

import pytest

from edge_controller.api import Inputs, Parameters, Request, SetPoint
from edge_controller.laws.local import Local
from edge_controller.laws.neighbour import Neighbour

both_laws = pytest.mark.parametrize("kind", [Local, Neighbour])
IDLE = SetPoint()


def law_of(kind, start=IDLE, **parameters):
    return kind(Parameters(**{"response_s": 2.0} | parameters), start)


def closed_loop(law, cycles, source_pu, sun_pu=1.0, held=IDLE, **inputs):
    """Full vars move the voltage by 0.04, and full watts by 0.1. Returns each set-point."""
    found = [held]
    for _ in range(cycles):
        p_pu = min(sun_pu, found[-1].cap_pu)
        v_pu = source_pu + 0.04 * found[-1].var_share + 0.1 * (p_pu - 1)
        found.append(law.step(Inputs(v_low_pu=v_pu, v_high_pu=v_pu, p_pu=p_pu, **inputs)))
    return found[1:]


def open_loop(law, cycles, low_pu, high_pu, p_pu=1.0, **inputs):
    given = Inputs(v_low_pu=low_pu, v_high_pu=high_pu, p_pu=p_pu, **inputs)
    return [law.step(given) for _ in range(cycles)]


def values(set_point):
    return pytest.approx((set_point.var_share, set_point.cap_pu), abs=0.005)


@pytest.mark.parametrize(
    ("kind", "source_pu", "expected"),
    [
        (Local, 1.02, (0, 1)),
        (Local, 1.053, (-0.5, 1)),  # on the droop from 1.022 to 1.044
        (Local, 0.947, (0.5, 1)),
        (Local, 1.107, (-1, 0.8)),
        (Local, 0.9, (1, 1)),
        (Neighbour, 1.045, (0, 1)),
        (Neighbour, 1.067, (-0.5, 1)),  # just enough for the target
        (Neighbour, 0.933, (0.5, 1)),
        (Neighbour, 1.107, (-1, 0.8)),
        (Neighbour, 0.9, (1, 1)),
    ],
)
def test_it_settles_where_its_equations_say_and_goes_back_to_idle(kind, source_pu, expected):
    law = law_of(kind)

    found = closed_loop(law, 300, source_pu)

    assert values(found[-1]) == expected
    assert all(s.var_share < -0.85 for s in found if s.cap_pu < 1)
    back = closed_loop(law, 300, 1.0, held=found[-1])
    assert (values(back[-1]), back[-1].request) == ((0, 1), Request())


@both_laws
@pytest.mark.parametrize(
    ("parameters", "inputs", "cap_pu"),
    [
        ({"lowest_cap_pu": 0.9}, {}, 0.9),
        ({}, {"floor_pu": 0.95}, 0.95),
        ({"slack_pu": 0.01}, {}, 0.9),
    ],
)
def test_the_cut_keeps_to_its_floors_and_its_slack(kind, parameters, inputs, cap_pu):
    last = closed_loop(law_of(kind, **parameters), 300, 1.107, **inputs)[-1]

    assert values(last) == (-1, cap_pu)
    assert last.request.curtail_pu == pytest.approx((1 - cap_pu) * kind.uses_peers, abs=0.005)


@both_laws
def test_a_cap_that_is_ignored_stays_near_the_output(kind):
    assert values(open_loop(law_of(kind), 300, 1.06, 1.06, p_pu=0.7)[-1]) == (-1, 0.5)


@both_laws
def test_no_cut_is_made_while_a_phase_is_low(kind):
    assert min(s.cap_pu for s in open_loop(law_of(kind), 100, 0.952, 1.09)) == 1


@both_laws
def test_watts_wait_for_the_ramp_of_the_vars(kind):
    found = open_loop(law_of(kind, ramp_share_per_s=0.05), 40, 1.09, 1.09)

    assert 17 <= [s.cap_pu < 1 for s in found].index(True) <= 24


@both_laws
@pytest.mark.parametrize("v_pu", [1.05, 0.95])
def test_half_the_gain_is_half_the_first_step(kind, v_pu):
    full, half = (open_loop(law_of(kind, gain=gain), 1, v_pu, v_pu)[0] for gain in (1, 0.5))

    assert half.var_share == pytest.approx(full.var_share / 2)
    assert 0.005 < abs(full.var_share) < 0.3


@both_laws
@pytest.mark.parametrize("way", [1, -1])
def test_a_voltage_that_the_sun_takes_out_is_answered_before_it_arrives(kind, way):
    steady, moving, pushed = (law_of(kind) for _ in range(3))
    open_loop(steady, 1, *[1 + way * 0.02] * 2, p_pu=0.9)
    open_loop(moving, 1, 1.0, 1.0, p_pu=0.9 - way * 0.02)
    open_loop(pushed, 1, 1.0, 1.0, p_pu=0.9)

    calm, early, own_doing = (
        open_loop(law, 1, *[1 + way * 0.02] * 2, p_pu=0.9)[0] for law in (steady, moving, pushed)
    )

    assert calm.var_share == own_doing.var_share == 0
    assert way * early.var_share < -0.01


@both_laws
@pytest.mark.parametrize("start", [SetPoint(var_share=-1, cap_pu=0.6), SetPoint(var_share=0.8)])
def test_it_takes_over_without_a_bump(kind, start):
    found = [start, *open_loop(law_of(kind, start), 400, 1.0, 1.0, p_pu=0.6)]

    assert max(abs(b.var_share - a.var_share) for a, b in pairwise(found)) < 0.08
    assert max(abs(b.cap_pu - a.cap_pu) for a, b in pairwise(found)) < 0.11
    assert values(found[-1]) == (0, 1)


@both_laws
def test_beside_a_regulator_the_vars_follow_the_watts(kind):
    last = open_loop(law_of(kind, vars_per_watt=0.6), 50, 1.0, 1.0, p_pu=0.5)[-1]

    assert values(last) == (-0.3, 1)


@pytest.mark.parametrize(
    ("asked", "parameters", "p_pu", "expected"),
    [
        ([{"absorb": 0.3}, {"absorb": 0.6}, {"absorb": 0.4}], {}, 1, (-0.6, 1)),
        ([{"absorb": 0.6}], {}, 0.25, (-0.3, 1)),
        ([{"inject": 0.7}, {"inject": 0.2}], {}, 1, (0.7, 1)),
        ([{"inject": 1}, {"absorb": 1}], {}, 1, (-1, 1)),
        ([{"absorb": 1, "curtail_pu": 0.3}, {"curtail_pu": 0.1}], {}, 1, (-1, 0.7)),
        ([{"curtail_pu": 0.9}], {"lowest_peer_cap_pu": 0.5}, 1, (0, 0.5)),
        ([{"curtail_pu": 0.9}], {"lowest_cap_pu": 0.8}, 1, (0, 0.8)),
        ([{"absorb": 5}], {"peer_var_share": 0.4}, 1, (-0.4, 1)),
        ([{"inject": 1}], {"peer_var_share": 0.4}, 1, (0.4, 1)),
    ],
)
def test_a_site_follows_the_largest_request_within_its_bounds(asked, parameters, p_pu, expected):
    law, requests = (
        law_of(Neighbour, **parameters),
        {f"h{k}": Request(**r) for k, r in enumerate(asked)},
    )

    joining = open_loop(law, 100, 1.0, 1.0, p_pu, requests=requests)
    left = open_loop(law, 100, 1.0, 1.0, p_pu)

    assert (values(joining[-1]), values(left[-1])) == (expected, (0, 1))
    assert {s.request for s in joining + left} == {Request()}  # it passes nothing on
    steps = list(pairwise([IDLE, *joining, *left]))
    assert max(abs(b.var_share - a.var_share) for a, b in steps) < 0.2
    assert max(abs(b.cap_pu - a.cap_pu) for a, b in steps) < 0.02


@pytest.mark.parametrize("field", ["absorb", "inject"])
def test_a_site_on_another_branch_helps_later(field):
    law = law_of(Neighbour, weights={"near": 1.0, "far": 0.3})

    near, far, urgent = (
        abs(open_loop(law, 100, 1.0, 1.0, requests={peer: Request(**{field: size})})[-1].var_share)
        for peer, size in (("near", 0.3), ("far", 0.3), ("far", 1.0))
    )

    assert far < 0.3 <= near
    assert urgent == pytest.approx(1)


def test_a_sites_own_need_comes_before_a_request_against_it():
    requests = {"h1": Request(absorb=1, curtail_pu=0.5)}

    last = open_loop(law_of(Neighbour), 200, 0.94, 0.94, requests=requests)[-1]

    assert (values(last), last.request) == ((1, 1), Request(inject=1))


def test_its_own_request_starts_from_the_largest_that_it_hears():
    law, requests = law_of(Neighbour), {"h1": Request(absorb=0.6)}
    open_loop(law, 50, 1.047, 1.047, requests=requests)

    assert 0.6 < open_loop(law, 1, 1.048, 1.048, requests=requests)[0].request.absorb < 0.62


def test_a_request_outlasts_a_cloud():
    law = law_of(Neighbour)
    sunny = closed_loop(law, 200, 1.067)[-1]

    cloudy = open_loop(law, 30, 1.02, 1.02, p_pu=0.3)[-1]

    assert sunny.request.absorb == pytest.approx(0.5, abs=0.005)
    assert cloudy.request.absorb == pytest.approx(0.5, abs=0.02)


# By `docs/study/laws.md`, for a period of 1 s and a response of 2 s.
G = 1 / (2 + 2 * 1)
GQ = GP = G / 0.12


def last_step(law, cycles, v_pu, value, **inputs):
    before, after = open_loop(law, cycles, v_pu, v_pu, **inputs)[-2:]
    return pytest.approx(value(after) - value(before))


def test_local_moves_at_the_rates_of_equations_3_and_4():
    law, rate = law_of(Local), 2.16 * GQ * 0.022 * (0.48 + 1.1 * G)
    assert open_loop(law, 1, 1.033, 1.033)[0].var_share == pytest.approx(-0.5 * rate)
    share = open_loop(law, 200, 1.033, 1.033)[-1].var_share
    assert open_loop(law, 1, 1.02, 1.02)[0].var_share == pytest.approx(share * (1 - rate / 2))

    law = law_of(Local, SetPoint(var_share=-1))
    caps_pu = [open_loop(law, 1, v, v, p_pu=0.8)[0].cap_pu for v in (1.057, 1.042)]

    assert caps_pu == pytest.approx([0.82 - 0.0144 * GP, 0.82 - 0.0144 * GP + 0.0036 * GP])


def test_neighbour_moves_at_the_rates_of_equations_5_and_6():
    law, absorb, cut = (
        law_of(Neighbour),
        attrgetter("request.absorb"),
        attrgetter("request.curtail_pu"),
    )

    assert last_step(law, 20, 1.057, absorb) == GQ * 0.01
    assert last_step(law, 2, 1.042, absorb) == -0.19 * GQ * 0.005
    law = law_of(Neighbour)
    open_loop(law, 100, 1.06, 1.06, p_pu=0.7)
    assert last_step(law, 20, 1.042, cut, p_pu=0.7) == -0.7 * GP * 0.005
    assert last_step(law, 3, 1.049, cut, p_pu=0.7) == 0.4 * GP * 0.002


def test_a_site_cuts_once_the_group_asks_for_all_vars_and_starts_from_its_output():
    law, requests = law_of(Neighbour), {"h1": Request(absorb=1.5), "h2": Request(absorb=0.1)}
    open_loop(law, 100, 1.047, 1.047, p_pu=0.8, requests=requests)

    found = open_loop(law, 1, 1.053, 1.053, p_pu=0.8, requests=requests)

    assert found[-1].cap_pu == pytest.approx(0.8 - (0.8 / 0.12 + 0.4 * GP) * 0.006)


def test_a_cloud_that_shades_the_asker_first_does_not_deepen_the_groups_cut():
    law, requests = law_of(Neighbour), {"h1": Request(absorb=2.5)}
    open_loop(law, 100, 1.047, 1.047, p_pu=0.9, requests=requests)

    found = open_loop(law, 5, 1.048, 1.048, p_pu=0.4, requests=requests)

    assert 0.1 < found[-1].request.curtail_pu < 0.2


def test_the_last_of_a_weighted_request_grows_faster():
    for level, times in ((0.3, 1), (0.75, 2), (0.95, 4)):
        law, asked = law_of(Neighbour, weights={}), {"h1": Request(absorb=level)}
        open_loop(law, 200, 1.047, 1.047, requests=asked)

        own = open_loop(law, 1, 1.048, 1.048, requests=asked)[0].request.absorb

        assert own - level == pytest.approx(times * GQ * 0.001)


def test_beside_a_regulator_a_request_fades_with_the_sun():
    law = law_of(Neighbour, vars_per_watt=0.0)
    closed_loop(law, 200, 1.067)

    cloudy = open_loop(law, 30, 1.02, 1.02, p_pu=0.3)

    assert values(cloudy[0]) == (-0.3 * cloudy[0].request.absorb, 1)
    assert cloudy[-1].request.absorb < 0.2


def test_in_a_narrow_band_the_droops_do_not_overlap():
    law = law_of(Local, target_low_pu=0.99, target_high_pu=1.01)

    assert values(open_loop(law, 900, 1.0035, 1.0035)[-1]) == (-0.5, 1)


def test_slack_widens_the_band_on_both_sides():
    assert open_loop(law_of(Neighbour, slack_pu=0.01), 9, 0.944, 1.056)[-1] == IDLE
