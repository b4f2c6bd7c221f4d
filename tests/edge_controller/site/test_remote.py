"""What a site accepts from the desk, and what becomes of it when its file is edited."""

import json

import pytest
from click.testing import CliRunner

from edge_controller.base.errors import InputError
from edge_controller.cli.main import main
from edge_controller.daemon.remote import _checked, _save
from edge_controller.fleet.desk import Desk, Event
from edge_controller.fleet.operator_file import load_operator
from edge_controller.fleet.planned import FILE_NAME, Planned, PlannedSite
from edge_controller.fleet.rollout import in_stages, parse_stages
from edge_controller.mqtt.change_messages import Request
from edge_controller.site.changes import MOST_UNDOS
from edge_controller.site.loading import load_sites
from tests.support.files import merged, write_toml

DOCUMENT = {
    "site": {"name": "h1"},
    "peers": {"url": "mqtts://127.0.0.1:1", "group": "a", "password_file": "h1.password"},
    "remote": {
        "mode": ["shadow", "control"],
        "law": ["local", "neighbour", "gradient"],
        "v_min_pu": [0.9, 1.05],
        "v_max_pu": [1.0, 1.06],
        "plan": True,
    },
}
INVERTER = {"inverter": [{"name": "roof", "url": "tcp://127.0.0.1:1", "nominal_v": 240}]}


@pytest.fixture
def write(tmp_path):
    def write(remote=True, **tables):
        document = merged(DOCUMENT, tables) | INVERTER
        if remote is not True:
            del document["remote"]
            document |= {"remote": remote} if remote else {}
        return load_sites([write_toml(tmp_path / "site.toml", document)])[0]

    return write


def take(site, name="a", plan="", **keys):
    request = Request(version=1, id=name, revision=site.changes.revision, **keys)
    _save(changed := _checked(site, request, plan).file)
    return changed


@pytest.mark.parametrize(
    ("values", "plan", "reason"),
    [
        ({"v_max_pu": 1.07}, "", "allows 1 to 1.06"),
        ({"v_max_pu": "1.04"}, "", "allows 1 to 1.06"),
        ({"v_max_pu": None}, "", "allows 1 to 1.06"),
        ({"margin_pu": 0.001}, "", "does not let the desk change margin_pu"),
        ({"max_curtail_pu": 1.0}, "", "cannot be set"),
        ({"plan": "00000000"}, "", "cannot be set"),
        ({"law": "coordinated"}, "", "allows only"),
        ({"law": "mine.py:Law"}, "", "allows only"),
        ({"law": "gradient"}, "", r"needs a \[plan\]"),
        ({"v_min_pu": 1.045}, "", "leave no room"),
        ({}, '{"slack_pu": NaN}', "finite"),
        ({}, "null", "finite"),
        ({}, "[" * 5000, "finite"),
        ({}, '{"slack_pu": 5.0}', "plan.slack_pu"),
        ({}, '{"law": "mine.py:Law"}', "plan.law"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_change_is_checked_as_a_file_and_against_its_bounds(
    write, tmp_path, values, plan, reason
):
    (tmp_path / "mine.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    with pytest.raises(InputError, match=reason):
        take(write(), values=values, plan=plan)

    assert (write().changes.overrides, (tmp_path / "ran").exists()) == ({}, False)


@pytest.mark.parametrize(
    ("tables", "reason"),
    [
        ({"remote": {"law": ["mine.py:Law"]}}, "only built-in laws"),
        ({"remote": {"v_max_pu": [1.06, 1.04]}}, "Swap"),
    ],
)
def test_bounds_must_be_sound(write, tables, reason):
    with pytest.raises(InputError, match=reason):
        write(**tables)


def test_it_needs_a_login(tmp_path):
    document = DOCUMENT | INVERTER | {"peers": {"url": "mqtt://127.0.0.1:1", "group": "a"}}
    with pytest.raises(InputError, match="anyone could change"):
        load_sites([write_toml(tmp_path / "site.toml", document)])


@pytest.mark.parametrize(
    ("edit", "mode", "v_max_pu", "told"),
    [
        ({"control": {"max_var_pu": 0.3}}, "control", 1.02, False),
        ({"control": {"v_max_pu": 1.02}}, "control", 1.02, False),
        ({"control": {"v_max_pu": 1.04}}, "control", 1.04, True),
        ({"control": {"v_min_pu": 1.01}}, "control", 1.05, True),  # no room is left
        ({"remote": {"mode": ["shadow"], "v_max_pu": [1.0, 1.1]}}, "shadow", 1.02, True),
        ({"remote": None}, "shadow", 1.05, True),
    ],
)
def test_the_file_has_the_last_word(write, edit, mode, v_max_pu, told):
    take(write(), values={"mode": "control", "v_max_pu": 1.02})

    site = write(**edit)

    assert (site.control.mode, site.control.v_max_pu, bool(site.dropped)) == (mode, v_max_pu, told)


def test_a_mode_that_outlives_a_clash_can_still_be_undone(write):
    take(take(write(), "a", values={"mode": "control"}), "b", values={"v_max_pu": 1.02})
    site = write(control={"v_min_pu": 1.01})
    assert site.control.mode == "control"

    assert take(take(site, "c", undo="b"), "d", undo="a").control.mode == "shadow"


def test_check_shows_what_is_in_force(write, tmp_path):
    (tmp_path / "h1.password").write_text("secret")
    site = take(write(), values={"mode": "control"})

    shown = CliRunner().invoke(main, ["check", str(site.path)]).output

    assert "has changed mode from shadow to control" in shown
    assert "mode control." in shown


def test_a_change_that_has_lapsed_does_not_return(write):
    take(write(), values={"mode": "control"})
    site = write(control={"mode": "control"})
    assert site.changes_lapsed
    _save(site)

    assert write(control={"mode": "shadow"}).control.mode == "shadow"


@pytest.mark.parametrize("text", ["", '{"version": 1, "ste', '{"version": 2}', '{"steps": []}'])
def test_changes_that_cannot_be_read_leave_the_site_in_shadow(write, text):
    write().changes_path.write_text(text)

    site = write(control={"mode": "control"})

    assert (site.control.mode, site.changes_lapsed) == ("shadow", False)
    assert "cannot be read" in site.dropped
    site = take(site, reset=True)
    assert (site.control.mode, site.dropped) == ("control", None)


def test_changes_are_undone_in_order_as_far_as_they_are_kept(write):
    site, count = write(), MOST_UNDOS + 2
    for k in range(count):
        site = take(site, f"c{k}", plan=json.dumps({"slack_pu": k / 10000}))
    assert len(site.changes.plans) == MOST_UNDOS + 1
    with pytest.raises(InputError, match="lies over it"):
        take(site, undo="c5")

    for k in range(count - 1, 1, -1):
        site = take(write(), f"u{k}", undo=f"c{k}")
        assert site.field_plan.slack_pu == (k - 1) / 10000

    with pytest.raises(InputError, match="Only the last"):
        take(site, undo="c1")
    assert take(site, reset=True).plan is None


@pytest.mark.parametrize(
    ("text", "count", "sizes"),
    [
        ("1,10%,50%", 200, [1, 19, 80, 100]),
        ("1, 10 %", 3, [1, 2]),
        ("5,100%", 2, [2]),
        ("1", 0, []),
    ],
)
def test_stages(text, count, sizes):
    assert list(map(len, in_stages(list(range(count)), parse_stages(text)))) == sizes


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("mode=control", "--all"),
        ("--all", "what to change"),
        ("--all --undo mode=control", "what to change"),
        ("--all v_max=1.05", "Did you mean v_max_pu"),
        ("--all v_max_pu=1,05", "with a point"),
        ("--all v_max_pu=nan", "Give a number"),
        ("--all mode=control mode=shadow", "one value"),
        ("--all mode", "one value"),
        ("--all mode=control --stages=0", "such as"),
        ("--all mode=control --watch=5", "--stages"),
        ("--all mode=control --stages=1 --ignore=oscilation", "Did you mean oscillation"),
        ("--site=a/# mode=control", "no site"),
        ("--all --plan", "no plan"),
    ],
)
def test_a_slip_at_the_desk_is_explained_before_anything_is_sent(line, reason):
    done = CliRunner().invoke(main, ["set", "mqtt://127.0.0.1:1", *line.split()])

    assert (done.exit_code, reason in done.output) == (2, True), done.output


def test_the_desk_expects_its_own_changes_and_the_newest_plan(tmp_path):
    site = PlannedSite(group="a", values={"mode": "shadow", "plan": "new"}, plan={})
    (tmp_path / FILE_NAME).write_text(Planned(sites={"h1": site}).model_dump_json())
    desk = Desk(load_operator("mqtt://127.0.0.1:1"), tmp_path)
    (tmp_path / "changes.jsonl").write_text('{"version": 1, "torn')

    overrides = {"mode": "control", "plan": "old"}
    desk.record([Event(site="h1", change="a", result="changed", overrides=overrides)])

    assert desk.intended() == {"h1": {"mode": "control", "plan": "new"}}
