"""The memory bench as each maker's inverter, and streets of fast and slow ones."""

import numpy as np
import pytest

from edge_controller.control.swings import swings
from edge_controller.control.write_budget import HELD_BACK
from tests.support.files import NEEDS_A_CAP_PU, set_source
from tests.support.rig import Rig

SLOW = {"vendor": "sungrow", "max_writes_per_day": 50}
INTEGRATOR = """
from edge_controller.api import SetPoint

class Mine:
    def __init__(self, parameters, start):
        self.target_pu, self.cap_pu = parameters.target_high_pu, start.cap_pu

    def step(self, inputs):
        self.cap_pu = min(max(self.cap_pu - (inputs.v_high_pu - self.target_pu), 0.0), 1.0)
        return SetPoint(cap_pu=self.cap_pu)
"""


def codes(rig):
    return {alarm.code for gateway in rig.gateways.values() for alarm in gateway.site.alarms()}


def highest_pu(rig, last):
    return [state.v_pu.max() for state in rig.states[-last:]]


@pytest.mark.parametrize("budget", [{}, {"max_writes_per_day": HELD_BACK}])
def test_with_no_budget_a_flash_inverter_is_only_read(tmp_path, budget):
    rig = Rig(tmp_path, inverter={"vendor": "huawei", **budget})

    rig.run(40)

    assert min(highest_pu(rig, 10)) > 1.05
    assert rig.writes == 0
    assert codes(rig) == {"no-write-budget"}


def test_with_no_proven_sign_it_gets_only_a_cap(tmp_path):
    rig = Rig(tmp_path, inverter=SLOW, site_inverter={"command_sign": None})

    rig.run(150)

    assert rig.commanded() == (False, True)
    assert max(highest_pu(rig, 10)) < 1.05
    assert codes(rig) == {"no-revert-timer", "var-sign-unproven"}


def test_its_set_points_outlive_a_killed_gateway_and_so_does_the_count(tmp_path):
    rig = Rig(tmp_path, source_pu=NEEDS_A_CAP_PU + 0.01, inverter=SLOW)
    rig.run(100)
    writes, cap_pu = rig.writes, rig.plant.inverters.cap.values_pu[0]

    rig.inject("gateway-kill")
    rig.run(100)

    assert rig.plant.inverters.cap.values_pu[0] == cap_pu < 0.9
    reading = rig.inverters[0].read()
    assert reading.own_cap_w == pytest.approx(cap_pu * 8000)
    assert reading.allowance.left == 50 - writes


def test_solaredge_is_never_asked_to_inject(tmp_path):
    rig = Rig(tmp_path, source_pu=0.91, inverter={"vendor": "solaredge"})

    rig.run(30)

    assert rig.states[-1].v_pu[0] < 0.95
    assert max(state.q_kvar[0] for state in rig.states) == 0


def test_a_law_that_knows_nothing_of_writes_steers_in_a_few(tmp_path):
    (tmp_path / "mine.py").write_text(INTEGRATOR)
    rig = Rig(tmp_path, f"{tmp_path / 'mine.py'}:Mine", inverter=SLOW)

    rig.run(400)

    assert 1.04 < min(highest_pu(rig, 200)) <= max(highest_pu(rig, 200)) < 1.05
    assert rig.writes <= 6


@pytest.mark.slow
@pytest.mark.parametrize("law", ["local", "neighbour"])
@pytest.mark.parametrize("per_day", [50, 2000])
def test_a_street_of_fast_and_slow_inverters_comes_to_rest(tmp_path, law, per_day):
    inverter = {"vendor": {"huawei": 0.5}, "max_writes_per_day": per_day, "lag_s": 2.0}
    rig = Rig(tmp_path, law, houses=4, source_pu=NEEDS_A_CAP_PU, inverter=inverter)

    rig.run(900)

    assert max(highest_pu(rig, 750)) < 1.051
    assert swings(iter(highest_pu(rig, 600)), 0.003) <= 1
    assert codes(rig) == {"no-revert-timer"}


@pytest.mark.slow
def test_the_fast_cover_for_the_slow_that_have_no_writes_left(tmp_path):
    inverter = {"vendor": {"huawei": 0.5}, "max_writes_per_day": HELD_BACK + 1}
    rig = Rig(tmp_path, "neighbour", houses=4, inverter=inverter)
    rig.run(120)

    set_source(rig.plant, 1.046)
    rig.run(200)

    slow, state = np.array([vendor.flash for vendor in rig.plant.vendors]), rig.states[-1]
    assert max(highest_pu(rig, 200)) > 1.055
    assert max(highest_pu(rig, 100)) < 1.051
    assert state.q_kvar[~slow].max() < -3
    assert all(rig.inverters[k].writes <= 1 for k in np.flatnonzero(slow))
    assert "writes-spent" in codes(rig)
