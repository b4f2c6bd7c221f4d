"""The simulated inverter beside EPRI's OpenDER, on the same voltage, sun and commands."""

import copy
import math

import numpy as np
import pytest
from opender import DER, DER_PV

from sim_plant.inverters import Inverters
from sim_plant.scenario import InverterSettings

STEP_S = 0.1


class Pair:
    def __init__(self, step_s=STEP_S, **settings):
        DER.t_s = self._step_s = step_s
        self.ours = Inverters(1, InverterSettings(**settings), step_s)
        self.theirs = DER_PV()
        self.file = self.theirs.der_file
        self.file.QV_MODE_ENABLE = self.file.PV_MODE_ENABLE = settings.get("curves", False)
        self.file.NP_EFFICIENCY = 1

    def run(self, seconds, v_pu=1.0, sun_pu=0.8):
        """P and Q of ours, then of theirs, with a row for each step."""
        rows = []
        for _ in range(round(seconds / self._step_s)):
            p_pu, q_pu = self.ours.advance(np.array([v_pu]), np.array([sun_pu]))
            self.theirs.update_der_input(v_pu=v_pu, f=60, p_dc_pu=sun_pu)
            self.theirs.run()
            rows.append([p_pu[0], q_pu[0], self.theirs.p_out_pu, self.theirs.q_out_pu])
        return np.array(rows)[:, :2], np.array(rows)[:, 2:]

    def command_vars(self, q_pu):
        self.ours.vars.write(0, q_pu)
        self.file.CONST_Q_MODE_ENABLE, self.file.CONST_Q = True, q_pu


@pytest.mark.parametrize("v_pu", [0.9, 0.95, 1.0, 1.05, 1.07, 1.09])
def test_the_default_curves_move_alike(v_pu):
    pair = Pair(curves=True, lag_s=0.0)
    pair.run(5, sun_pu=0.85)

    ours, theirs = pair.run(12, v_pu, sun_pu=0.85)

    assert ours == pytest.approx(theirs, abs=0.025)
    assert ours[-1] == pytest.approx(theirs[-1], abs=0.004)


@pytest.mark.parametrize("q_pu", [-0.6, -0.44, 0.2, 0.44])
@pytest.mark.parametrize("sun_pu", [0.04, 0.06, 0.1, 0.2, 0.5, 0.95, 1.0])
def test_vars_have_priority_and_shrink_at_low_power(sun_pu, q_pu):
    pair = Pair(step_s=1.0, lag_s=0.0)
    pair.command_vars(q_pu)

    ours, theirs = pair.run(30, sun_pu=sun_pu)

    assert ours[-1] == pytest.approx(theirs[-1], abs=0.002)


def test_a_var_step_has_the_same_lag_and_dead_time():
    pair = Pair(lag_s=2.0, dead_time_s=1.5)
    pair.file.CONST_Q_RT, pair.file.NP_SET_EXE_TIME = 2.0 * math.log(10), 1.5
    pair.command_vars(0.0)
    pair.run(20)

    # OpenDER delays a setting only if it comes in a new object.
    pair.file = pair.theirs.exec_delay.der_file = copy.copy(pair.file)
    pair.command_vars(-0.4)
    ours, theirs = pair.run(15)

    assert ours[14, 1] == 0 > ours[16, 1]
    assert ours == pytest.approx(theirs, abs=0.02)


def test_a_cap_is_a_ceiling():
    pair = Pair(step_s=1.0)
    pair.ours.cap.write(0, 0.5)
    pair.file.AP_LIMIT_ENABLE, pair.file.AP_LIMIT = True, 0.5

    for sun_pu, expected_pu in ((0.9, 0.5), (0.3, 0.3)):
        ours, theirs = pair.run(40, sun_pu=sun_pu)
        assert (ours[-1, 0], theirs[-1, 0]) == pytest.approx((expected_pu, expected_pu), abs=0.002)


@pytest.mark.parametrize(("v_pu", "after_s"), [(1.22, 0.16), (1.12, 13), (0.8, 21), (0.4, 2)])
def test_it_trips_at_the_same_time(v_pu, after_s):
    pair = Pair()
    pair.run(1)
    tripped_at = {}
    for step in range(1, 250):
        pair.run(STEP_S, v_pu)
        if pair.ours.protection.tripped[0]:
            tripped_at.setdefault("ours", step * STEP_S)
        if pair.theirs.der_status == "Trip":
            tripped_at.setdefault("theirs", step * STEP_S)

    assert tripped_at == pytest.approx({"ours": after_s, "theirs": after_s}, abs=0.15)


def test_it_enters_service_alike():
    pair = Pair(step_s=1.0)
    pair.run(5)
    pair.run(20, v_pu=1.15)
    for record in pair.run(400, v_pu=1.06):
        assert not record.any()

    ours, theirs = pair.run(650, sun_pu=1.0)

    assert ours == pytest.approx(theirs, abs=0.01)
    assert (ours[290, 0], ours[-1, 0]) == (0, 1)
