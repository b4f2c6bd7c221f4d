"""`hil-rig accept --vendor`: what an inverter cannot do, and the cases about its habits."""

import json
import shlex
import sys
from xml.etree import ElementTree

import pytest

from edge_controller.base.control_table import ControlLimits
from hil_rig.accept.suite import CASES, Candidate, outcomes_before
from hil_rig.accept.trial import Outcome, Row
from hil_rig.report import acceptance
from sim_plant.farm import PTY
from sim_plant.vendors import VENDORS
from tests.hil_rig.accept.test_accept import accept
from tests.support.files import ROOT

CARELESS = shlex.join([sys.executable, str(ROOT / "tests/support/careless_gateway.py")])


def before(vendor, **keys):
    return outcomes_before([*CASES.values()], Candidate(period_s=1, vendor=VENDORS[vendor], **keys))


def outcome(case, ok, unable=None):
    row = Row(case=case, quantity="q", expected=0, tolerance="at most", measured=1 - ok, ok=ok)
    return Outcome(case, "About.", [row], unable=unable)


def run_of(*outcomes):
    return acceptance.Run(
        gateway="ours",
        vendor=VENDORS["huawei"],
        outcomes=list(outcomes),
        logs={each.case: "" for each in outcomes},
        limits=ControlLimits(),
        seconds=1,
    )


@pytest.mark.parametrize(
    ("vendor", "cases"),
    [
        ("generic", []),
        ("solaredge", []),
        ("huawei", ["timer-armed"]),
        ("kostal", ["timer-armed"]),
        ("sungrow-as-delivered", ["vars-before-watts", "timer-armed", "wrong-sign"]),
    ],
)
def test_only_what_the_inverter_lacks_keeps_a_case_from_running(vendor, cases):
    assert [name for name, each in before(vendor).items() if each.verdict == "unable"] == cases


def test_a_gateway_outside_the_rig_takes_the_cases_that_need_no_other_inverter():
    outcomes = before("huawei", external=PTY)

    assert not outcomes["twin-limit"].finished
    assert {outcomes[name].verdict for name in ("write-budget", "late-readings")} == {"skipped"}


def test_every_report_names_what_the_inverter_cannot_do():
    unable = before("huawei")["timer-armed"]
    run = run_of(outcome("step-up", True), unable)

    document = json.loads(json.dumps(acceptance.as_document(run)))
    assert "no working revert timer" in unable.unable
    assert document["cases"] == {"step-up": "passed", "timer-armed": "unable"}
    assert (document["unable"], document["passed"]) == ({"timer-armed": unable.unable}, True)
    assert (document["vendor"], document["cycle_s"]) == ("huawei", 3.5)
    case = ElementTree.fromstring(acceptance.as_junit(run)).find(".//*[@name='timer-armed']")
    assert case.find("skipped").get("message") == unable.unable
    for text in (acceptance.as_text(run), acceptance.as_page(run)):
        assert unable.unable in text
        assert "Passed, but for what the inverter cannot do: 1 passed, 1 unable." in text
        assert "a cycle counts as 3.5 s" in text


def test_the_part_that_can_be_run_can_fail_and_alone_it_is_no_pass():
    assert run_of(outcome("gateway-kill", False, "No timer.")).headline == "Failed: 1 failed."
    assert run_of(outcome("gateway-kill", True, "No timer.")).headline == "No verdict: 1 unable."


@pytest.mark.parametrize(
    ("vendor", "broken"),
    [
        pytest.param(
            "solaredge",
            {
                "not-set-up": "writes to its stored set-up",
                "request-pace": "requests that came too soon",
            },
            marks=pytest.mark.slow,
        ),
        pytest.param(
            "huawei",
            {
                "no-write-budget": "write requests",
                "write-budget": "write requests",
                "twin-limit": "loosest limit in force (pu)",
            },
            marks=[pytest.mark.full, pytest.mark.timeout(600)],
        ),
    ],
)
async def test_a_careless_gateway_fails(tmp_path, vendor, broken):
    command = f"--command={CARELESS} {{host}} {{port}} {vendor} {{site_file}}"

    document = await accept(tmp_path, "--vendor", vendor, command, cases=broken, seconds=580)

    failed = {(row["case"], row["quantity"]) for row in document["rows"] if not row["ok"]}
    assert failed >= set(broken.items())


@pytest.mark.full
@pytest.mark.timeout(2400)
@pytest.mark.parametrize(
    ("vendor", "unable"),
    [
        ("solaredge", {"step-down"}),
        ("huawei", {"timer-armed", "gateway-kill"}),
        ("sungrow", {"timer-armed", "gateway-kill", "hybrid-discharge"}),
    ],
)
async def test_the_daemon_passes_all_that_the_inverter_can_do(tmp_path, vendor, unable):
    document = await accept(tmp_path, "--vendor", vendor, "--jobs", 24, seconds=2300)

    others = {case: verdict for case, verdict in document["cases"].items() if verdict != "passed"}
    assert others == dict.fromkeys(unable, "unable")
