"""The table of alarms, and their start times."""

import re

from edge_controller.control.alarms import ALARMS, alarm
from edge_controller.telemetry.alarm_clock import AlarmClock
from tests.support.files import ROOT

# A code never changes. Add each new one here.
CODES = """
certificate-expiring change-dropped late-readings
law-failed coordinator-failed voltage-not-held oscillation bad-reading var-sign-reported
var-sign-wrong set-point-ignored device-offline write-refused var-mode-conflict monitor-only
no-revert-timer grid-device-released broker-offline message-flood duplicate-name state-not-saved
history-failed status-unavailable unhealthy cause-upstream budget-spent frequency-high other-master
battery-capped cap-untimed subscription-refused
discharge-not-capped set-up-missing no-write-budget writes-spent var-sign-unproven
"""


def test_the_table_has_every_code_and_the_gateway_raises_each():
    sources = (path.read_text() for path in (ROOT / "edge_controller").rglob("*.py"))
    raised = {code for text in sources for code in re.findall(r'\balarm\(\s*"([\w-]+)"', text)}

    assert set(CODES.split()) == set(ALARMS) == raised


def test_an_alarm_keeps_its_start_through_a_flicker_and_not_after_it_has_cleared():
    clock, flood, twin = AlarmClock(), alarm("message-flood"), alarm("duplicate-name")
    standing = {0: [flood], 1: [twin, flood, flood], 5: [flood], 12: [flood]}

    dated = [clock.date(standing.get(cycle, []), 1000.0 + cycle) for cycle in range(13)]

    assert [(a.code, a.severity, a.since_unix_s) for a in dated[1]] == [
        ("duplicate-name", "warning", 1001),
        ("message-flood", "warning", 1000),
    ]
    assert (dated[2], dated[5][0].since_unix_s, dated[12][0].since_unix_s) == ([], 1000, 1012)
