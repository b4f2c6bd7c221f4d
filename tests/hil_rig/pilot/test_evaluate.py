"""`hil-rig evaluate`, against the truth of the plant that made the histories."""

import re
import shutil

import numpy as np
import pytest
from click.testing import CliRunner

from edge_controller.control.modes import Mode
from edge_controller.telemetry.history.store import Entry, Store
from hil_rig.cli.main import main
from tests.support.browser import dom_of, measure
from tests.support.histories import FIRST_DAY_S, record_days
from tests.support.minutes import evaluate, reasons, record


def steady(path, voltages_pu, name="a", first_s=FIRST_DAY_S, limits_pu=(0.95, 1.05)):
    """Ten minutes at each voltage."""
    store, situation = Store(path, 100), (name, 60.0, *limits_pu, 0, "control", "local", "", "")
    reading = ("roof", "running", 8000, 8000), (None, 4000, 0, 8000, 0)
    store.append(
        [
            Entry(round(1000 * first_s) + 60_000 * k, situation, (bp, bp, 0, 10000), [reading])
            for k, bp in enumerate(round(10000 * v) for v in np.repeat(voltages_pu, 10))
        ]
    )
    store.close()
    return path


@pytest.mark.slow
@pytest.mark.parametrize(
    ("law", "method"), [("local", "other inverters"), ("neighbour", "its own clear days")]
)
def test_it_finds_what_control_gained_and_cost(tmp_path, law, method):
    modes = [Mode.CONTROL, Mode.SHADOW_DAY] * 2
    paths, truth = record_days(tmp_path, law, modes, source_pu=1.04, pv={"per_load": 5.0})

    found = evaluate(*paths)

    far, days = found["sites"][-1], [day for day in found["days"] if day["site"] == "h3"]
    assert [day["kind"] for day in days] == ["control", "shadow"] * 2
    true_min = [truth["over_min"][day][-1] for day in range(4)]
    assert [day["over_min"] for day in days] == pytest.approx(true_min, rel=0.05, abs=3)
    assert far["comparison"]["shadow"]["over_min"] > 10 * far["comparison"]["control"]["over_min"]
    assert far["mode_hours"] == {"control": 24, "shadow-day": 24}
    assert [far["compliance"][kind]["complies"] for kind in ("control", "shadow")] == [True, False]
    loss, true_kwh = far["curtailment"], truth["lost_kwh"][-1]
    assert true_kwh > 1
    assert loss["estimated_kwh"] == pytest.approx(true_kwh, rel=0.25)
    assert true_kwh <= loss["at_most_kwh"]
    assert loss["hours_by_method"][method] > 1


@pytest.mark.parametrize(
    ("standard", "voltages_pu", "verdict"),
    [
        ("ansi-c84.1", [1.05, 0.95], "in range A"),
        ("ansi-c84.1", [1.0, 1.055], "in range B"),
        ("ansi-c84.1", [1.0, 0.91], "beyond range B"),
        ("en-50160", [1.1] * 96 + [0.88] * 4, "complies"),
        ("en-50160", [1.0] * 94 + [0.88] * 6, "does not comply"),
        ("en-50160", [1.0] * 99 + [1.101], "does not comply"),
        ("en-50160", [1.0] * 1958 + [0.88] * 58, "does not comply"),  # in its second week
    ],
)
def test_each_standards_rule(tmp_path, standard, voltages_pu, verdict):
    [site] = evaluate(steady(tmp_path / "a.db", voltages_pu), "--standard", standard)["sites"]

    assert site["compliance"]["all"]["verdict"] == verdict
    assert site["compliance"]["shadow"]["complies"] is None


def test_copies_count_once_and_an_unset_clock_not_at_all(tmp_path):
    path = steady(tmp_path / "a.db", [1.2] * 3, first_s=0, limits_pu=(0.9, 1.1))
    early = shutil.copy(steady(path, [1.0] * 6, limits_pu=(0.9, 1.1)), tmp_path / "early.db")
    steady(path, [1.0] * 6, first_s=FIRST_DAY_S + 7200, limits_pu=(0.9, 1.1))

    found = evaluate(early, path, path)

    [site] = found["sites"]
    assert (site["recorded_hours"], site["undated_hours"], site["recorded_pct"]) == (2, 0.5, 66.7)
    assert (found["standard"], site["curtailment"]["produced_kwh"]) == ("en-50160", 8)
    assert site["compliance"]["all"]["complies"]


def test_the_report_fits_a_phone_and_a_name_stays_text(tmp_path):
    path, report = steady(tmp_path / "a.db", [1.04] * 6, name="<b>x"), tmp_path / "pilot.html"

    done = CliRunner().invoke(main, ["evaluate", str(path), "--report", str(report)])

    assert done.stdout.startswith("Under control, 1 of 1 sites kept to ANSI C84.1 range A.")
    assert "&lt;b&gt;x" in dom_of(report.as_uri(), tmp_path)
    assert measure(report, "d.documentElement.scrollWidth", width=360) <= 360


@pytest.mark.parametrize("content", [None, b"", b"time,site\n" * 200])
def test_what_is_no_history_is_refused(tmp_path, content):
    if content is not None:
        (tmp_path / "a.db").write_bytes(content)

    done = CliRunner().invoke(main, ["evaluate", str(tmp_path / "a.db"), "--json"])

    assert (done.exit_code, "a.db" in done.stderr) == (2, True)


@pytest.mark.parametrize(("period_s", "count"), [(1.0, 480), (0.1, 37), (7.0, 9), (60.0, 1)])
def test_a_history_with_no_gap_is_wholly_recorded_wherever_its_ends_fall(tmp_path, period_s, count):
    path = record(tmp_path / "a.db", FIRST_DAY_S + 30, count, period_s=period_s)

    assert evaluate(path)["sites"][0]["recorded_pct"] == 100


def test_a_gap_within_one_minute_shows(tmp_path):
    path = record(record(tmp_path / "a.db", FIRST_DAY_S + 5, 10), FIRST_DAY_S + 35, 10)

    assert evaluate(path)["sites"][0]["recorded_pct"] == 50


def test_since_and_until_are_the_gateways_own_days(tmp_path):
    midnight_s = FIRST_DAY_S - 3600
    path = record(tmp_path / "a.db", midnight_s, 72, period_s=3600)
    before = record(tmp_path / "b.db", midnight_s, 3, "b")

    found = evaluate(path, before, "--since=2026-06-02", "--until=2026-06-02")

    assert [(day["date"], day["measured_h"]) for day in found["days"]] == [("2026-06-02", 24)]
    assert reasons(found) == {"b": ("empty", False)}


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--wait=5"], "--wait is for fetching"),
        (["--since=2026-06-02", "--until=2026-06-01"], "is after --until"),
        (["--since=2026-07-01"], "no cycle in this period: a (no data)"),
        (["one.toml", "two.toml"], "second operator's file"),
    ],
)
def test_an_option_that_could_do_nothing_is_refused(tmp_path, options, words):
    path = record(tmp_path / "a.db", FIRST_DAY_S, 5)

    done = CliRunner().invoke(main, ["evaluate", str(path), "--json", *options])

    assert (done.exit_code, words in done.stderr) == (2, True)


def test_a_brief_pilot_of_many_sites_shows_first_the_one_that_control_made_worse(tmp_path):
    paths, report = [tmp_path / f"h{k}.db" for k in range(25)], tmp_path / "pilot.html"
    for k, path in enumerate(paths):
        shadow_pu, control_pu = (1.04, 1.07) if k == 17 else (1.06, 1.04)
        record(path, FIRST_DAY_S, 40, path.stem, mode="shadow", v_pu=shadow_pu)
        record(path, FIRST_DAY_S + 40, 40, path.stem, v_pu=control_pu)

    done = CliRunner().invoke(main, ["evaluate", *map(str, paths), "--report", str(report)])

    lines, page = done.stdout.splitlines(), report.read_text()
    assert lines[0].endswith("4.0 % of the time in control, and 96.0 % of the time in shadow.")
    assert lines[1].endswith("more of the time in control than in shadow: h17.")
    assert next(line for line in lines if re.match(r"h\d", line)).split()[:2] == ["h17", "100.0"]
    assert (len(lines) < 70, page.count("<th>h24</th>")) == (True, 4)
    control, shadow = page.split("h17, the worst under control")[1].split("<figure>")[1:3]
    assert ('class="beyond"' in control, 'class="beyond"' in shadow) == (True, False)
    assert "The limit of 1.05 pu" in control


def test_one_cycle_beyond_the_limit_in_a_week_is_still_drawn(tmp_path):
    path = record(tmp_path / "a.db", FIRST_DAY_S, 7 * 144, period_s=600)
    record(path, FIRST_DAY_S + 3 * 86400 + 1, 1, v_pu=0.92)
    report = tmp_path / "pilot.html"

    found = evaluate(path, "--report", report)

    assert min(slot["lowest_pu"] for slot in found["traces"][0]["control"]) == 0.918
    assert report.read_text().count('class="brief"') == 1
    assert "beyond limits under 0.1 % of the time" in report.read_text()
