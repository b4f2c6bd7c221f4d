"""The sites that a report lacks, or has only in part, and why."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from datetime import UTC, datetime
from typing import Any, NamedTuple

from edge_controller.base.text import printable
from edge_controller.fleet.overview import natural
from hil_rig.pilot.minutes import Window

REASONS = {
    "silent": "No answer. The gateway is off, cut off, or not in the broker's access rules",
    "old-release": "Too old a release to send minutes. Upgrade it, or add a copy from export --db",
    "no-history": "It keeps no history. Add [history] to the site file",
    "not-shared": "It has opted out, with history.share = false",
    "unreadable": "The gateway cannot read its history. See its alarms",
    "malformed": "Its answer made no sense, and was dropped",
    "behind": "Still catching up. Run this again, or give a longer --wait",
    "full": "Its share of minutes.db is full. Move that file away to start another",
    "revoked": "Revoked. What it sent before is kept",
    "forgotten": "Forgotten. What it sent before is kept",
    "not-asked": "Not asked this time",
    "stale": "It answers, but its minutes end early. Check its clock and its alarms",
    "undated": "Its clock was never right",
    "empty": "It has no cycle in this period",
    "no-readings": "It read no inverter and no voltage",
    "too-large": "Too many inverters for so long a time. Give --since",
}
_FRESH = 15  # minutes: three of the desk's rounds


class DeskNews(NamedTuple):
    expected: Collection[str]
    problems: Mapping[str, str]  # by site; a key of REASONS, or "no-inverters"
    trouble: str | None  # why it could not ask
    asked: bool
    now_minute: int


def missing(
    last_minutes: Mapping[str, tuple[int, int]],
    unusable: Mapping[str, str],
    window: Window,
    desk: DeskNews | None,
) -> list[dict[str, Any]]:
    """`last_minutes` has each reported site's last one, in Unix and in local time."""
    found = []
    for name in sorted({*last_minutes, *unusable, *(desk.expected if desk else ())}, key=natural):
        last, why = last_minutes.get(name), unusable.get(name)
        if desk and not (last and last[1] > window.last_local - _FRESH):
            why = desk.problems.get(name) or why
            if last and last[0] > desk.now_minute - _FRESH:
                why = None if why == "old-release" else why  # a copy has made up for it
            elif not why:
                why = "stale" if desk.asked and name in desk.expected else "not-asked"
        if why and why != "no-inverters":
            until = last and f"{datetime.fromtimestamp(60 * last[1], UTC):%Y-%m-%d %H:%M}"
            found.append({"site": name, "why": why, "until": until})
    return found


def in_words(gaps: Sequence[Mapping[str, Any]]) -> list[str]:
    """A line for each reason, which names every site."""
    grouped = defaultdict[str, dict[str | None, list[str]]](lambda: defaultdict(list))
    for gap in gaps:
        grouped[gap["why"]][gap["until"]].append(printable(gap["site"]))
    return [
        f"{REASONS[why]}: "
        + "; ".join(
            f"{', '.join(names)} ({f'data until {until}' if until else 'no data'})"
            for until, names in grouped[why].items()
        )
        + "."
        for why in REASONS
        if why in grouped
    ]
