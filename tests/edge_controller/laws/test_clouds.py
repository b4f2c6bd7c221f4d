"""The field laws at a cloud's edge, and on the feeders of `scenarios/field`."""

import numpy as np
import pytest

from edge_controller.api import Parameters
from edge_controller.laws.sun import CloudEdges
from hil_rig.benches.baselines import plant_for
from hil_rig.benches.runs import run_in_memory
from hil_rig.cli.demo import SCENARIO as DEMO
from hil_rig.study.trials import Trial, run_trial
from sim_plant.scenario import load_scenario
from tests.support.files import STREET, set_sun, shared
from tests.support.rig import Rig

SLOW = {"inverter": {"lag_s": 4.0, "dead_time_s": 5.0}, "control": {"period_s": 2.0}}


def test_a_rising_sun_is_seen_one_loop_delay_ahead_and_a_falling_one_is_not():
    edges = CloudEdges(Parameters(period_s=1, response_s=7))

    rising = [edges.step(0.2 + 0.01 * k, 1.0)[0] for k in range(75)]
    falling = [edges.step(0.9 - 0.01 * k, 1.0)[0] for k in range(30)]

    assert rising[0] == 0.2
    assert rising[30] == pytest.approx(0.5 + 9 * 0.01 - 0.002 * 3)
    assert max(rising) == 0.95
    assert falling[-1] == pytest.approx(0.61)


def test_the_margin_is_spent_only_while_clouds_are_about_and_more_for_slow_inverters():
    quick, slow = (CloudEdges(Parameters(period_s=1, response_s=s)) for s in (2, 14))
    assert quick.step(0.9, 0.95)[1] == 0

    in_shade = [edges.step(0.3, 0.0)[1] for edges in (quick, slow)]
    after = [quick.step(0.9, 1.0)[1] for _ in range(100)]

    assert in_shade == pytest.approx([0.9 * 0.0019 * 2, 0.9 * 0.0019 * 4])
    assert in_shade[0] > after[20] > after[60] > after[-1] == 0


@pytest.mark.parametrize("seed", [3, 4, 5])
def test_neighbour_beats_local_from_its_first_cloud_edge(seed):
    scenario = load_scenario(DEMO).changed("time", seed=seed)

    local, neighbour = (
        run_in_memory(plant_for(scenario, law), law) for law in ("local", "neighbour")
    )

    assert neighbour.over_pct < min(10, local.over_pct)
    assert neighbour.peak_pu <= local.peak_pu


def test_a_first_edge_on_a_feeder_with_room_costs_no_vars(tmp_path):
    rig = Rig(tmp_path, "neighbour", houses=3, source_pu=1.0)
    set_sun(rig.plant, 0.25)
    rig.run(30)

    for level in np.linspace(0.25, 1, 8):
        set_sun(rig.plant, level)
        assert not rig.run(1).q_kvar.any()


def test_no_sign_test_takes_the_vars_away_while_the_sun_rises(tmp_path):
    rig = Rig(
        tmp_path, "neighbour", feeder=STREET, pv={"crossing_s": 40}, time={"settle_s": 240}, **SLOW
    )
    shares = []

    for index in range(120):
        shares.append(-rig.step(index).q_kvar / 3.52)

    assert np.max(shares) > 0.95
    assert (np.maximum.accumulate(shares) - shares)[60:].max() < 0.15


@pytest.mark.parametrize(
    ("name", "law", "bounds"),
    [
        pytest.param(*case, marks=pytest.mark.slow if "slow" in case[0] else pytest.mark.full)
        for case in (
            ("ieee37", "coordinated", (1.0, 1.5, 520, 48)),
            ("ieee123", "coordinated", (1.0, 1.5, 850, 13)),
            ("ieee8500", "coordinated", (1.5, 1.5, 150, 12)),
            ("street-homes", "neighbour", (1.0, 2.0, 11.8, 0)),
            ("street-homes", "coordinated", (1.0, 2.0, 11.8, 0)),
            ("street-slow", "neighbour", (3.0, 2.5, 12.2, 0)),
            ("street-slow", "coordinated", (3.0, 2.5, 12.2, 0)),
        )
    ],
)
def test_the_laws_meet_their_targets_in_the_field(name, law, bounds):
    scenario = load_scenario(shared(f"scenarios/field/{name}.toml"))

    ours, curves = (run_trial(Trial(scenario=scenario, law=each)) for each in (law, "ieee1547"))

    scores = ours.scores
    figures = scores.over_pct, scores.worst_site_curtailed_pct, scores.waste_kw
    assert all(np.less_equal((*figures, ours.figures.tap_moves), bounds)), ours.figures
    assert scores.under_pct <= curves.scores.under_pct + 0.5
    assert curves.scores.over_pct > 75
