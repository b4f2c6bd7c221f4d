"""What the operator has heard of every site. It has no I/O and no clock."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

from pydantic import ValidationError

from edge_controller.limits.stop import Order
from edge_controller.mqtt import topics
from edge_controller.telemetry.summary import LIMIT_BYTES, Summary

_MOST_SITES = 100_000
SILENT_S = 150.0  # two heartbeats and a half
_TOLERANCE_PU = 0.001
_ALARM_KEYS = ("alarms", "alarm_codes", "alarm_details")


class Fleet:
    def __init__(self, expected: Sequence[str]) -> None:
        self.expected = expected
        self.summaries: dict[str, tuple[Summary, float]] = {}  # each with when it came
        self.enrolled: set[str] = set()  # the broker retains a summary of theirs, of unknown age
        self.orders: dict[str, Order] = {}  # by topic
        self.problem: str | None = None

    @property
    def names(self) -> set[str]:
        """Every site that is known to exist."""
        return {*self.expected, *self.enrolled, *self.summaries}

    def hear(self, topic: str, payload: bytes, retained: bool, now_s: float) -> None:
        try:
            if topic.startswith(f"{topics.OPERATOR}/site/") or topic == topics.STOP_ALL:
                self.orders[topic] = Order.model_validate_json(payload[:LIMIT_BYTES])
            elif len(self.summaries) + len(self.enrolled) < _MOST_SITES:
                summary = Summary.model_validate_json(payload[:LIMIT_BYTES])
                if not topic.endswith(f"/status/{summary.site}"):
                    return
                if retained:
                    self.enrolled.add(summary.site)
                else:
                    self.summaries[summary.site] = summary, now_s
        except ValidationError:
            pass  # a site that says nothing sensible shows as silent

    def document(self, now_s: float, silent_s: float = SILENT_S) -> dict[str, Any]:
        summaries = dict(self.summaries)
        names = sorted(self.names, key=natural)
        rows = [_row(name, summaries.get(name), now_s, silent_s) for name in names]
        rows.sort(key=lambda row: row["ok"])
        modes = Counter(row["mode"] or "silent" for row in rows)
        headline = ", ".join(f"{count} {mode}" for mode, count in sorted(modes.items()))
        troubled = sum(not row["ok"] for row in rows)
        stop = self.orders.get(topics.STOP_ALL)
        notices = [self.problem, "The whole fleet is under a stop." if stop and stop.stop else None]
        return {
            "headline": f"{len(rows)} sites: {headline}. {troubled or 'None'} to look at."
            if rows
            else "No site has been heard.",
            "notices": list(filter(None, notices)),
            "sites": rows,
        }


def _row(
    name: str, heard: tuple[Summary, float] | None, now_s: float, silent_s: float
) -> dict[str, Any]:
    summary, at_s = heard or (None, now_s)
    row: dict[str, Any] = dict.fromkeys(("mode", "law", "v_pu", "p_kw", "q_kvar", "cap_pu"))
    row = {"site": name, **row, "age_s": summary and round(now_s - at_s, 1), "beyond": False}
    if summary is None or now_s - at_s > silent_s + 2 * min(summary.period_s, 60):
        state = f"Silent for {now_s - at_s:.0f} s." if summary else "Not heard."
        return row | {"ok": False, "state": state} | {key: [] for key in _ALARM_KEYS}
    row |= summary.model_dump(include={"mode", "law", "p_kw", "q_kvar", "cap_pu", *_ALARM_KEYS})
    troubles = list(summary.alarms)
    if span_pu := summary.voltage_pu:
        under_pu, over_pu = summary.limits_pu[0] - span_pu[0], span_pu[1] - summary.limits_pu[1]
        row |= {"v_pu": span_pu[over_pu >= under_pu]}
        if max(under_pu, over_pu) > _TOLERANCE_PU:
            row["beyond"] = True
            troubles.insert(0, "The voltage is out of limits.")
    calm = "Asleep." if summary.asleep else "Fine."
    return row | {"ok": summary.healthy and not troubles, "state": " ".join(troubles) or calm}


def natural(name: str) -> list[tuple[str, int]]:
    """So that h2 comes before h10."""
    return [(word, int(digits or -1)) for word, digits in re.findall(r"(\D*)([0-9]*)", name)]
