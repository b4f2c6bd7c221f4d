"""`hil-rig reproduce --law`."""

import csv
import json

import numpy as np
import pytest
from click.testing import CliRunner

from hil_rig.cli.main import main
from hil_rig.papers import li_qu
from hil_rig.papers import reproduce as papers
from hil_rig.papers.own_law import OwnLaw, OwnSites
from tests.support.files import shared

LAWS = """
from edge_controller.api import Request, SetPoint

class Fixed:
    fallback = None
    def __init__(self, parameters, start):
        self.share = parameters.options.get("share", 0.04)
    def step(self, inputs):
        return SetPoint(var_share=self.share, cap_pu=0.6)

class Broken(Fixed):
    def step(self, inputs):
        print("a line that is no JSON")
        return SetPoint(var_share=float("nan"))

class Helper(Fixed):
    uses_peers = True
    def step(self, inputs):
        asked = sum(request.absorb for request in inputs.requests.values())
        return SetPoint(var_share=-asked, request=Request(absorb=0.5 * (inputs.v_high_pu > 1.05)))
"""


@pytest.fixture(autouse=True)
def _laws(tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text(LAWS)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(papers.CASES, "li-qu", [case for case in li_qu.CASES if case.own_law])


def sites(name, **more):
    law = OwnLaw.load(f"mine.py:{name}", ["share=-0.5"])
    return OwnSites(law, np.full(3, 100.0), np.full((3, 3), 1e-4 + 1e-4j), **more)


def test_a_set_point_is_a_share_of_what_the_cap_leaves_of_the_circle():
    assert sites("Fixed").step(np.ones(3), 90.0) == pytest.approx([60 - 40j] * 3)
    assert sites("Fixed", limit_kvar=10).step(np.ones(3), 30.0) == pytest.approx([30 - 5j] * 3)


def test_peers_hear_their_own_group_a_cycle_later():
    group, v_pu = sites("Helper", groups="aab"), np.array([1.06, 1.0, 1.0])

    assert group.step(v_pu, 0.0).imag == pytest.approx([0, 0, 0])
    assert group.step(v_pu, 0.0).imag == pytest.approx([0, -50, 0])


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (["--law=mine.py:Fixed", "--set=shar=1"], "It reads share (default 0.04)."),
        (["--law=mine.py:Fixed", "--set=share=0,5"], "like 0.04"),
        (["--set=share=1"], "Give --law"),
    ],
)
def test_an_option_that_the_law_cannot_take_is_refused(arguments, said):
    result = CliRunner().invoke(main, ["reproduce", *arguments])

    assert result.exit_code == 2
    assert said in result.stderr


def reproduce(name, *more):
    arguments = ["reproduce", "li-qu", "--data", str(shared("feeders").parent), "--json"]
    result = CliRunner().invoke(main, [*arguments, "--law", name, *more], catch_exceptions=False)
    return result, json.loads(result.stdout)["rows"]


def test_it_gets_rows_and_a_line_beside_the_papers_method(tmp_path, no_pictures):
    result, rows = reproduce("mine.py:Fixed", "--figures", ".")

    assert (result.exit_code, {row["verdict"] for row in rows}) == (0, {"ours"})
    used = [row for row in rows if row["quantity"] == "mine.py:Fixed: Mvar"]
    assert [row["measured"] for row in used] == [5 * 0.04 * 2.5] * 3
    assert used[0]["expected"] == pytest.approx(0.422, rel=0.01)
    header = next(csv.reader((tmp_path / "li-qu-own-law.csv").read_text().splitlines()))
    assert [sum(law in name for name in header) for law in ("Fixed", "local-dual")] == [6, 6]


def test_a_law_that_fails_still_gives_results_with_the_alarm(no_pictures):
    result, rows = reproduce("mine.py:Broken")

    assert result.exit_code == 1
    assert "mine.py:Broken failed (ValueError" in result.stderr
    assert "[law-failed]" in result.stderr
    assert len(rows) == 9
    assert all(not row["ok"] and "law-failed" in row["note"] for row in rows)
