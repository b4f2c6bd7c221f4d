"""What `run`, `compare` and `hosting` say that a study rests on."""

import json

import pytest
from click.testing import CliRunner

from hil_rig.cli.main import main
from hil_rig.report.profile_charts import profile_charts
from sim_plant.plant import Plant
from sim_plant.scenario import load_scenario
from tests.support.browser import measure
from tests.support.files import write_scenario


@pytest.fixture
def path(tmp_path):
    levels = {"h1": 1, "h2": 3, "<i>x": 5}
    rows = (f"{meter},{hour}:00,{kw}" for meter, kw in levels.items() for hour in range(24))
    (tmp_path / "meters.csv").write_text("\n".join(["meter,time,kW", *rows]))
    time = {"end": "12:00:20"}
    return write_scenario(tmp_path, houses=3, load={"meters": "meters.csv"}, time=time)


def rig(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def test_run_gives_the_bases_the_files_and_what_is_unmatched(path):
    found = json.loads(rig("run", path, "--law", "none", "--json").stdout)
    text = rig("run", path, "--law", "none")

    assert found["site_base_v"] == {"h1": 240, "h2": 240, "h3": 240}
    assert "240 V" in found["premises"][0]
    assert found["doubts"] == []
    assert found["unmatched"] == {"meters": ["<i>x"], "loads": ["h3"]}
    assert "2 of the 3 loads follow a meter" in found["understood"][-1]
    assert found["understood"][-1] in text.stderr
    assert found["coarse_data"][0] in text.stdout


@pytest.mark.slow
def test_hosting_warns_of_coarse_data_too(path):
    [coarse] = json.loads(rig("run", path, "--law", "none", "--json").stdout)["coarse_data"]

    assert f"Warning: {coarse}" in rig("hosting", path, "--law=none", "--jobs=1").stderr


def test_the_metered_loads_are_a_band_in_kw_with_the_run_marked(path):
    sun, metered, other = profile_charts(Plant(load_scenario(path)))

    def points(chart, style):
        paths = [path[1:] for each, path, _ in chart.shapes if each == style]
        return [tuple(map(float, point.split(","))) for path in paths for point in path.split()]

    assert {y for _, y in points(metered, "band")} == {metered.up(1), metered.up(3)}
    assert {y for _, y in points(metered, "line")} == {metered.up(2)}
    assert {y for _, y in points(other, "line")} == {other.up(0.1)}
    assert {x for x, _ in points(sun, "edge")} == {sun.across(43200), sun.across(43220)}


@pytest.mark.slow
def test_the_page_shows_the_premises_in_a_browser(path):
    report = path.with_name("report.html")
    found = json.loads(rig("compare", path, "--law=local", "--json", "--report", report).stdout)

    seen = measure(
        report,
        "{lines: [...d.querySelectorAll('#premises li')].map(e => e.textContent), "
        "caveats: [...d.querySelectorAll('.verdict .caveat')].map(e => e.textContent), "
        "charts: [...d.querySelectorAll('#profiles b')].map(e => e.textContent), "
        "left: d.querySelector('#unmatched-meters p').textContent, "
        "costs: d.querySelector('#costs').textContent}",
    )

    assert seen["lines"] == found["premises"] + found["understood"]
    assert seen["caveats"] == found["verdict"]["caveats"] == found["coarse_data"] != []
    assert seen["charts"] == ["Sun", "Metered loads", "Other loads"]
    assert seen["left"] == "<i>x"
    assert "In a fall-back (%)" in seen["costs"]
