"""What is amiss at a site: its own alarms, and what only the desk can see."""

from functools import lru_cache
from itertools import zip_longest
from string import Formatter
from typing import NamedTuple

from edge_controller.control.alarms import ALARMS, Severity
from edge_controller.control.modes import Mode
from edge_controller.telemetry.summary import Summary

SEVERITIES = ("critical", "warning", "notice")
_TOLERANCE_PU = 0.001
_CAPPED_PU, _DEEP_CAP_PU = 0.98, 0.75
_AT_NIGHT = ("device-offline", "bad-reading")  # many inverters leave the bus until dawn


class Finding(NamedTuple):
    code: str
    severity: str
    text: str
    since_unix_s: float | None = None


class Kind(NamedTuple):
    severity: Severity
    fails: bool  # whether it makes `fleet --once` exit with 1, as every alarm does
    remedy: str


# Their codes are none of the alarms'. `docs/pilot/watching.md` lists them.
FINDINGS = {
    "unknown": Kind("critical", True, "Check the broker, and this computer's way to it."),
    "silent": Kind(
        "critical", True, "Check the gateway's power and network. No stop can reach it."
    ),
    "not-heard": Kind(
        "warning",
        True,
        "Install its bundle, or check its power and network. If it is gone for good, run "
        "`edge-controller forget`.",
    ),
    "revoked": Kind(
        "critical",
        True,
        "Give the broker its new files, and reload it. This then clears within minutes.",
    ),
    "stop-unheard": Kind(
        "critical", True, "Check the broker's access rules, or stop the service on the gateway."
    ),
    "out-of-limits": Kind(
        "warning",
        True,
        "In control, see whether it lasts. In shadow, it shows the need for control.",
    ),
    "other-alarm": Kind("warning", True, "See the site's log."),
    "stopped": Kind("warning", False, "Run `edge-controller resume` once the cause is gone."),
    "capped": Kind(
        "warning",
        False,
        "Its owner may be losing energy. If that lasts, lower the voltage upstream.",
    ),
    "fallen-back": Kind(
        "warning", False, "Check that it has a reading, and hears its peers and coordinator."
    ),
    "settings-drift": Kind(
        "warning", False, "Put it right with `edge-controller set`, or install its latest bundle."
    ),
    "version-drift": Kind("notice", False, "Upgrade the gateways that are behind."),
}


def finding(code: str, text: str, mild: bool = False) -> Finding:
    return Finding(code, "notice" if mild else FINDINGS[code].severity, text)


def remedy_for(code: str) -> str:
    """A later gateway may have an alarm that this desk does not know."""
    return (ALARMS.get(code) or FINDINGS.get(code, FINDINGS["other-alarm"])).remedy


def rank(severity: str | None) -> int:
    """The worst is the lowest."""
    return SEVERITIES.index(severity) if severity in SEVERITIES else len(SEVERITIES)


def worst_voltage(summary: Summary) -> tuple[float | None, bool]:
    """The one that is nearest to its limit or farthest beyond, and whether it is beyond."""
    if not (span_pu := summary.voltage_pu):
        return None, False
    under_pu, over_pu = summary.limits_pu[0] - span_pu[0], span_pu[1] - summary.limits_pu[1]
    return span_pu[over_pu >= under_pu], max(under_pu, over_pu) > _TOLERANCE_PU


def findings_in(summary: Summary, wanted_law: object) -> list[Finding]:
    """`wanted_law` is the top of its fall-back chain, or None if that is not known."""
    found = []
    if worst_voltage(summary)[1]:
        found.append(finding("out-of-limits", "The voltage is out of limits."))
    found += _alarms(summary)
    if summary.mode in (Mode.STOPPED, Mode.STOPPING):
        whose = "with the fleet" if "all" in summary.stops else "by the operator"
        found.append(finding("stopped", f"{summary.mode.title()} {whose}."))
    if summary.asleep:
        return found
    if summary.cap_pu < _CAPPED_PU:
        text = f"Capped at {100 * summary.cap_pu:.0f} % of its rating."
        found.append(finding("capped", text, mild=summary.cap_pu > _DEEP_CAP_PU))
    if summary.law is None and summary.healthy:  # or else its alarm says why
        found.append(finding("fallen-back", "No law is in force."))
    elif summary.law and wanted_law not in (None, summary.law):
        text = f"Fallen back from {wanted_law} to {summary.law}."
        # While others steer, a site that does not is left out of their plans.
        found.append(finding("fallen-back", text, mild=summary.mode != Mode.CONTROL))
    return found


def _alarms(summary: Summary) -> list[Finding]:
    found: list[Finding] = []
    details = summary.alarm_details[: len(summary.alarms)]
    for text, detail in zip_longest(summary.alarms, details):
        # A site that is unhealthy says why first.
        code = (
            detail.code if detail else _code_of(text) if found or summary.healthy else "unhealthy"
        )
        severity: str = (ALARMS.get(code) or FINDINGS["other-alarm"]).severity
        if summary.asleep and code in _AT_NIGHT:
            severity = "notice"
        elif detail and detail.severity in SEVERITIES:
            severity = detail.severity
        found.append(Finding(code, severity, text, detail.since_unix_s if detail else None))
    if not (found or summary.healthy):
        found.append(Finding("unhealthy", "critical", "It is unhealthy."))
    return found


@lru_cache(maxsize=4096)
def _code_of(text: str) -> str:
    """The first release sends only sentences. Of those that fit, the fullest gives the code."""
    fits = {"other-alarm": 0}
    for code, kind in ALARMS.items():
        words = [piece[0] for piece in Formatter().parse(kind.sentence)]
        if text.startswith(words[0]) and all(piece in text for piece in words):
            fits[code] = len("".join(words))
    return max(fits, key=fits.__getitem__)
