"""The rows and figures of `hil-rig reproduce`, and what it makes of any case."""

import csv
import json
import math
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
from click.testing import CliRunner

from hil_rig.cli.main import main
from hil_rig.papers import reproduce as papers
from hil_rig.papers.cases import Case
from hil_rig.papers.results import (
    Measurement,
    NoSolutionError,
    Panel,
    PaperFigure,
    at_least,
    at_most,
    near,
)
from hil_rig.report import paper_figures
from tests.support.browser import measure

ODD = "=<b>$x$</b>"


def measured(value):
    return Measurement("A case", "a quantity", value)


@pytest.mark.parametrize(
    ("printed", "how", "inside", "outside"),
    [
        (200.0, {"percent": 15}, 29.9, 30.1),
        (46, {}, 1, 1.1),
        (18.4, {"count": True}, 0.99, 1.1),
        (1.045, {}, 0.0049, 0.0051),
    ],
)
@pytest.mark.parametrize("side", [-1, 1])
def test_a_match_is_two_sided_and_a_miss_is_never_called_one(printed, how, inside, outside, side):
    hit, miss = (measured(printed + side * by).matches(printed, **how) for by in (inside, outside))

    assert (hit.verdict, hit.ok, hit.printed) == ("matches", True, printed)
    assert (miss.verdict, miss.ok, miss.printed) == ("differs", False, printed)
    assert miss.note


@pytest.mark.parametrize(("printed", "percent"), [(200.0, 16), (200.0, None), (46, 5), (1.045, 1)])
def test_a_looser_match_cannot_be_written(printed, percent):
    with pytest.raises(ValueError, match="at most 15"):
        measured(printed).matches(printed, percent)


def test_a_row_that_differs_is_still_held_from_both_sides():
    rows = [measured(value).differs(11, "A cause.", near(17, 5)) for value in (16, 17, 18)]

    assert [(row.verdict, row.ok) for row in rows] == [("differs", k == 1) for k in range(3)]
    for cause, target in (("A cause.", at_most(20)), ("", near(17, 5))):
        with pytest.raises(ValueError, match="two-sided"):
            measured(17).differs(11, cause, target)


def test_a_claim_that_fails_does_not_agree():
    rows = [measured(value).agrees("fast", at_most(10)) for value in (10, 11, -math.inf)]

    assert [(row.verdict, row.ok, row.printed) for row in rows] == [
        ("agrees", True, None),
        *[("differs", False, None)] * 2,
    ]


def figure(*panels, number=3):
    return PaperFigure(
        number=number, title=ODD, caption="Assumed.", x_label="Step", x=[0, 1], panels=panels
    )


def test_a_figure_refuses_series_that_make_no_table():
    with pytest.raises(ValueError, match="as long as x"):
        figure(Panel("kW", {"a": [1, 2, 3]}))
    with pytest.raises(ValueError, match="two series"):
        figure(Panel("kW", {"a": [1, 2]}), Panel("kW", {"a": [3, 4]}))


def test_a_figure_of_many_long_series_stays_a_small_file():
    noise = np.random.default_rng(0).normal(size=(1000, 30))
    dense = replace(figure(), x=range(1000), panels=[Panel("pu", {"each bus": noise})])

    assert len(paper_figures.as_svg(dense)) < 300_000


def sound(data):
    yield measured(101).matches(100.0, 5)
    yield Measurement("A case", ODD, 17).differs(11, ODD, near(17, 5))
    yield figure(Panel("kW", {ODD: [1, 2], "bus": {"7": [3, math.nan]}}))


def unsolved(data):
    def solve():
        raise NoSolutionError("Problem (4) has no solution.")

    yield Measurement.of("B", "its cost", solve).matches(5.0, 5)
    yield Measurement("B", "infinite", math.inf).ours(at_least(1))
    yield Measurement("B", "after those", 1).ours(at_least(1))
    raise ZeroDivisionError("by zero")


def lengthy(data):
    yield Measurement("C", "steps", sum(data.track(range(4)))).ours(near(6, 1))


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def invoke(cases, *arguments):
        monkeypatch.setitem(papers.CASES, "tang", cases)
        return CliRunner().invoke(main, ["reproduce", "tang", *arguments], catch_exceptions=False)

    return invoke


def test_a_case_that_fails_is_a_row_with_the_reason_and_the_others_still_come(run, no_pictures):
    result = run([Case(unsolved), Case(sound)], "--json")

    document = json.loads(result.stdout, parse_constant=pytest.fail)
    rows = document["rows"]
    assert [row["ok"] for row in rows] == [False, False, True, False, True, True]
    assert [row["measured"] for row in rows[:2]] == [None, None]
    assert "Problem (4) has no solution." in rows[0]["note"]
    assert "ZeroDivisionError: by zero" in rows[3]["note"]
    assert document["counts"] == {"matches": 1, "agrees": 0, "differs": 2, "ours": 3}
    assert result.exit_code == 1


def test_the_terminal_gives_verdicts_and_never_a_bare_ok(run, no_pictures):
    result = run([Case(sound)])

    assert "2 rows: matches 1, agrees 0, differs 1, ours 0." in result.stdout
    assert "ok" not in result.output.split()
    assert result.exit_code == 0


def test_a_long_case_is_named_until_it_is_asked_for(run, no_pictures):
    cases = [Case(sound), Case(lengthy, long=True)]

    short, long = run(cases, "--json"), run(cases, "--json", "--long")

    assert json.loads(short.stdout)["left_out"] == ["tang: lengthy"]
    assert "--long also runs tang: lengthy" in short.stderr
    assert [len(json.loads(result.stdout)["rows"]) for result in (short, long)] == [2, 3]
    assert "50 %  tang: lengthy" in long.stderr


def test_a_figure_is_a_picture_and_a_table_in_which_names_stay_text(run, tmp_path):
    run([Case(sound)], "--figures", "new/figures", "--report", "new/figures/page.html")

    folder = tmp_path / "new/figures"
    assert list(csv.reader((folder / "tang-fig3.csv").read_text().splitlines())) == [
        ["Step", f"'{ODD}", "bus 7"],
        ["0", "1", "3"],
        ["1", "2", ""],
    ]
    words = [
        text.strip() for text in ElementTree.parse(folder / "tang-fig3.svg").getroot().itertext()
    ]
    assert {f"Fig. 3. {ODD}", ODD, "Assumed.", "Step", "kW"} <= set(words)
    assert ODD not in (folder / "page.html").read_text()
    assert (tmp_path / "voltwarden-plots/tang.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_report_stands_alone_and_fits_a_phone(run, tmp_path):
    run([Case(sound), Case(unsolved)], "--report", "page.html")

    drawn, width, text = measure(
        tmp_path / "page.html",
        "[[...d.images].map(i => i.naturalWidth > 0), d.documentElement.scrollWidth, "
        "d.body.innerText]",
        width=400,
    )

    assert (drawn, width <= 400) == ([True], True)
    assert all(words in text for words in (ODD, "matches", "MISSED", "Problem (4)", "Assumed."))


@pytest.mark.parametrize(
    "arguments",
    [
        ("--figures", "file"),
        ("--plots", "file/below"),
        ("--report", "absent/page.html"),
        ("--report", "."),
        ("--report", "same", "--figures", "same"),
        ("--law", "absent.py:Law"),
        ("--law", "dual-ascent"),
    ],
)
def test_bad_arguments_are_refused_before_the_work(run, tmp_path, arguments):
    (tmp_path / "file").write_text("mine")

    result = run([Case(sound)], *arguments)

    assert (result.exit_code, result.stdout) == (2, "")
    assert arguments[1].partition(":")[0] in result.stderr
    assert (tmp_path / "file").read_text() == "mine"
