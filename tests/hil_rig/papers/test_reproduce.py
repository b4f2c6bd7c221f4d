"""`hil-rig reproduce` and `hil-rig data`."""

import csv
import json
import re
import shutil
import threading
import tomllib
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from click.testing import CliRunner

from edge_controller.laws.papers.li_qu import LocalDual
from edge_controller.laws.roles import Order
from hil_rig.cli.main import main
from hil_rig.papers import reproduce as papers
from hil_rig.papers.cases import Case
from hil_rig.papers.results import VERDICTS
from hil_rig.report import paper_figures
from sim_plant.scenario import load_scenario
from tests.support.files import ROOT, shared
from tests.support.processes import free_port

PAPERS = ("li-qu", "li-xu", "tang", "cheng", "wang")
RELEASED_KEYS = (
    "paper",
    "case",
    "quantity",
    "published",
    "expected",
    "tolerance",
    "measured",
    "ok",
    "note",
)


def rig(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def reproduce(paper, data, plots, *more):
    result = rig("reproduce", paper, "--data", data, "--plots", plots, "--json", *more)
    return result, json.loads(result.stdout, parse_constant=pytest.fail)["rows"]


def documented():
    """By paper: the counts of the four verdicts, and of the figures."""
    text = (ROOT / "docs/research/reproduce.md").read_text()
    lines = re.findall(
        r"^\| (?:\[.*\]\(papers/(.*)\.md\)|All) ((?:\| \d+ ){5})", text, re.MULTILINE
    )
    return {paper or "all": list(map(int, re.findall(r"\d+", cells))) for paper, cells in lines}


def check_verdict(row):
    if row["verdict"] == "matches":
        assert row["measured"] == pytest.approx(row["printed"], rel=0.15)
    elif row["verdict"] == "differs":
        assert row["note"]
        assert row["tolerance"].startswith("within")
    else:
        assert row["printed"] is None


@pytest.mark.parametrize(
    "paper", ["li-qu", *(pytest.param(p, marks=pytest.mark.slow) for p in PAPERS[1:])]
)
@pytest.mark.timeout(600)
def test_every_row_is_as_the_docs_record_it(tmp_path, monkeypatch, paper):
    monkeypatch.setattr(paper_figures, "as_svg", lambda figure: figure.caption)  # to save time

    result, rows = reproduce(paper, shared("feeders").parent, tmp_path, "--figures", tmp_path)

    assert [row for row in rows if not row["ok"]] == []
    assert (result.exit_code, json.loads(result.stdout)["missing"]) == (0, [])
    for row in rows:
        assert row.keys() == {*RELEASED_KEYS, "printed", "verdict"}
        check_verdict(row)
    assert len({(row["case"], row["quantity"]) for row in rows}) == len(rows)
    counts = [sum(row["verdict"] == verdict for row in rows) for verdict in VERDICTS]
    figures = list(tmp_path.glob(f"{paper}-fig*.svg"))
    assert [*counts, len(figures)] == documented()[paper]
    assert all(path.read_text() and path.with_suffix(".csv").exists() for path in figures)
    assert (tmp_path / f"{paper}.png").read_bytes().startswith(b"\x89PNG")


def test_the_docs_and_the_readme_add_the_papers_up():
    counts = documented()
    totals = [sum(column) for column in zip(*(counts[paper] for paper in PAPERS), strict=True)]

    assert counts["all"] == totals
    assert totals[0] >= 15
    readme = " ".join((ROOT / "README.md").read_text().split())
    assert (
        "{} match a printed number, {} agree with a claim, {} differ and {} are".format(*totals)
        in readme
    )
    assert f"redraw {totals[4]} of their figures" in readme


@pytest.mark.full
@pytest.mark.timeout(3600)
@pytest.mark.parametrize("paper", PAPERS)
def test_the_long_cases_are_as_recorded_and_a_users_law_runs_beside_each_paper(tmp_path, paper):
    data, more = shared("feeders").parent, ("--long", "--law=local", "--figures", tmp_path)

    result, rows = reproduce(paper, data, tmp_path, *more)

    assert (result.exit_code, [row for row in rows if not row["ok"]]) == (0, [])
    assert any(row["quantity"].startswith("local: ") for row in rows)


def with_more_resistance(folder, factor):
    shutil.copytree(shared("feeders"), folder / "feeders", copy_function=shutil.copyfile)
    for path in folder.glob("feeders/*/branches.csv"):
        header, *lines = csv.reader(path.read_text().splitlines())
        k = header.index("r_ohm")
        lines = [[*line[:k], str(factor * float(line[k])), *line[k + 1 :]] for line in lines]
        path.write_text("\n".join(map(",".join, [header, *lines])))

    def scaled(matrix):
        return re.sub(r"\d*\.\d+", lambda number: f"{factor * float(number[0]):.9f}", matrix[0])

    for path in folder.glob("feeders/*/*.[dD][sS][sS]"):
        text = path.read_text(encoding="latin-1")
        text = re.sub(r"(?i)rmatrix\s*=\s*[\[(][^\])]*", scaled, text)
        path.write_text(text, encoding="latin-1")
    return folder


@pytest.mark.full
@pytest.mark.timeout(600)
@pytest.mark.parametrize("paper", PAPERS)
def test_a_fifth_more_resistance_moves_rows_and_breaks_nothing(tmp_path, paper):
    data = with_more_resistance(tmp_path, 1.2)

    result, rows = reproduce(paper, data, tmp_path, "--report", tmp_path / "page.html")

    assert result.exit_code == (not all(row["ok"] for row in rows))
    assert len(rows) >= 0.8 * sum(documented()[paper][:4])
    assert [row["note"] for row in rows if "It failed with" in row["note"]] == []
    assert all(row["note"] for row in rows if row["measured"] is None)


def test_a_feeder_that_collapses_loses_only_its_own_case(tmp_path, no_pictures):
    result, rows = reproduce("li-qu", with_more_resistance(tmp_path, 4), tmp_path)

    ended = [row for row in rows if row["quantity"] == "the case runs to its end"]
    assert result.exit_code == 1
    assert ended
    assert all(not row["ok"] and "did not converge" in row["note"] for row in ended)
    assert any(row["case"].startswith("B") and row["measured"] for row in rows)


def test_it_runs_the_daemons_own_law_and_fails_when_that_is_wrong(
    tmp_path, monkeypatch, no_pictures
):
    monkeypatch.setattr(LocalDual, "order", lambda *_: Order(0.0))

    result = rig("reproduce", "li-qu", "--data", shared("feeders").parent, "--plots", tmp_path)

    assert result.exit_code == 1
    missed = [line for line in result.stdout.splitlines() if "MISSED" in line]
    assert missed
    assert all("local-dual" in line for line in missed)


@pytest.mark.slow
def test_without_the_data_it_runs_what_it_can_and_says_how_to_get_the_rest(tmp_path):
    result, rows = reproduce("wang", tmp_path / "none", tmp_path)

    assert len(rows) == 8
    assert all(row["ok"] for row in rows)
    assert "baranwu33" in result.stderr
    assert "hil-rig data --to" in result.stderr


def test_a_damaged_data_file_is_bad_input(tmp_path):
    shutil.copytree(
        shared("feeders/sce56"), tmp_path / "feeders/sce56", copy_function=shutil.copyfile
    )
    (tmp_path / "feeders/sce56/branches.csv").write_text("from_bus,to_bus\n1,2\n")

    result = rig("reproduce", "li-qu", "--data", tmp_path)

    assert result.exit_code == 2
    assert "branches.csv" in result.stderr


def rows_of(name):
    return list(csv.reader(shared(name).read_text().splitlines()))[1:]


def matlab(name, rows):
    return (
        f"{name} = [  %% a comment\n"
        + "".join("\t" + "\t".join(row) + ";\n" for row in rows)
        + "];\n"
    )


def published(name, conversion):
    """The file as its source has it, rebuilt from the converted copy."""
    folder = name.rpartition("/")[0]
    if conversion.startswith("matpower"):
        buses = [
            [b, "1", p, q, *"00110", kv, *"111"] for b, p, q, kv in rows_of(f"{folder}/buses.csv")
        ]
        branches = [
            [*r[:4], *"000000", r[4], "-360", "360"] for r in rows_of(f"{folder}/branches.csv")
        ]
        return (matlab("mpc.bus", buses) + matlab("mpc.branch", branches)).encode()
    if conversion.startswith("sce"):
        buses = [
            [b, f"-{pv}" if float(pv) else mva, "0%-0.6"]
            for b, mva, _, pv, _ in rows_of(f"{folder}/buses.csv")
        ]
        text = matlab("G.bus", buses) + matlab(
            "G.branch", [r[:4] for r in rows_of(f"{folder}/branches.csv")]
        )
        return ("G.capacitor=[19 21 30 53];\n" + text.replace(";\n\t", "\n\t")).encode()
    if conversion == "sunshine":
        day = [round(293 * float(value)) for _, value in rows_of(name)]
        return "\r\n".join(map(str, [0] * 21600 + day + [0] * 12600)).encode()
    return shared(name).read_bytes()


@pytest.fixture
def mirror():
    catalogue = tomllib.loads((ROOT / "hil_rig/data/sources.toml").read_text())
    files = {
        f"/{catalogue['repositories'][repository]}/{source}": published(name, conversion)
        for name, (repository, source, conversion, _) in catalogue["files"].items()
    }

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            server.requests += 1
            self.send_response(200 if self.path in files else 404)
            self.end_headers()
            self.wfile.write(files.get(self.path, b""))

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.files, server.requests = files, 0
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever).start()
        yield server
        server.shutdown()


@pytest.mark.slow
def test_the_data_is_fetched_converted_and_ready_to_use(tmp_path, mirror):
    folder = tmp_path / "data"

    assert rig("data", "--to", folder, "--mirror", mirror.url).exit_code == 0

    assert reproduce("li-qu", folder, tmp_path)[0].exit_code == 0
    for name in ("street", "ieee123"):
        paths = folder / f"scenarios/{name}.toml", shared(f"scenarios/{name}.toml")
        ours, theirs = (
            rig("run", p, "--law=none", "--seconds=300", "--json").stdout for p in paths
        )
        unsaid = {"premises": None}  # our copy of the street names its frequency
        assert json.loads(ours) | unsaid == json.loads(theirs) | unsaid
        assert load_scenario(paths[0]).time == load_scenario(paths[1]).time
    requests = mirror.requests
    assert rig("data", "--to", folder, "--mirror", mirror.url).exit_code == 0
    assert mirror.requests == requests


@pytest.mark.parametrize("source", ["ieee37.dss", "case69.m", "pcloud.csv"])
@pytest.mark.parametrize("fault", ["changed", "nonsense", "gone"])
@pytest.mark.slow
def test_a_wrong_download_is_never_saved(tmp_path, mirror, source, fault):
    path = next(path for path in mirror.files if path.endswith(source))
    right = mirror.files.pop(path)
    if fault != "gone":
        mirror.files[path] = right.replace(b"4", b"5") if fault == "changed" else b"<html>"

    result = rig("data", "--to", tmp_path, "--mirror", mirror.url)

    assert result.exit_code == 1
    assert source in result.stderr
    mirror.files[path] = right
    assert rig("data", "--to", tmp_path, "--mirror", mirror.url).exit_code == 0


def test_a_file_that_the_user_changed_is_kept(tmp_path, mirror):
    mine = tmp_path / "feeders/ieee37/ieee37.dss"
    mine.parent.mkdir(parents=True)
    mine.write_text("! mine")

    result = rig("data", "--to", tmp_path, "--mirror", mirror.url)

    assert (result.exit_code, mine.read_text()) == (1, "! mine")


def test_no_connection_is_explained(tmp_path):
    result = rig("data", "--to", tmp_path, "--mirror", f"http://127.0.0.1:{free_port()}")

    assert result.exit_code == 1
    assert "Check the connection" in result.stderr


def test_ctrl_c_keeps_the_finished_rows_and_is_no_pass(tmp_path, monkeypatch, no_pictures):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setitem(papers.CASES, "li-xu", [Case(interrupted)])

    result = rig("reproduce", "--data", shared("feeders").parent, "--plots", tmp_path, "--json")

    document = json.loads(result.stdout)
    assert {(row["paper"], row["ok"]) for row in document["rows"]} == {("li-qu", True)}
    assert (result.exit_code, document["cut_short"]) == (1, True)
    assert (tmp_path / "li-qu.png").exists()
