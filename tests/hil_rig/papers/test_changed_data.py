"""Wang's, Cheng's and Tang's cases on changed data, and with a user's law."""

import csv
import shutil

import pytest

from hil_rig.papers import cheng, tang, wang
from hil_rig.papers.feeders import Data
from hil_rig.papers.own_law import OwnLaw
from hil_rig.papers.results import NoSolutionError, PaperFigure, Row
from hil_rig.papers.wang import feeder, hours
from tests.support.files import shared


@pytest.fixture
def weak_feeder(tmp_path):
    """The 33-bus feeder with twice its resistances."""
    folder = tmp_path / "feeders/baranwu33"
    shutil.copytree(shared("feeders/baranwu33"), folder, copy_function=shutil.copyfile)
    rows = list(csv.DictReader((folder / "branches.csv").read_text().splitlines()))
    with (folder / "branches.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(row | {"r_ohm": 2 * float(row["r_ohm"])} for row in rows)
    return Data(tmp_path)


def test_an_optimum_that_does_not_exist_says_why(weak_feeder):
    with pytest.raises(NoSolutionError, match="No dispatch holds the limits at 100 % load"):
        feeder.Feeder(weak_feeder, 33).best_loss_kw(1.0, 0.0)


@pytest.mark.slow
def test_a_dispatch_with_no_solution_is_a_missed_row_and_the_rest_still_come(
    weak_feeder, monkeypatch
):
    monkeypatch.setattr(feeder, "_MOST_ITERATIONS", 600)  # to give up sooner

    results = list(hours.hour_on_33_buses(weak_feeder))

    rows = [result for result in results if isinstance(result, Row)]
    (hopeless,) = (row for row in rows if "clear sky" in row.quantity)
    assert (hopeless.ok, hopeless.measured) == (False, None)
    assert "No dispatch holds the limits at 40 % load and 522 kW" in hopeless.note
    assert len(rows) == 4
    assert [r.number for r in results if isinstance(r, PaperFigure)] == [15, 16, 17, 18]


@pytest.mark.full
@pytest.mark.timeout(900)
@pytest.mark.parametrize("paper", [cheng, tang, wang])
def test_a_users_law_stands_beside_the_papers_method(paper):
    shares = []
    data = Data(shared("feeders").parent, OwnLaw.load("local", {}), shares.append)

    for case in (case for case in paper.CASES if case.own_law):
        shares.clear()
        results = list(case.run(data))

        rows = [result for result in results if isinstance(result, Row)]
        assert all(row.ok and row.expected is not None for row in rows)
        assert any(row.measured != row.expected for row in rows)
        assert any(isinstance(result, PaperFigure) for result in results)
        assert shares == sorted(shares)
