"""Writes the table of alarms from the one in the code: python -m tools.alarm_reference"""

import re
from pathlib import Path
from typing import get_args

from edge_controller.control.alarms import ALARMS, Severity

PAGE = Path(__file__).parents[1] / "docs/reference/alarms.md"
_HEAD = """\
<!-- Written by python -m tools.alarm_reference. Edit edge_controller/control/alarms.py. -->

# Alarms

An alarm stands for as long as its cause does. It has a sentence, a code, a severity and a start
time. Match on the code, which never changes; a sentence may.

| Where | What it has |
|---|---|
| The log | The sentence, and the code in brackets. |
| [The status](../pilot/watching.md#apistatus), and [the fleet](../pilot/watching.md#the-fleet) \
| `alarms`, `alarm_codes` and `alarm_details`, in the same order. |
| [The metrics](../pilot/watching.md#metrics) | `voltwarden_alarm_start_time_seconds`. |
| [The history](../pilot/history.md#export) | `alarms`, `alarm_codes`, `alarm_severities` and \
`alarms_since`. |

The start time is the gateway's Unix time. An alarm that is gone for under five cycles keeps it, and
a restart of the daemon does not. An older gateway sends only the sentences."""
_SEVERITIES = {
    "critical": "The site is not controlled as its file says, or may be harmed.",
    "warning": "It works, less well.",
    "notice": "It does as it should, and someone may want to know.",
}


def page() -> str:
    lines = [_HEAD]
    for severity in get_args(Severity):
        lines += ["", f"## {severity.capitalize()}", "", _SEVERITIES[severity], ""]
        lines += ["| Code | It says | What it means | What to do |", "|---|---|---|---|"]
        for code, kind in sorted(ALARMS.items()):
            if kind.severity == severity:
                says = re.sub(r"\{(\w+)[^}]*\}", r"*\1*", kind.sentence)
                lines.append(f"| `{code}` | {says} | {kind.meaning} | {kind.remedy} |")
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
