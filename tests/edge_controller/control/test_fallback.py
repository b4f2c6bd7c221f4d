"""A user's law in a site's cycle: what it is given, and what happens when it fails."""

import itertools
import sys
from types import SimpleNamespace

import pytest

from edge_controller.api import Request, SetPoint
from edge_controller.control.signals import RELEASED
from edge_controller.limits.stop import Order
from edge_controller.peers.messages import Message
from tests.support.site import OneSite, site_file

LAW = """
import math, sys
from edge_controller.api import *

class Mine:
    {attribute}
    def __init__(self, parameters, start):
        self.n = 0
        sys.seen.made.append((parameters, start))
        {init}
    def step(self, inputs):
        self.n += 1
        sys.seen.inputs.append(inputs)
        if self.n > 3:
            {step}
        return SetPoint(var_share=-0.5, cap_pu=0.75)
"""


@pytest.fixture
def seen(monkeypatch):
    monkeypatch.setattr(sys, "seen", SimpleNamespace(made=[], inputs=[]), raising=False)
    return sys.seen


@pytest.fixture
def own(tmp_path, seen):
    def write(step="pass", init="", attribute="", control=None, **tables):
        (tmp_path / "mine.py").write_text(LAW.format(step=step, init=init, attribute=attribute))
        return site_file({"law": f"{tmp_path}/mine.py:Mine"} | (control or {}), **tables)

    return write


def test_it_is_given_its_parameters_and_the_site(own, seen):
    options = {"k": 2.5, "on": True, "shape": "flat"}
    site = OneSite(own(control={"options": options, "period_s": 2, "max_curtail_pu": 0.4}))

    held = site.run(3, 1.03, 6000, ceiling_w=7000)[-1]

    [(parameters, start)], inputs = seen.made, seen.inputs[-1]
    assert (held.q_var, held.cap_w, start, len(seen.inputs)) == (-2200, 7500, SetPoint(), 3)
    assert (parameters.options, parameters.period_s, parameters.gain) == (options, 2, 1)
    bounds = parameters.target_low_pu, parameters.target_high_pu, parameters.lowest_cap_pu
    assert bounds == pytest.approx((0.953, 1.047, 0.6))
    given = inputs.v_low_pu, inputs.v_high_pu, inputs.p_pu, inputs.ceiling_pu, inputs.floor_pu
    assert (given, inputs.requests) == (pytest.approx((1.03, 1.03, 0.6, 0.7, 0.52)), {})


@pytest.mark.parametrize(
    ("step", "words"),
    [
        ("raise KeyError('k')", "KeyError: 'k'"),
        ("raise ValueError('a\\n\\x1b' + 'x' * 9999)", "ValueError: a xxx"),
        ("sys.exit(3)", "SystemExit"),
        ("return None", "must return a SetPoint"),
        ("return (0.0, 1.0)", "must return a SetPoint"),
        ("return SetPoint(request=1)", "must return a SetPoint"),
        ("return SetPoint(var_share=math.nan)", "finite"),
        ("return SetPoint(cap_pu=-math.inf)", "finite"),
        ("return SetPoint(request=Request(absorb=math.nan))", "finite"),
        ("return SetPoint(cap_pu='1')", "TypeError"),
        ("return SetPoint(var_share=1j)", "TypeError"),
        ("return SetPoint(var_share=10**999)", "OverflowError"),
    ],
)
def test_the_fall_back_takes_over_in_the_cycle_in_which_a_law_fails(own, seen, step, words):
    site = OneSite(own(step))
    before = site.run(3, 1.04)[-1]
    assert site.codes() == []

    [after] = site.run(1, 1.04)

    [alarm] = site.running.site.alarms()
    assert (site.decision.law, alarm.code, alarm.severity) == ("local", "law-failed", "critical")
    assert (words in alarm.text, alarm.text.isprintable(), len(alarm.text) < 500) == (1, 1, 1)
    assert (after.q_var, after.cap_w) == pytest.approx((before.q_var, before.cap_w), abs=400)
    site.run(20, 1.04)
    assert (len(seen.inputs), site.codes()) == (4, ["law-failed"])


def test_a_law_with_no_fall_back_leaves_the_inverter_to_its_own_settings(own):
    site = OneSite(own("1 / 0", attribute="fallback = None"))

    assert site.run(4, 1.06)[-2:] != [RELEASED] * 2
    assert (site.wires[0].set_point, site.decision.law) == (RELEASED, None)


def test_a_failure_outlasts_a_stop_and_a_reload_reads_the_mended_file(own, seen):
    site = OneSite(own(init="1 / 0"))
    site.run(5, 1.04)
    for issued_ms, stop in enumerate([True, False]):
        site.stops.hear("all", Order(version=1, stop=stop, issued_ms=issued_ms), site.now_s)
        site.run(5, 1.04)
    assert (site.decision.law, len(seen.made), site.codes()) == ("local", 1, ["law-failed"])
    in_force = site.decision.var_share

    site.reload(own())
    site.run(1, 1.04)

    assert (site.decision.law.endswith("mine.py:Mine"), site.codes()) == (True, [])
    assert seen.made[-1][1].var_share == in_force < -0.1


@pytest.mark.parametrize(
    ("wanted", "request_", "expected"),
    [
        ("-7, cap_pu=-1", "absorb=9, inject=-1, curtail_pu=2", (-1, 0, 5, 0, 1)),
        ("1.5, cap_pu=2.0", "absorb=-1.0, inject=1.5, curtail_pu=-1.0", (1, 1, 0, 1, 0)),
        ("-1.01", "", (-1, 1, 0, 0, 0)),
        ("0.0, cap_pu=1.01", "", (0, 1, 0, 0, 0)),
        ("0.0", "absorb=5.01", (0, 1, 5, 0, 0)),
        ("0.0", "inject=1.01", (0, 1, 0, 1, 0)),
        ("0.0", "curtail_pu=1.01", (0, 1, 0, 0, 1)),
        ("__import__('numpy').float32(0.5)", "", (0.5, 1, 0, 0, 0)),
    ],
)
def test_every_number_is_clipped_and_made_a_plain_float(own, wanted, request_, expected):
    step = f"return SetPoint(var_share={wanted}, request=Request({request_}))"
    site = OneSite(own(step, attribute="uses_peers = True", **IN_A_GROUP))

    decision = site.running.site.laws.step
    site.run(1)
    asks = [decision(site.image, Peers({})) for _ in range(4)][-1]

    request = asks.request
    found = asks.var_share, asks.cap_pu, request.absorb, request.inject, request.curtail_pu
    assert (found, set(map(type, found)), site.codes()) == (expected, {float}, [])


IN_A_GROUP = {"site": {"name": "h0"}, "peers": {"url": "mqtt://unused", "group": "lane"}}


class Peers:
    def __init__(self, requests):
        self.requests = lambda now_s: requests


def test_a_law_that_uses_peers_waits_for_them_and_is_made_anew_when_they_return(own, seen):
    site = OneSite(own(attribute="uses_peers = True", **IN_A_GROUP))
    site.run(1)
    laws = site.running.site.laws

    active = [laws.step(site.image, Peers(heard)).law == "local" for heard in (None, {}, None, {})]

    assert (active, len(seen.made), site.codes()) == ([True, False, True, False], 2, [])


@pytest.mark.parametrize("uses_peers", [True, False])
def test_requests_pass_both_ways_only_for_a_law_that_uses_peers(own, seen, uses_peers):
    step = "return SetPoint(request=Request(absorb=0.4))"
    site = OneSite(own(step, attribute=f"uses_peers = {uses_peers}", **IN_A_GROUP))
    asked = {"absorb": 1.0, "inject": 0.0, "curtail_pu": 0.3}
    for box in site.running.inbox.boxes:
        box.hear(Message(version=1, site="h1", period_s=9.0, shadow=False, **asked), 0)

    site.run(4)

    assert seen.inputs[-1].requests == ({"h1": Request(**asked)} if uses_peers else {})
    assert site.decision.shared_cap_pu == (0.7 if uses_peers else 1)
    site.cycle(None)  # it holds its request too
    assert site.decision.request == Request(absorb=0.4 * uses_peers)


def test_a_law_learns_that_its_cut_is_withdrawn_and_starts_from_the_cap_in_force(own, seen):
    control = {"max_energy_loss_pct": 0, "max_var_pu": 0}
    site = OneSite(own(control=control))
    site.run(50, 1.08, 5000)

    site.reload(own(control=control))
    site.run(1, 1.08, 5000)

    on_the_curve = pytest.approx(0.5, abs=0.01)
    assert (seen.inputs[-1].floor_pu, seen.inputs[-1].ceiling_pu) == (1, on_the_curve)
    assert seen.made[-1][1].cap_pu == on_the_curve


def test_it_is_made_anew_with_a_lower_gain_and_does_not_step_with_no_reading(own, seen):
    site = OneSite(own())
    [held] = site.run(2)[1:]

    assert (site.cycle(None), len(seen.inputs)) == (held, 2)
    site.image.gain = 0.5
    site.run(1)
    site.image.gain = 0.5
    site.running.site.laws.step(site.image, Peers(None))

    assert [(p.gain, start.var_share) for p, start in seen.made] == [(1, 0), (0.5, -0.5)]


def test_a_wild_law_is_held_to_the_ramp_and_the_sites_bounds(own):
    step = "return SetPoint(var_share=99 * (-1) ** (self.n // 9), cap_pu=-5)"
    bounds = {"ramp_pu_per_s": 0.05, "max_var_pu": 0.2, "max_curtail_pu": 0.3}
    site = OneSite(own(step, control=bounds))

    held = site.run(40, 1.06)

    q_var = [set_point.q_var for set_point in held]
    assert (min(q_var), max(q_var)) == (-2000, 2000)
    assert max(abs(b - a) for a, b in itertools.pairwise(q_var)) == pytest.approx(500)
    assert min(set_point.cap_w or 10_000 for set_point in held) == 7000
