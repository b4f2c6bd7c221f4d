"""`make scoreboard`, and the check of it in `make verify`, on two tiny scenarios."""

import json
import re
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import nullcontext

import pytest
from click.testing import CliRunner

from hil_rig.cli.main import main as rig
from hil_rig.study.trials import run_trial
from tests.support.files import write_scenario
from tools import scoreboard, scoreboard_pages

TIME = {"end": "12:00:20", "settle_s": 10}
RESULTS = {}  # the scenarios differ only in their feeders


def at_once(trial):
    key = trial.scenario.feeder.file.read_text(), trial.law, trial.curve, trial.give_up_pct
    if key not in RESULTS:
        RESULTS[key] = run_trial(trial)
    future = Future()
    future.set_result(RESULTS[key])
    return future


def tool(*arguments):
    return CliRunner().invoke(scoreboard.main, arguments, catch_exceptions=False)


def write(name, **tables):
    path = scoreboard.SCENARIOS / f"{name}.toml"
    path.parent.mkdir(parents=True, exist_ok=True)
    return write_scenario(path.parent, houses=2, time=TIME, **tables).replace(path)


def edit(path, pattern, by):
    path.write_text(re.sub(pattern, by, path.read_text(), count=1))


@pytest.fixture
def board(tmp_path, monkeypatch):
    """Freshly written, beside a copy of the README. The runs are real, but in this process."""
    (tmp_path / "README.md").write_text(scoreboard.README.read_text())
    for name, path in (("README", "README.md"), ("PAGE", "page.md"), ("SCENARIOS", "scenarios")):
        monkeypatch.setattr(scoreboard, name, tmp_path / path)
    monkeypatch.setattr(scoreboard, "workers", lambda *_: nullcontext(at_once))
    monkeypatch.setattr(scoreboard, "ThreadPoolExecutor", lambda _: ThreadPoolExecutor(1))
    write("street"), write("field/lane", source_pu=1.0)
    assert tool().exit_code == 0
    return lambda: scoreboard_pages.from_page(scoreboard.PAGE.read_text())


def test_it_has_the_figures_of_run_and_passes_its_own_check(board):
    arguments = ["run", str(scoreboard.SCENARIOS / "street.toml"), "--law=local", "--json"]
    alone = json.loads(CliRunner().invoke(rig, arguments).stdout)

    row = board()["street"].rows["local"]

    assert row == pytest.approx({key: alone[key] for key in row}, abs=0.05)
    over = " | ".join(f"{each['over_pct']:.1f}" for each in board()["street"].rows.values())
    assert f"| Over % | {over} |" in scoreboard.README.read_text()
    assert tool("--check").exit_code == 0


def test_the_check_fails_when_a_result_moves_until_that_scenario_is_run_again(board):
    before = board()
    write("field/lane", source_pu=1.06)

    stale = tool("--check")

    assert (stale.exit_code, board()) == (1, before)
    assert "field/lane, ieee1547: over_pct is 100, and the page has 0." in stale.stderr
    assert tool("field/lane").exit_code == tool("--check").exit_code == 0
    assert board()["street"] == before["street"]


@pytest.mark.parametrize(
    ("file", "pattern", "by"),
    [
        ("README", r"\| Over % \| ", "| Over % | 9"),
        ("PAGE", r"\| `local` .*\n", ""),
        ("PAGE", r"(?s)## `field/lane`.*", ""),
    ],
)
def test_the_check_fails_on_an_edited_table(board, file, pattern, by):
    edit(getattr(scoreboard, file), pattern, by)

    assert tool("--check").exit_code == 1


@pytest.mark.parametrize(("over_pct", "exit_code"), [("0.1", 0), ("0.3", 1)])
def test_the_check_allows_only_for_another_machines_arithmetic(board, over_pct, exit_code):
    edit(scoreboard.PAGE, r"(?s)(field/lane.*`local` \| )0.0", rf"\g<1>{over_pct}")

    assert tool("--check", "field/lane").exit_code == exit_code


def test_the_readmes_table_agrees_with_the_scoreboard():
    page, readme = scoreboard.PAGE.read_text(), scoreboard.README.read_text()
    written = scoreboard_pages.from_page(page)

    assert scoreboard_pages.as_page(written) == page, "Run: make scoreboard"
    assert scoreboard_pages.with_headlines(readme, written) == readme, "Run: make scoreboard"
