"""`hil-rig run --set`."""

import json
import tomllib
from copy import deepcopy

import pytest
from click.testing import CliRunner

from edge_controller.laws import LAWS
from hil_rig.benches.memory import MemoryBench, documents_for
from hil_rig.cli.main import main
from hil_rig.planning.law_parameters import parameters_of
from hil_rig.planning.overrides import Override, apply_overrides
from sim_plant.plant import Plant
from sim_plant.scenario import load_scenario
from tests.support.files import make_plant, regulated_lane, set_source, write_scenario
from tests.support.processes import command

OWN_LAW = """
from edge_controller.api import SetPoint

class Mine:
    def __init__(self, parameters, start):
        self.share, self.options = parameters.options["share"], parameters.options
        self.target_pu = parameters.target_high_pu

    def step(self, inputs):
        if inputs.v_high_pu > self.target_pu and self.options.get("cuts", False):
            return SetPoint(var_share=self.share, cap_pu=0.5)
        return SetPoint(var_share=self.share)
"""


def run(path, law, *settings, more=()):
    arguments = ["run", path, "--law", law, *(f"--set={setting}" for setting in settings), *more]
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def listed(result):
    """Each name's unit and default."""
    rows = map(str.split, result.stderr.split("meaning\n")[1].splitlines())
    return {row[0]: row[1:3] for row in rows}


def scores(path, law, *settings):
    return json.loads(run(path, law, *settings, more=["--json"]).stdout)


@pytest.fixture
def short(tmp_path):
    return write_scenario(tmp_path, houses=2, source_pu=1.05, time={"end": "12:00:40"})


def test_a_value_changes_the_run_and_the_output_says_so(short):
    planned, same, cheap = (
        scores(short, "dual-ascent", *settings)
        for settings in ([], ["curtail_cost=40"], ["curtail_cost=1"])
    )

    assert same == planned | {"set": {"curtail_cost": 40}}
    assert cheap["curtailed_pct"] > 2 * planned["curtailed_pct"] > 0
    said = run(short, "dual-ascent", "curtail_cost=1").stdout
    assert "Set curtail_cost to 1 in 2 site files, in place of 40." in said


def test_a_multiple_is_of_each_sites_own_value_and_none_takes_a_key_out(tmp_path):
    plant = make_plant(tmp_path, feeder=regulated_lane(tmp_path))
    before, centre = documents_for(plant, "local-dual"), documents_for(plant, "gradient")
    after = deepcopy(before)

    apply_overrides("local-dual", after, [Override("step_kvar", "0.5x")])
    changes = [Override("filter_gain", "none"), Override("centre.periods", "2x")]
    apply_overrides("gradient", centre, changes)

    steps = [[document["plan"]["step_kvar"] for document in each] for each in (before, after)]
    assert steps[1] == [step / 2 for step in steps[0]]
    assert len(set(steps[1])) == 4
    plan = centre[-1]["plan"]
    assert ("filter_gain" in plan, plan["schedule"]["periods"]) == (False, 8)


def test_an_unknown_name_lists_the_names_with_units_and_defaults(short):
    result = run(short, "dual-ascent", "curtailcost=1")

    assert result.exit_code == 2
    assert "Did you mean curtail_cost?" in result.stderr
    rows = listed(result)
    assert (rows["curtail_cost"], rows["margin_pu"]) == (["-", "40"], ["pu", "0.003"])
    assert rows["low_step_kw"][0] == "kW/pu"
    assert not {"h_kw", "neighbours", "momentum"} & rows.keys()


@pytest.mark.parametrize(
    ("law", "settings", "cause"),
    [
        ("dual-ascent", ["curtail_cost=-1"], "curtail_cost=-1: it must be greater than or equal"),
        ("dual-ascent", ["curtail_cost=nan"], "must be a valid number"),
        ("dual-ascent", ["curtail_cost=1e308x"], "must be a finite number"),
        ("dual-ascent", ["curtail_cost=0,5"], "Decimals take a point"),
        ("dual-ascent", ["curtail_cost=none"], "cannot be left out"),
        ("dual-ascent", ["curtail_cost"], "has no value"),
        ("dual-ascent", ["limit_step=1", "limit_step=2"], "twice"),
        ("accelerated-dual", ["momentum=1"], "must be true or false"),
        ("accelerated-dual", ["most_beta=0.2"], "Add --set momentum=true"),
        ("accelerated-dual", ["slack_pu=2x"], "has no multiple"),
        ("accelerated-dual", ["rho=2"], 'no parameter "rho"'),  # this feeder has no area
        ("gradient", ["armijo=0.2"], 'no parameter "armijo"'),
        ("local", ["margin_pu=0.5"], "less than or equal to 0.03"),
        ("ieee1547", ["margin_pu=0"], "has none"),
    ],
)
def test_a_mistake_is_explained_and_loses_no_file(short, tmp_path, law, settings, cause):
    (trace := tmp_path / "trace.csv").write_text("earlier")

    result = run(short, law, *settings, more=["--trace", trace])

    assert (result.exit_code, trace.read_text()) == (2, "earlier")
    assert cause in result.stderr


def test_a_users_law_has_the_options_that_it_reads(short, tmp_path):
    (tmp_path / "mine.py").write_text(OWN_LAW)
    law = f"{tmp_path}/mine.py:Mine"

    idle = scores(short, law, "share=0")
    absorbing, cutting = (scores(short, law, "share=-1", f"cuts={x}") for x in ("false", "true"))
    unknown = run(short, law, "share=0", "shore=1")

    assert idle["vars_kvar"] == 0 < absorbing["vars_kvar"]
    assert cutting["curtailed_pct"] > 10 > absorbing["curtailed_pct"]
    names = list(listed(unknown))
    assert (unknown.exit_code, names[:3]) == (2, ["share", "cuts", "margin_pu"])
    assert "true or false" in run(short, law, "share=0", "cuts=2").stderr


def test_the_table_shows_the_fall_back_only_where_there_is_one(tmp_path):
    time = {"end": "12:00:20", "settle_s": 10}
    shown = [
        run(write_scenario(tmp_path, houses=2, time=time, peers={"loss": loss}), "dual-ascent")
        for loss in (0.0, 1.0)
    ]

    rows = [next(x for x in result.stdout.splitlines() if " kW" in x).strip() for result in shown]
    assert rows[0].endswith("kW")
    assert rows[1].endswith("kW  100.0 %")


@pytest.mark.slow
async def test_the_live_bench_runs_what_was_set(tmp_path):
    tables = {"control": {"period_s": 0.25}, "inverter": {"lag_s": 0.2}}
    path = write_scenario(tmp_path, source_pu=1.05, time={"end": "12:00:04"}, **tables)
    settings = "--set=max_var_pu=0.1", "--set=step_kvar=500", "--logs", tmp_path / "logs"

    done = await command(
        "hil-rig", "run", path, "--law=local-dual", "--bench=live", "--json", *settings
    )

    assert tomllib.loads((tmp_path / "logs/h1.toml").read_text())["plan"]["step_kvar"] == 500
    assert 0.2 < json.loads(done.stdout)["vars_kvar"] < 0.85  # of 8 kVA


def eventful(path, law, overrides):
    """The plant's states, as the source goes too high, back, and too low."""
    plant = Plant(load_scenario(path))
    documents = documents_for(plant, law)
    apply_overrides(law, documents, overrides)
    bench = MemoryBench(plant, documents)
    for index in range(300):
        if index % 50 == 0:
            set_source(plant, (1.03, 1.06, 1.09, 1.02, 0.97, 0.93)[index // 50])
        state = bench.step(index)
        yield *state.v_pu, *state.p_kw, *state.q_kvar


MOMENTUM = Override("momentum", "true")
OTHER_VALUES = {
    "slack_pu": "0.01",
    "vars_per_watt": "0.7",
    "low_pu": "1.03",
    "high_pu": "0.97",
    "target_pu": "1.02",
    "max_curtail_pu": "0",
    "armijo": "0.49",
    "periods": "1",
    "iterations": "2",
    "violation_cost": "1e-3",
    "move_cost": "1e4x",
    "rho": "1e4",
    "shrink": "0.1",
    "var_authority_pu": "0.2",
}


@pytest.mark.full
@pytest.mark.parametrize("law", LAWS)
def test_every_name_that_is_listed_has_an_effect(tmp_path, law):
    untried = None
    for feeder in (regulated_lane(tmp_path), None):
        path = write_scenario(tmp_path, feeder, 3, pv={"cloud_s": 30}, plan={"interval_s": 20})
        parameters = parameters_of(documents_for(Plant(load_scenario(path)), law), {})
        untried = {p.name for p in parameters} if untried is None else untried
        planned = list(eventful(path, law, []))
        switched = list(eventful(path, law, [MOMENTUM] * (law == "accelerated-dual")))
        for parameter in (p for p in parameters if p.name in untried):
            flipped = {"true": "false", "false": "true"}.get(parameter.planned(), "0.1x")
            override = Override(parameter.name, OTHER_VALUES.get(parameter.name, flipped))
            needed, before = ([MOMENTUM], switched) if parameter.about.needs else ([], planned)
            after = eventful(path, law, [override, *needed])
            if any(a != b for a, b in zip(after, before, strict=True)):
                untried.remove(parameter.name)
        if not untried:
            break

    assert untried == set()
