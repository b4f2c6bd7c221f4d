"""`hil-rig hosting --gateways`."""

import json
import re
import tomllib
from concurrent.futures import Future

import pytest
from click.testing import CliRunner

from hil_rig.cli.main import main
from hil_rig.cli.options import shortened
from hil_rig.report.gateways import as_document
from hil_rig.study.gateways import GatewayStudy
from hil_rig.study.goals import Goals
from hil_rig.study.roofs import best_roofs
from hil_rig.study.trials import Trial, run_trial
from hil_rig.study.variations import variations
from sim_plant.plant import Plant
from sim_plant.scenario import load_scenario
from tests.support.files import CALM_PU, STREET, shared, write_scenario

TIME = {"end": "12:02:20", "settle_s": 120}
GOALS = Goals(out_pct=1.0, curtailed_pct=5.0)


def rig(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def at_once(trial):
    future = Future()
    future.set_result(run_trial(trial))
    return future


def rows(path, *counts, law="neighbour", placements=1):
    scenarios = [*variations(load_scenario(path), 1, [], placements).values()]
    found = GatewayStudy(scenarios, counts).outcomes([law], GOALS, at_once, lambda line: None)
    return as_document(found, GOALS)["rows"]


def ranked(path, count, cut_share=0.0):
    scenario = load_scenario(path)
    plant, bare = Plant(scenario), run_trial(Trial(scenario=scenario, law="none"))
    return [plant.sites[k].name for k in best_roofs(plant, bare, cut_share, [count])[count]]


@pytest.mark.parametrize("tables", [{}, {"source_pu": 0.96, "load": {"scale": 8.0}}])
def test_on_a_lane_the_far_end_comes_first_under_either_limit(tmp_path, tables):
    path = write_scenario(tmp_path, houses=4, time=TIME, **tables)

    assert ranked(path, 4) == ["h4", "h3", "h2", "h1"]


def test_the_roofs_are_spread_over_the_phases(tmp_path):
    path = write_scenario(tmp_path, feeder=STREET, time=TIME)

    numbers = [int(name[1:]) for name in ranked(path, 3, cut_share=0.5)]

    assert {number % 3 for number in numbers} == {0, 1, 2}
    assert min(numbers) > 15  # though a cut so far out lifts the other two phases


def test_a_roof_whose_curve_gives_all_its_vars_already_is_passed_over(tmp_path):
    tables = {"houses": 4, "source_pu": 1.07, "pv": {"per_load": 8.0}, "time": TIME}

    assert ranked(write_scenario(tmp_path, inverter={"curves": True}, **tables), 1) != ["h4"]
    assert ranked(write_scenario(tmp_path, **tables), 1) == ["h4"]


@pytest.mark.slow
def test_the_line_that_it_prints_gives_the_figures_that_it_promised(tmp_path):
    tables = {"houses": 4, "source_pu": 1.024, "time": TIME}
    path = write_scenario(tmp_path, pv={"controlled": ["h1", "h2"]}, **tables)

    said = rig("hosting", path, "--gateways", 2, "--jobs", 1).stdout

    pv = tomllib.loads(re.search(r"^controlled = .*", said, re.M)[0])
    assert pv == {"controlled": ["h4", "h3"]}
    path = write_scenario(tmp_path, pv=pv, **tables)
    alone = json.loads(rig("run", path, "--law", "neighbour", "--json").stdout)
    assert re.search(rf"2 chosen +{alone['out_pct']:.1f} % +{alone['peak_pu']:.3f} pu", said)
    assert re.findall(r"(\d) (chosen|scenario's|all)? +[\d.]+ %", said) == [
        ("0", ""),
        ("2", "chosen"),
        ("2", "scenario's"),
        ("4", "all"),
    ]
    assert "With 2 gateways, neighbour meets the goals" in said


def test_it_says_when_too_few_gateways_make_their_owners_pay(tmp_path):
    path = write_scenario(tmp_path, houses=4, source_pu=1.034, pv={"scale": 0.85}, time=TIME)

    bare, one, every = rows(path, 1)

    assert (bare["gateways"], bare["out_pct"], one["meets_goals"]) == (0, 100, False)
    assert one["worst_owner_curtailed_pct"] > GOALS.curtailed_pct
    assert every["meets_goals"]
    assert "misses the goals" in one["verdict"]
    assert "Those who join pay for it" in one["verdict"]
    assert "4 is the least that meets" in one["verdict"]


@pytest.mark.parametrize(
    ("source_pu", "words"), [(CALM_PU, "with no gateway at all"), (1.09, "on every roof too")]
)
def test_it_says_when_gateways_are_needless_or_hopeless(tmp_path, source_pu, words):
    path = write_scenario(tmp_path, houses=2, source_pu=source_pu, time=TIME)

    assert words in rows(path, 1)[1]["verdict"]


def test_each_placement_gets_roofs_of_its_own(tmp_path):
    path = write_scenario(tmp_path, houses=6, pv={"share": 0.5}, time=TIME)
    scenarios = variations(load_scenario(path), 1, [], 3).values()
    names = [[site.name for site in Plant(scenario).sites] for scenario in scenarios]

    chosen = rows(path, 1, law="local", placements=3)[1]

    assert any(names[0][-1] not in others for others in names)
    assert chosen["controlled"] == names[0][-1:]


def test_a_roof_that_cannot_be_controlled_is_never_chosen(tmp_path):
    (tmp_path / "sites.csv").write_text("name,load,kva,controlled\nfar,h2,8,false\n")
    path = write_scenario(tmp_path, houses=2, pv={"sites": "sites.csv"}, time=TIME)

    assert rows(path, 1)[1]["controlled"] == ["h1"]
    assert "Give 1 to 1." in rig("hosting", path, "--gateways", 2).stderr


def test_a_name_that_takes_in_a_whole_bus_counts_all_its_gateways(tmp_path):
    (tmp_path / "sites.csv").write_text("name,bus,kva\nb1,b1,6\nshed,b1,2\n")
    path = write_scenario(tmp_path, pv={"sites": "sites.csv"}, time=TIME)

    assert rows(path, 1)[1]["controlled"] == ["b1", "shed"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["0"], "--gateways"),
        (["1.5"], "--gateways"),
        (["1", "--gateways", "3"], "has 2 inverters"),
        (["1", "--law", "ieee1547"], "needs no gateway"),
    ],
)
def test_a_bad_number_or_law_is_bad_input(tmp_path, options, words):
    result = rig("hosting", write_scenario(tmp_path, houses=2), "--gateways", *options)

    assert (result.exit_code, result.stdout) == (2, "")
    assert words in result.stderr


@pytest.mark.full
@pytest.mark.parametrize(("name", "count"), [("field/street-third", 8), ("ieee123", 40)])
def test_the_choice_beats_random_draws(name, count):
    scenario = shortened(load_scenario(shared(f"scenarios/{name}.toml")), 240)
    study = GatewayStudy([scenario], [count])

    _, chosen, *_, every = study.outcomes(["neighbour"], GOALS, at_once, lambda line: None)

    for seed in range(3):
        drawn = scenario.changed("pv", controlled=count / len(every.roofs), seed=seed)
        rival = run_trial(Trial(scenario=drawn, law="neighbour"))
        assert GOALS.best([rival, chosen.run]) is chosen.run
