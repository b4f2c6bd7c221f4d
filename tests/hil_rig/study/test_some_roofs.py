"""The yardsticks where only some roofs are controlled."""

import numpy as np
import pytest

from hil_rig.study.optimum import IdealPlant
from hil_rig.study.trials import Trial, run_trial
from sim_plant.ieee1547 import DEFAULT_CURVES
from sim_plant.scenario import load_scenario
from tests.support.files import NEEDS_A_CAP_PU, write_scenario


def scenario(folder, controlled):
    return load_scenario(
        write_scenario(
            folder,
            houses=2,
            source_pu=NEEDS_A_CAP_PU - 0.01,
            pv={"controlled": controlled, "scale": 0.85},
            inverter={"curves": True},
            time={"end": "12:03:00", "settle_s": 120},
        )
    )


def tuned(scenario):
    return run_trial(Trial(scenario=scenario, law="tuned-curve", curve=5))  # it cuts soonest


def test_tuned_curve_cuts_only_the_roof_that_is_controlled(tmp_path):
    some, every = tuned(scenario(tmp_path, ["h1"])), tuned(scenario(tmp_path, 1.0))

    assert some.site_curtailed_pct[0] > 5
    assert some.site_curtailed_pct[1] == 0 < every.site_curtailed_pct[1]
    assert "Only the 1 controlled" in some.note


def test_with_no_roof_controlled_tuned_curve_is_the_default_curves(tmp_path):
    nobody = scenario(tmp_path, [])

    assert tuned(nobody).figures == run_trial(Trial(scenario=nobody, law="ieee1547")).figures


def test_the_optimum_leaves_the_other_roofs_on_their_default_curves(tmp_path):
    plant = IdealPlant(scenario(tmp_path, ["h1"]))

    *_, state = map(plant.step, range(120))

    on_the_curve_kvar = 8 * np.interp(state.v_pu, *DEFAULT_CURVES.volt_var)
    assert state.q_kvar[1] == pytest.approx(on_the_curve_kvar[1], abs=0.02)
    assert state.q_kvar[0] < on_the_curve_kvar[0] - 0.5
    assert state.p_kw[1] == state.available_kw[1]
