"""`coordinated`, and all three field laws beyond the two reference scenarios."""

import numpy as np
import pytest

from tests.support.files import STREET, lane, regulated_lane, set_sun
from tests.support.linear_loop import settles
from tests.support.rig import Rig

field_laws = pytest.mark.parametrize("law", ["local", "neighbour", "coordinated"])
DEAD_TIMES = [(1, 0, 1, 2), (1, 0, 3, 2), (1, 0.5, 5, 2), (1, 0, 15, 2), (0.2, 0, 2, 2)]


def test_curtailment_is_shared_and_no_deeper_than_it_must_be(tmp_path):
    rig = Rig(tmp_path, "coordinated", houses=6, source_pu=1.043)
    rig.run(200)

    settled = rig.run(60)

    assert 1.045 < settled.v_pu.max() <= 1.05
    cuts_kw = settled.curtailed_kw.mean(axis=0)
    assert np.ptp(cuts_kw[2:]) < 0.1 < cuts_kw[2:].min()
    assert rig.laws() == {"coordinated"}


def test_with_no_violation_it_supplies_the_loads_vars_to_lower_the_loss(tmp_path):
    feeder = lane(tmp_path, houses=3, source_pu=1.0)
    feeder.write_text(feeder.read_text().replace("pf=1", "kvar=2"))
    rig = Rig(tmp_path, "coordinated", feeder=feeder, load={"scale": 1.0}, pv={"scale": 0.3})
    before_kw = rig.plant.state.loss_kw

    rig.run(60)

    assert rig.plant.state.loss_kw < 0.75 * before_kw


def test_sites_meet_a_cloud_edge_between_updates(tmp_path):
    rig = Rig(tmp_path, "coordinated", feeder=STREET, plan={"interval_s": 60.0})
    set_sun(rig.plant, 0.85)
    rig.run(150)
    set_sun(rig.plant, 0.3)
    shade = rig.run(100)

    for level in np.linspace(0.3, 0.85, 8):  # over before the next update, at 300 s
        set_sun(rig.plant, level)
        rig.run(1)
    rig.run(20)

    assert rig.states[-1].q_kvar.sum() < 1.5 * shade.q_kvar[-1].sum() < 0
    assert max(state.v_pu.max() for state in rig.states[250:]) < 1.053


def test_it_steps_down_to_neighbour_and_to_local_and_back(tmp_path):
    rig = Rig(tmp_path, "coordinated", feeder=STREET, pv={"scale": 0.85})
    assert rig.plant.state.v_pu.max() > 1.09
    rig.run(100)

    for silenced, law in (
        ({"coordinator"}, "neighbour"),
        (set(rig.gateways), "local"),
        (set(), "coordinated"),
    ):
        rig.silenced = silenced
        record = rig.run(150)
        assert rig.laws() == {law}
        assert record.v_pu.max() < 1.058
        assert record.v_pu[-20:].max() <= 1.051


@field_laws
def test_only_the_controlled_inverters_are_steered(tmp_path, law):
    rig = Rig(tmp_path, law, houses=4, pv={"controlled": ["h3", "h4"]})
    assert rig.plant.state.v_pu.max() > 1.055

    record = rig.run(100)

    assert np.abs(record.q_kvar[:, :2]).max() == record.curtailed_kw[:, :2].max() == 0
    assert record.v_pu[-20:].max() <= 1.051


@field_laws
def test_en_50160_limits_are_held_and_not_the_american_ones(tmp_path, law):
    rig = Rig(tmp_path, law, houses=3, source_pu=1.08, control={"standard": "en-50160"})
    assert rig.plant.state.v_pu.max() > 1.105
    rig.run(100)

    assert 1.085 < rig.run(30).v_pu.max() <= 1.101


@field_laws
@pytest.mark.parametrize("error", [-0.2, 0.2])
@pytest.mark.slow
def test_a_model_with_a_fifth_of_error_still_settles(tmp_path, law, error):
    rig = Rig(tmp_path, law, feeder=STREET, plan={"model_error": error})
    assert rig.plant.state.v_pu.max() > 1.1
    rig.run(200)

    settled = rig.run(60)

    assert settled.v_pu.max() <= 1.051
    assert np.ptp(settled.v_pu.max(axis=1)) < 0.004
    assert rig.alarms() == ""


@field_laws
@pytest.mark.slow
def test_a_live_regulator_moves_no_more_than_under_the_default_curves(tmp_path, law):
    feeder = regulated_lane(tmp_path)
    weak = "New Line.feed phases=1 bus1=far.1 bus2=s.1 rmatrix=[0.06] xmatrix=[0.15] cmatrix=[0]\n"
    text = feeder.read_text().replace("bus1=s ", "bus1=far ")
    feeder.write_text(text.replace("Set VoltageBases", weak + "Set VoltageBases"))
    moves = {}
    for name, curves in (("none", True), (law, False)):
        rig = Rig(tmp_path, name, feeder=feeder, pv={"cloud_s": 60}, inverter={"curves": curves})
        rig.run(120)
        taps = [[s.position for s in rig.plant.switchgear] for _ in range(900) if rig.run(1)]
        moves[name] = np.abs(np.diff(taps, axis=0)).sum()

    assert moves[law] <= moves["none"]
    assert moves["none"] > 5


@pytest.mark.parametrize("law", ["local", "neighbour"])
@pytest.mark.parametrize(
    ("period_s", "lag_s", "dead_time_s", "ratio"),
    [(1, 0, 0, 2.5), (1, 1, 0, 2.5), (1, 3, 2, 2.5), (5, 1, 0, 2.5), *DEAD_TIMES],
)
def test_the_loop_has_its_stated_gain_margin(law, period_s, lag_s, dead_time_s, ratio):
    assert settles(law, ratio, period_s, lag_s, dead_time_s)
    assert not settles(law, 20, period_s, lag_s, dead_time_s)  # so the check can fail
