"""What the desk makes of the summaries: findings, drift, metrics and the terminal's table."""

import json
from string import Formatter

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from prometheus_client.parser import text_string_to_metric_families

from edge_controller.control.alarms import ALARMS, alarm
from edge_controller.fleet.findings import FINDINGS
from edge_controller.fleet.metrics import metrics_of
from edge_controller.fleet.overview import Fleet
from edge_controller.fleet.table import table_of
from edge_controller.fleet.view import Roster, View
from edge_controller.mqtt import topics
from tests.support.files import ROOT
from tests.support.fleet import (
    SETTINGS,
    alarmed,
    codes_in,
    of_the_first_release,
    summary,
    topic_of,
)

PLANNED = Roster(sites={"h1"}, intended={"h1": SETTINGS})
OFFLINE = alarmed("device-offline", 'Inverter "roof" is offline.')
STOP = json.dumps({"version": 1, "stop": True, "ramp_s": 0, "issued_ms": 1}).encode()


def hear(fleet, *summaries, at_s=0.0, retained=False):
    for one in summaries:
        fleet.hear(topic_of(one["site"]), json.dumps(one).encode(), retained, at_s)
    return fleet


def document_of(*summaries, roster=None, now_s=1.0):
    return View(hear(Fleet(()), *summaries), roster or Roster(), now_s).document()


def samples_of(document):
    families = text_string_to_metric_families(metrics_of(document).decode())
    return [sample for family in families for sample in family.samples]


@pytest.mark.parametrize(
    ("changes", "state", "severity", "ok"),
    [
        ({}, "Fine.", None, True),
        ({"cap_pu": 0.5}, "Capped at 50 % of its rating.", "warning", True),
        ({"cap_pu": 0.9}, "Capped at 90 % of its rating.", "notice", True),
        ({"mode": "stopped", "stops": {"site": 1}}, "Stopped by the operator.", "warning", True),
        ({"mode": "stopping", "stops": {"all": 1}}, "Stopping with the fleet.", "warning", True),
        ({"law": "local"}, "Fallen back from neighbour to local.", "warning", True),
        (
            {"law": "local", "mode": "shadow-day"},
            "Fallen back from neighbour to local.",
            "notice",
            True,
        ),
        ({"law": None}, "No law is in force.", "warning", True),
        ({"law": None, "asleep": True}, "Asleep.", None, True),
        ({"voltage_pu": [1.03, 1.06]}, "The voltage is out of limits.", "warning", False),
        ({"voltage_pu": [0.94, 1.03]}, "The voltage is out of limits.", "warning", False),
        ({"healthy": False, "law": None}, "It is unhealthy.", "critical", False),
        (OFFLINE, 'Inverter "roof" is offline.', "critical", False),
        (OFFLINE | {"asleep": True}, 'Inverter "roof" is offline.', "notice", False),
    ],
)
@pytest.mark.parametrize("roster", [None, PLANNED])
def test_only_a_site_with_nothing_amiss_is_fine(changes, state, severity, ok, roster):
    [row] = document_of(summary("h1", **changes), roster=roster)["sites"]

    assert (row["state"], row["severity"], row["ok"]) == (state, severity, ok)


def test_the_worst_come_first_and_each_code_is_counted_with_what_to_do():
    document = document_of(
        summary("h1"),
        summary("h2", cap_pu=0.9),
        summary("h10", cap_pu=0.5),
        summary("h9", cap_pu=0.5),
        summary("h20", **OFFLINE),
        roster=Roster(sites={"h30"}),
    )

    assert [*codes_in(document)] == ["h20", "h30", "h9", "h10", "h2", "h1"]
    assert document["headline"] == "6 sites: 5 control, 1 silent. 2 to look at, and 3 to note."
    assert [(c["code"], c["severity"], c["count"]) for c in document["codes"]] == [
        ("device-offline", "critical", 1),
        ("capped", "warning", 3),
        ("not-heard", "warning", 1),
    ]
    assert document["codes"][0]["remedy"] == ALARMS["device-offline"].remedy


def test_settings_are_held_against_the_plan_even_if_every_site_differs():
    drifted = SETTINGS | {"v_max_pu": 1.06, "plan": "ffffffff"}

    rows = document_of(*(summary(f"h{k}", settings=drifted) for k in (1, 2, 3)), roster=PLANNED)

    assert [row["state"] for row in rows["sites"]] == [
        "Its v_max_pu is 1.06, and should be 1.05. Its plan is not the latest.",
        *["Fine."] * 2,
    ]


def test_with_no_plan_a_site_is_held_against_the_majority_if_there_is_one():
    odd = summary("h1", settings=SETTINGS | {"max_energy_loss_pct": 5, "plan": "its own"})

    assert codes_in(document_of(odd, summary("h2"))) == {"h1": [], "h2": []}
    rows = document_of(odd, summary("h2"), summary("h3"))["sites"]
    assert [row["state"] for row in rows] == [
        "Its max_energy_loss_pct is 5, and most have none.",
        *["Fine."] * 2,
    ]


@pytest.mark.parametrize(
    ("releases", "apart"),
    [
        (["0.2.0", "0.2.0", "0.3.0"], "h2"),
        ([None, "0.2.0"], "h0"),
        (["0.9.0", "0.10.0"], "h0"),
    ],
)
def test_a_version_apart_from_most_or_else_behind_is_drift(releases, apart):
    found = codes_in(document_of(*(summary(f"h{k}", release=r) for k, r in enumerate(releases))))

    assert {site: codes for site, codes in found.items() if codes} == {apart: ["version-drift"]}


@pytest.mark.parametrize(
    ("changes", "codes"),
    [
        ({}, []),
        ({"mode": "shadow-day"}, []),
        ({"mode": "shadow"}, ["settings-drift"]),
        ({"limits_pu": [0.9, 1.1]}, ["settings-drift"]),
        ({"law": "local"}, ["fallen-back"]),
        ({"mode": "stopped"}, ["stopped"]),
        ({"healthy": False, "alarms": ["The cycle is stuck.", "?"]}, ["unhealthy", "other-alarm"]),
    ],
)
def test_a_gateway_of_the_first_release_is_judged_by_what_it_does_send(changes, codes):
    document = document_of(of_the_first_release("h1", **changes), roster=PLANNED)

    assert codes_in(document) == {"h1": codes}


@pytest.mark.parametrize("code", sorted(ALARMS.keys() - {"unhealthy"}))
def test_an_alarm_that_comes_as_a_sentence_alone_gets_its_code(code):
    fields = {field for _, field, _, _ in Formatter().parse(ALARMS[code].sentence) if field}
    text = alarm(code, **dict.fromkeys(fields, 1)).text

    assert codes_in(document_of(of_the_first_release("h1", alarms=[text]))) == {"h1": [code]}


def test_the_list_is_the_desks_and_the_brokers_less_those_that_are_gone():
    fleet = hear(Fleet(()), *map(summary, ["enrolled", "forgotten", "revoked"]), retained=True)
    hear(fleet, summary("stolen"), summary("back"))
    roster = Roster(
        sites={"planned", "revoked"}, forgotten={"forgotten", "back"}, revoked={"revoked", "stolen"}
    )
    unheard = {"enrolled": ["not-heard"], "planned": ["not-heard"]}

    assert codes_in(View(fleet, roster, 1).document()) == unheard | {
        "stolen": ["revoked"],
        "back": [],
    }
    assert codes_in(View(fleet, roster, 999).document()) == unheard


@pytest.mark.parametrize("topic", [topics.STOP_ALL, topics.stop_of("h1")])
def test_a_site_that_steers_on_under_a_stop_is_critical_once_it_has_had_time(topic):
    fleet = Fleet(())
    fleet.hear(topic, STOP, False, 100)

    def codes(at_s, **changes):
        hear(fleet, summary("h1", **changes), at_s=at_s)
        return codes_in(View(fleet, Roster(), 130).document())["h1"]

    assert [codes(101), codes(120), codes(121, mode="stopped")] == [
        [],
        ["stop-unheard"],
        ["stopped"],
    ]


@pytest.mark.parametrize(("problem", "now_s"), [(None, 200), ("The broker is gone.", 1)])
def test_what_is_not_heard_has_no_figures_and_no_metrics_but_its_silence(problem, now_s):
    fleet = hear(Fleet(()), summary("h1", **OFFLINE))
    live = View(fleet, Roster(), 1).document()
    fleet.problem = problem

    view = View(fleet, Roster(), now_s)

    [row] = view.document()["sites"]
    assert row.keys() == live["sites"][0].keys()
    told = {"site", "group", "age_s", "severity", "state", "findings"}
    assert {key for key, value in row.items() if value} == told
    assert view.site("h1")["settings"] is None
    assert {sample.name: sample.value for sample in samples_of(view.document())} == {
        "voltwarden_fleet_connected": problem is None,
        "voltwarden_fleet_file_problems": 0,
        "voltwarden_heard": 0,
        "voltwarden_heard_age_seconds": now_s,
        "voltwarden_finding": 1,
    }


def test_a_trace_keeps_the_latest_summaries():
    fleet = Fleet(())
    for k in range(400):
        hear(fleet, summary("h1", p_kw=k, q_kvar=None), at_s=k)

    points = View(fleet, Roster(), 400).site("h1")["trace"]["points"]

    assert (len(points), points[0][3], points[-1]) == (360, 40, [1, 1.03, 1.03, 399, None])


@pytest.mark.parametrize("width", [60, 80, 132])
def test_the_table_fits_the_terminal_and_splits_no_word(width):
    text = alarm("set-point-ignored", device='Inverter "roof-east"', what="var set-point").text
    sites = [summary(f"h{k}") for k in range(50)]
    document = document_of(*sites, summary("house-99", **alarmed("set-point-ignored", text)))

    table = table_of(document, width, 20)

    lines = table.splitlines()
    assert (max(map(len, lines)) <= width, len(lines)) == (True, 20)
    assert text in " ".join(table.split())
    assert lines[-1].startswith(f"{50 - table.count('Fine.')} more")
    assert "1.030  247.2" in table_of(document, 80)


def test_the_manual_names_every_finding_key_and_metric():
    docs = (ROOT / "docs/pilot/watching.md").read_text()
    view = View(hear(Fleet(()), summary("h1", **OFFLINE)), Roster(), 1)
    metrics = {s.name.removeprefix("voltwarden_") for s in samples_of(view.document())}

    names = [*FINDINGS, *view.document(), *view.site("h1"), *metrics]

    assert [name for name in names if f"`{name}`" not in docs] == []
    assert not FINDINGS.keys() & ALARMS.keys()


NUMBER = st.floats(allow_nan=False, allow_infinity=False)
TEXT = st.text(max_size=12) | st.sampled_from(['"} 1\nup 0\\', "\x1b[2J", "capped", "critical"])
SPAN = st.tuples(NUMBER, NUMBER)
DETAILS = st.fixed_dictionaries({"code": TEXT, "severity": TEXT, "since_unix_s": NUMBER})
ODD = {
    **dict.fromkeys(["mode", "law", "release"], TEXT),
    **dict.fromkeys(["p_kw", "cap_pu", "nominal_v", "lost_kwh", "period_s"], NUMBER),
    **dict.fromkeys(["voltage_pu", "limits_pu", "let_go_pu"], SPAN),
    "alarms": st.lists(TEXT, max_size=3),
    "alarm_details": st.lists(DETAILS, max_size=3),
    "settings": st.dictionaries(st.sampled_from([*SETTINGS]), st.none() | TEXT | NUMBER),
}


@settings(max_examples=60)
@given(st.fixed_dictionaries({}, optional=ODD))
def test_no_summary_spoils_the_json_the_metrics_or_the_terminal(changes):
    view = View(hear(Fleet(()), summary("h1", **changes), summary("h2")), PLANNED, 0)
    document = view.document()

    json.dumps([document, view.site("h1")], allow_nan=False)
    series = [(s.name, *sorted(s.labels.items())) for s in samples_of(document)]
    assert len(series) == len(set(series))
    assert all(name.startswith("voltwarden_") for name, *_ in series)
    assert table_of(document, 80).replace("\n", "").isprintable()
    assert len(table_of(document, None).splitlines()) == 4 + bool(document["codes"])
