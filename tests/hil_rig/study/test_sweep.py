"""`hil-rig compare --set`."""

import json
from concurrent.futures import Future
from contextlib import nullcontext

import pytest
from click.testing import CliRunner

from hil_rig.cli.main import main
from hil_rig.study import workers
from hil_rig.study.trials import run_trial
from tests.hil_rig.study.test_many_runs import cluster
from tests.support.browser import browser
from tests.support.files import write_scenario
from tests.support.processes import command

SWEEP = "--law=dual-ascent", "--set=curtail_cost=1,400,40"


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.chdir(tmp_path)
    return write_scenario(tmp_path, houses=2, source_pu=1.05, time={"end": "12:00:40"})


@pytest.fixture
def made(monkeypatch):
    """The trials that were run, here in this process. The value 13 interrupts."""
    trials = []

    def submit(trial):
        if any(override.text == "13" for override in trial.overrides):
            raise KeyboardInterrupt
        trials.append(trial)
        (future := Future()).set_result(run_trial(trial))
        return future

    monkeypatch.setattr(workers, "_on_every_core", lambda jobs: nullcontext(submit))
    return trials


def rig(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def test_each_row_is_the_run_with_that_value(path, made):
    found = json.loads(rig("compare", path, *SWEEP, "--set=limit_step=0.3", "--json").stdout)

    assert found["sweep"] == {"name": "curtail_cost", "unit": "", "values": [1, 400, 40]}
    assert [row["law"] for row in found["rows"]] == ["none", "ieee1547", *["dual-ascent"] * 4]
    for row in found["rows"][2:]:
        settings = [f"--set={name}={value}" for name, value in row["set"].items()]
        alone = json.loads(rig("run", path, "--law=dual-ascent", *settings, "--json").stdout)
        assert (row["waste_kw"], row["out_pct"]) == (alone["waste_kw"], alone["out_pct"])
    assert len({row["waste_kw"] for row in found["rows"][3:]}) == 3
    (best,) = (row for row in found["rows"] if row["best"])
    assert best["miss_pct"] == min(row["miss_pct"] for row in found["rows"][2:])


def test_a_kept_run_is_used_only_for_its_own_value(path, made):
    fresh = rig("compare", path, *SWEEP, "--json").stdout
    interrupted = rig("compare", path, "--law=dual-ascent", "--set=curtail_cost=400,13", "--json")
    made.clear()

    resumed = rig("compare", path, *SWEEP, "--json")

    assert "Finished runs are kept" in interrupted.stderr
    assert [trial.overrides[0].text for trial in made] == ["1", "40"]
    assert resumed.stdout == fresh


def test_it_says_which_laws_lack_the_parameter_and_when_it_made_no_difference(path, made):
    said = rig("compare", path, "--law=local", "--law=dual-ascent", "--set=low_step_kw=1,2").stdout

    assert "local has no low_step_kw" in said
    assert "Every value gives the same run" in said


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--set=curtail_cost=1,-1"], "curtail_cost=-1: it must be greater"),
        (["--set=curtail_cost=1,,2"], "has no value"),
        (["--set=momentum=true,false"], "limit_step"),
        (["--set=curtail_cost=1,2", "--set=limit_step=0.1,0.2"], "one parameter"),
        (["--set=curtail_cost=" + ",".join(map(str, range(101)))], "over 100 values"),
        (["--set=curtail_cost=1,2", "--law=optimum"], "no part of a sweep"),
    ],
)
def test_a_mistake_costs_no_run(path, made, arguments, cause):
    result = rig("compare", path, "--law=dual-ascent", *arguments)

    assert (result.exit_code, made) == (2, [])
    assert cause in result.stderr


@pytest.mark.slow
async def test_the_page_plots_each_value_and_keeps_a_users_text(path, made, tmp_path):
    (tmp_path / "mine.py").write_text(
        "from edge_controller.api import SetPoint\n"
        "class Mine:\n"
        "    def __init__(self, p, start): self.share = -len(p.options.get('word', 'a')) / 10\n"
        "    def step(self, inputs): return SetPoint(var_share=self.share)\n"
    )
    rig("compare", path, *SWEEP, "--report=numbers.html")
    rig("compare", path, "--law=mine.py:Mine", "--set=word=ab,<b>x</b>", "--report=words.html")

    async with browser(tmp_path) as tab:
        await tab.open((tmp_path / "numbers.html").as_uri())
        await tab.shows("h1", ["A sweep of curtail_cost"])
        dots = "[...document.querySelectorAll('figure')[2].querySelectorAll('.dot')]"
        places = await tab.value(f"{dots}.map((dot) => [dot.getBBox().x, dot.getBBox().y])")
        await tab.resize(380)
        assert "the page is too wide" not in await tab.layout_faults()
        await tab.open((tmp_path / "words.html").as_uri())
        await tab.shows("#runs td.words", ["", "", "as planned", "word=ab", "word=<b>x</b>"])

    across, down = zip(*places, strict=True)
    assert (across[1] - across[0]) / (across[2] - across[0]) == pytest.approx(0.616, abs=0.005)
    assert down[0] < down[1] < down[2]  # the dearer the cut, the less of it


@pytest.mark.full
async def test_a_cluster_gives_the_same_sweep(path, made):
    here = rig("compare", path, *SWEEP, "--seeds=2", "--json")

    async with cluster() as address:
        arguments = *SWEEP, "--seeds=2", "--json", "--scheduler", address
        there = await command("hil-rig", "compare", path, *arguments)

    assert json.loads(there.stdout) == json.loads(here.stdout)
    assert len(json.loads(here.stdout)["variations"]["seed 1"]) == 6
