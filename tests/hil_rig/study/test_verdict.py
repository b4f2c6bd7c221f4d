"""Which law `compare` names, and what it says, on made-up figures."""

from dataclasses import fields

import pytest

from hil_rig.benches.scores import Scores
from hil_rig.study.advice.advise import Advice, is_better
from hil_rig.study.compare import Comparison
from hil_rig.study.evidence import Evidence, Figures
from hil_rig.study.goals import Goals
from hil_rig.study.verdict import verdict_on
from tests.support.files import make_plant, regulated_lane

GOALS = Goals(out_pct=1.0, curtailed_pct=5.0)


def run(law, out_pct, lost_pct, waste_kw=10.0, under_pct=0.0, peak_pu=1.06, **figures):
    scores = Scores(
        law=law,
        sites=4,
        over_pct=out_pct - under_pct,
        under_pct=under_pct,
        peak_pu=peak_pu,
        curtailed_pct=lost_pct / 4,
        worst_site_curtailed_pct=lost_pct,
        waste_kw=waste_kw,
    )
    zeros = {field.name: 0 for field in fields(Figures)}
    return Evidence(
        scores=scores,
        figures=Figures(**zeros | {"out_pct": out_pct, "lowest_pu": 1.0} | figures),
        site_curtailed_pct=[],
        site_peak_pu=[],
        site_lowest_pu=[],
        timeline=[],
    )


def comparison(*runs):
    by_law = {each.scores.law: each for each in runs}
    return Comparison(
        goals=GOALS, faults=[], runs=by_law, variations={"": by_law}, shown="", failures={}
    )


@pytest.fixture
def judge(tmp_path):
    def judged(*runs, advice=None, controlled=1.0):
        plant = make_plant(tmp_path, houses=4, pv={"controlled": controlled})
        verdict = verdict_on(comparison(*runs), advice or Advice(), plant)
        return verdict, " ".join(verdict.reasons)

    return judged


def test_the_simplest_that_meets_the_goals_wins_whatever_it_wastes(judge):
    verdict, said = judge(
        run("ieee1547", 1.1, 0), run("tuned-curve", 0.9, 4.9, 30), run("coordinated", 0, 0, 10)
    )

    assert (verdict.law, verdict.meets_goals, verdict.trade_off) == ("tuned-curve", True, [])
    assert "coordinated would waste 20.0 kW less" in said
    assert "copper" not in said


def test_a_narrow_miss_does_not_read_as_a_pass(judge):
    _, said = judge(run("ieee1547", 1, 5.04), run("tuned-curve", 1.03, 2), run("local", 0, 1))

    assert "curves, those figures are 1.0 % and just over 5 %." in said
    assert "fixed curve, those figures are just over 1 % and 2.0 %." in said


def test_holding_the_voltage_at_one_houses_cost_is_not_closest(judge):
    verdict, said = judge(
        run("none", 90, 0),
        run("ieee1547", 80, 10),
        run("tuned-curve", 0.5, 36),
        run("local", 2.6, 54),
        run("neighbour", 3.5, 2),
        run("optimum", 0, 0.4),
    )

    assert verdict.headline == "No law meets the goals; neighbour is closest."
    assert verdict.trade_off == ["tuned-curve", "neighbour", "none"]
    assert "tuned-curve, 0.5 % out and 36.0 % lost; neighbour, 3.5 % out and 2.0 % lost" in said
    assert ("copper" in said, "gateways" in said, "tripped" in said) == (True, False, False)


def test_of_laws_that_are_always_out_the_one_with_the_lower_peak_is_closest(judge):
    verdict, _ = judge(run("none", 100, 0, 9, peak_pu=1.1), run("ieee1547", 100, 4, peak_pu=1.07))

    assert verdict.law == "ieee1547"


def test_more_gateways_are_suggested_where_roofs_are_left_out(judge):
    _, said = judge(run("none", 90, 0), run("neighbour", 40, 9), controlled=0.25)

    assert "1 of the 4 inverters have one" in said
    assert "scenario.toml --gateways 2" in said


def test_copper_is_not_suggested_where_the_advice_is_enough(judge):
    cured = run("ieee1547", 0.2, 0)
    advice = Advice(after=comparison(cured), choice=cured)

    verdict, said = judge(run("ieee1547", 90, 3), advice=advice)

    assert not verdict.meets_goals
    assert "the default IEEE 1547 curves would meet the goals" in said
    assert "copper" not in said


@pytest.mark.parametrize("allowed", [True, False])
def test_the_verdict_says_when_its_law_drives_the_taps(tmp_path, allowed):
    plant = make_plant(tmp_path, feeder=regulated_lane(tmp_path), plan={"switchgear": allowed})

    verdict = verdict_on(comparison(run("coordinated", 0, 0)), Advice(), plant)

    assert ("drives the taps" in " ".join(verdict.reasons)) == allowed


def test_trips_are_mentioned(judge):
    _, said = judge(run("none", 90, 40, tripped_sites=3), run("local", 0, 1))

    assert "Inverters tripped: 3 under none." in said


@pytest.mark.parametrize(
    ("old", "new", "better"),
    [
        (run("neighbour", 9, 32), run("neighbour", 0.1, 0.1), True),
        (run("neighbour", 9, 32), run("neighbour", 3, 6), True),
        (run("neighbour", 9, 32), run("neighbour", 8, 31), False),
        (run("neighbour", 9, 32), run("neighbour", 3, 0, under_pct=3), False),
        (run("neighbour", 9, 32), run("neighbour", 0, 0, others_out_pct=4), False),
        (run("neighbour", 0, 0), run("ieee1547", 0.9, 1, 11), True),
        (run("local", 0, 0), run("neighbour", 0, 0, 5), False),
        (run("neighbour", 0, 0), run("neighbour", 0, 0, 9), True),
        (run("neighbour", 0, 0), run("neighbour", 0, 0, 9.9), False),
        (run("neighbour", 0, 0), run("ieee1547", 1.1, 0, 5), False),
    ],
)
def test_advice_needs_runs_that_are_clearly_better(old, new, better):
    assert is_better(new, old, GOALS) == better


def test_coarse_sun_comes_first_among_the_reasons(judge):
    verdict, _ = judge(run("none", 0, 0))  # on a sun of two samples

    assert verdict.caveats == verdict.reasons[:1]
    assert "pv.variability = 1" in verdict.caveats[0]


def test_doubts_about_the_model_qualify_the_headline(tmp_path):
    plant = make_plant(tmp_path, source_pu=0.85)

    verdict = verdict_on(comparison(run("none", 0, 0)), Advice(), plant)

    assert verdict.headline == "No control is needed, but the model is in doubt."
    assert verdict.reasons[0] == verdict.caveats[0] == plant.doubts[0]
