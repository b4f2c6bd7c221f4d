"""A gateway's answers and the desk's file lose nothing, double nothing and trust nothing."""

import csv
import json
import shutil
import sqlite3
import time
from contextlib import closing

import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import ValidationError

from edge_controller.fleet import minute_file
from edge_controller.telemetry.history.minutes import LARGEST, LIMIT_BYTES, Answer
from hil_rig.cli.main import main
from tests.support.files import shared
from tests.support.histories import FIRST_DAY_S
from tests.support.minutes import QuietDesk, evaluate, figures, reasons, record

NOON_S, YEAR_S = FIRST_DAY_S + 43_217, 366 * 86_400


@pytest.fixture
def desk(tmp_path):
    return QuietDesk(tmp_path)


def recorded_s(document):
    return round(60 * document["voltage"]["control"]["measured_min"])


STRETCHES = st.tuples(
    st.sampled_from([0, 0, 45, -45, -4000, -20 * YEAR_S, 70 * YEAR_S]),  # the clock's error
    st.integers(1, 150),
    st.sampled_from([0.1, 1.0, 7.0]),
    st.sampled_from(["control", "shadow", "stopped"]),
    st.sampled_from([0.94, 1.0, 1.06]),
    st.booleans(),  # the desk asks after it
)


@settings(max_examples=15)
@given(st.lists(STRETCHES, max_size=6))
def test_whenever_it_asks_and_whatever_the_clock_does_the_figures_are_those_of_a_copy(
    tmp_path_factory, stretches
):
    folder = tmp_path_factory.mktemp("desk")
    desk, history, now_s = QuietDesk(folder), record(folder / "a.db", NOON_S - 5, 5), NOON_S
    for error_s, count, period_s, mode, v_pu, asked in stretches:
        record(history, now_s + error_s, count, period_s=period_s, mode=mode, v_pu=v_pu)
        now_s += count * period_s
        if asked:
            desk.catch_up(history)
    desk.catch_up(history)

    assert figures(desk.evaluate()) == figures(evaluate(history))


def test_a_clock_far_ahead_is_left_out_and_blocks_nothing_after_it(desk, tmp_path):
    history = record(tmp_path / "a.db", NOON_S + 70 * YEAR_S, 360)
    desk.catch_up(history)
    desk.catch_up(record(history, NOON_S, 720))

    [site] = desk.evaluate()["sites"]

    assert (site["undated_hours"], site["recorded_hours"], site["recorded_pct"]) == (0.1, 0.2, 100)


def test_a_long_outage_is_caught_up_in_full_packets(desk, tmp_path):
    history = record(tmp_path / "a.db", NOON_S, 3 * 1440, period_s=60)

    sizes = desk.catch_up(history)

    assert LIMIT_BYTES / 2 < min(sizes[:-1]) <= max(sizes) <= LIMIT_BYTES
    assert figures(desk.evaluate()) == figures(evaluate(history))
    assert desk.catch_up(history)[0] < 100


def test_a_minute_of_very_many_inverters_takes_several_packets(desk, tmp_path):
    roofs = [f"{k}{'屋' * 60}" for k in range(200)]
    history = record(tmp_path / "a.db", NOON_S, 3, period_s=30, roofs=roofs)

    sizes = desk.catch_up(history)

    assert (len(sizes) > 4, max(sizes) <= LIMIT_BYTES) == (True, True)
    assert figures(desk.evaluate()) == figures(evaluate(history))


@pytest.mark.parametrize("count", [20, 100, 300])
def test_a_new_gateway_adds_to_the_old_ones_minutes(desk, tmp_path, count):
    desk.catch_up(record(tmp_path / "old.db", NOON_S, 100))
    desk.catch_up(new := record(tmp_path / "new.db", NOON_S, 0))

    desk.catch_up(record(new, NOON_S + 100, count))  # in the same minute

    assert recorded_s(desk.evaluate()) == 100 + count


def test_a_history_that_is_put_back_from_a_backup_counts_once(desk, tmp_path):
    history = record(tmp_path / "a.db", NOON_S, 100)
    backup = shutil.copy(history, tmp_path / "backup.db")
    desk.catch_up(record(history, NOON_S + 100, 100))

    desk.catch_up(record(backup, NOON_S + 600, 150))

    assert recorded_s(desk.evaluate()) == recorded_s(desk.evaluate(history)) == 350
    assert figures(desk.evaluate()) == figures(evaluate(history, backup))


def test_what_was_pruned_before_the_desk_asked_shows_as_a_gap(desk, tmp_path):
    desk.catch_up(history := record(tmp_path / "a.db", NOON_S, 100))
    with closing(sqlite3.connect(record(history, NOON_S + 100, 300))) as database, database:
        database.execute("DELETE FROM readings WHERE cycle <= 200")
        database.execute("DELETE FROM cycles WHERE id <= 200")

    desk.catch_up(history)

    assert desk.evaluate()["sites"][0]["recorded_pct"] == 75


def test_an_answer_that_is_repeated_or_late_counts_once(desk, tmp_path):
    early = desk.ask(history := record(tmp_path / "a.db", NOON_S, 50))
    late = desk.ask(record(history, NOON_S + 50, 50))

    for text in (early, early, late):
        desk.hear(text)
    desk.catch_up(history)
    desk.hear(late)

    assert recorded_s(desk.evaluate()) == 100


def test_a_gateway_sends_only_what_it_recorded_under_its_own_name(desk, tmp_path):
    history = record(tmp_path / "a.db", NOON_S, 60, name="elsewhere")

    desk.catch_up(record(history, NOON_S + 60, 30))

    assert recorded_s(desk.evaluate()) == 30


def test_a_full_share_drops_only_what_is_a_year_old_and_touches_no_other_site(
    desk, tmp_path, monkeypatch
):
    monkeypatch.setattr(minute_file, "MOST_ROWS", 140)
    desk.catch_up(record(tmp_path / "b.db", NOON_S, 60, name="b"), "b")
    desk.catch_up(history := record(tmp_path / "a.db", NOON_S, 10, period_s=60))
    desk.catch_up(record(history, NOON_S + 600, 1, period_s=60, mode="shadow"))
    full = desk.evaluate()

    desk.hear(desk.ask(history), now_s=time.time() + YEAR_S + 1)

    later = desk.evaluate()
    assert (reasons(full)["a"], [*full["sites"][0]["mode_hours"]]) == (("full", True), ["control"])
    assert (reasons(later)["a"][0], [*later["sites"][0]["mode_hours"]]) == ("not-asked", ["shadow"])
    assert later["sites"][1]["recorded_hours"] == full["sites"][1]["recorded_hours"] > 0


def answer_with(voltages=(), powers=()):
    cursor = {"first": 1, "last": 1, "last_ms": 1}
    keys = {"version": 1, "after": None, "cursor": cursor, "voltages": voltages, "powers": powers}
    return json.dumps(keys)


HEAD, ROW = ["control", "local", 1, 0.95, 1.05, 0], [29_000_000, 0, 9, 9, 9, 0, 0, 9, 9, 1, 1]


@pytest.mark.parametrize(
    ("head", "row"),
    [
        (["x" * 101, *HEAD[1:]], ROW),
        ([*HEAD[:2], 0, *HEAD[3:]], ROW),
        ([*HEAD[:2], float("nan"), *HEAD[3:]], ROW),
        ([*HEAD[:5], 10**9], ROW),
        (HEAD, ROW[:-1]),
        (HEAD, [-1, *ROW[1:]]),
        (HEAD, [2**63, *ROW[1:]]),
        (HEAD, [*ROW[:3], 0, 0, *ROW[5:]]),
        (HEAD, [*ROW[:5], 10, *ROW[6:]]),
    ],
)
def test_an_answer_that_no_history_could_give_is_refused(head, row):
    Answer.model_validate_json(answer_with([[HEAD, [ROW]]]))
    with pytest.raises(ValidationError):
        Answer.model_validate_json(answer_with([[head, [row]]]))


WILD = st.sampled_from([0, 1, 10_500, LARGEST])
MINUTES = st.sampled_from([0, int(NOON_S // 60), int(NOON_S // 60) + 1, 26_297_280, LARGEST])
WORDS, PERIODS = st.sampled_from(["control", "<b>\x1b[2J", ""]), st.sampled_from([1e-3, 1, 3600])
LIMITS, COUNTS = st.sampled_from([0, 1.05, 2]), st.sampled_from([1, 60, LARGEST])


@st.composite
def wild_answers(draw):
    voltages, powers = [], []
    for _ in range(draw(st.integers(1, 3))):
        head = draw(st.tuples(WORDS, WORDS, PERIODS, LIMITS, LIMITS, st.sampled_from([-86400, 0])))
        minute, count = draw(MINUTES), draw(COUNTS)
        measured = count * draw(st.booleans())
        counts = count, measured, measured, measured * draw(st.booleans())
        voltages.append([head, [[minute, 0, 59_999, *counts, *draw(st.tuples(*[WILD] * 4))]]])
        row = [draw(MINUTES), count, count * draw(st.booleans()), *draw(st.tuples(*[WILD] * 3))]
        powers.append([draw(st.tuples(WORDS, COUNTS, PERIODS)), [row]])
    return answer_with(voltages, powers)


@pytest.mark.slow
@settings(max_examples=20)
@given(wild_answers())
def test_a_wild_site_cannot_break_the_report_or_change_anothers_verdict(tmp_path_factory, text):
    folder = tmp_path_factory.mktemp("desk")
    desk, report = QuietDesk(folder), folder / "pilot.html"
    for name in "bc":
        desk.catch_up(record(folder / f"{name}.db", NOON_S, 20, name, 60, v_pu=1.055), name)
    desk.hear(text)

    done = CliRunner().invoke(
        main, ["evaluate", str(desk.operator), "--wait=0", "--report", str(report)]
    )

    assert done.exit_code == 0, done.exception
    assert done.stdout.count("in range B") >= 2
    assert "\x1b" not in done.stdout
    assert "<b>\x1b" not in report.read_text()


def test_with_the_broker_down_it_says_so_and_names_each_site_that_it_lacks(tmp_path):
    desk, now_s = QuietDesk(tmp_path, ["fresh", "old", "never"]), time.time()
    (tmp_path / "planned.json").write_text('{"revoked": ["stolen"]}')
    for name, first_s in (("fresh", now_s - 60), ("old", NOON_S), ("stolen", NOON_S)):
        desk.catch_up(record(tmp_path / f"{name}.db", first_s, 60, name), name)

    found = evaluate(desk.operator)
    text = CliRunner().invoke(main, ["evaluate", str(desk.operator), "--report", tmp_path / "r"])

    assert [site["site"] for site in found["sites"]] == ["fresh", "old", "stolen"]
    assert reasons(found) == {
        "never": ("not-asked", False),
        "old": ("not-asked", True),
        "stolen": ("revoked", True),
    }
    for report in (text.stdout, (tmp_path / "r").read_text()):
        assert "cannot be reached. So this report is of what the desk already had." in report
        assert "never (no data); old (data until 2026-06-01 13:01)." in report


@pytest.mark.parametrize("content", [b"time,site\n" * 200, "a history"])
def test_a_file_that_is_not_the_desks_is_left_as_it_is(desk, content):
    if content == "a history":
        content = record(desk.path, NOON_S, 1).read_bytes()
    desk.path.write_bytes(content)

    done = CliRunner().invoke(main, ["evaluate", str(desk.operator), "--json"])

    assert (done.exit_code, "move it away" in done.stderr) == (2, True)
    assert desk.path.read_bytes() == content


@pytest.fixture
def released(tmp_path):
    return shutil.copytree(shared("released/6de7dec/history"), tmp_path / "released")


def test_a_history_of_the_first_release_reaches_the_desk_whole(desk, released):
    rows = list(csv.DictReader((released / "history.csv").read_text().splitlines()))

    desk.catch_up(released / "history.db", rows[0]["site"])

    assert figures(found := desk.evaluate()) == figures(evaluate(released / "history.db"))
    assert found["days"][0]["peak_pu"] == max(float(row["v_high_pu"] or 0) for row in rows)


def test_a_new_history_has_the_format_that_a_roll_back_needs(desk, released, tmp_path):
    def format_of(path):
        with closing(sqlite3.connect(path)) as database:
            marks = "SELECT * FROM pragma_application_id, pragma_user_version"
            return {*database.execute(marks), *database.execute("SELECT sql FROM sqlite_master")}

    desk.catch_up(new := record(tmp_path / "new.db", NOON_S, 5))

    assert format_of(released / "history.db") <= format_of(new)
