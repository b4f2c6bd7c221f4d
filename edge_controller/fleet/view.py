"""The fleet at one moment, as the page, the table and the metrics show it. It has no I/O."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, field
from typing import Any

from edge_controller.control.modes import Mode
from edge_controller.fleet.drift import Norm, settings_of
from edge_controller.fleet.findings import (
    FINDINGS,
    Finding,
    finding,
    findings_in,
    rank,
    remedy_for,
    worst_voltage,
)
from edge_controller.fleet.overview import Fleet, natural
from edge_controller.mqtt import topics
from edge_controller.site.remote_table import Values
from edge_controller.telemetry.release_estimate import warning_about
from edge_controller.telemetry.summary import Summary

HEARTBEAT_S = 60
SILENT_S = 2.5 * HEARTBEAT_S
_ON_ITS_WAY_S = 5.0  # a summary may cross a stop
_AS_SENT = {
    *("mode", "law", "p_kw", "q_kvar", "cap_pu", "healthy", "asleep", "voltage_pu", "limits_pu"),
    *("nominal_v", "lost_kwh", "available_kwh", "release"),
}
_ALARM_KEYS = {"alarms", "alarm_codes", "alarm_details"}

Row = dict[str, Any]
_UNKNOWN: Row = dict.fromkeys([*sorted(_AS_SENT), "v_pu"]) | {k: [] for k in sorted(_ALARM_KEYS)}


@dataclass(frozen=True, slots=True, kw_only=True)
class Roster:
    """What the desk's files say."""

    sites: Set[str] = frozenset()
    groups: Mapping[str, str] = field(default_factory=dict)
    intended: Mapping[str, Values] = field(default_factory=dict)
    forgotten: Set[str] = frozenset()
    revoked: Set[str] = frozenset()
    problems: Sequence[str] = ()


class View:
    """It copies what it needs, so it may be made in one thread while another hears."""

    def __init__(self, fleet: Fleet, roster: Roster, now_s: float, silent_s: float = SILENT_S):
        self._fleet, self._roster, self._now_s, self._silent_s = fleet, roster, now_s, silent_s
        self._problem, self._heard = fleet.problem, fleet.summaries.copy()
        self._file_problems = [*roster.problems, *filter(None, [fleet.minutes_problem])]
        self._live = {
            name: summary
            for name, (summary, at_s) in self._heard.items()
            if not self._problem and now_s - at_s <= self._patience_s(summary)
        }
        self._norm = Norm(self._live.values(), roster.intended)
        gone = {*roster.forgotten, *roster.revoked}
        self.names = ({*roster.sites, *fleet.names} - gone) | self._live.keys()

    def document(self) -> dict[str, Any]:
        """`docs/pilot/watching.md` is its reference."""
        rows = [self._row(name) for name in sorted(self.names, key=natural)]
        rows.sort(key=lambda row: (rank(row["severity"]), row["ok"]))
        return {
            "headline": self._headline(rows),
            "notices": self.notices(),
            "connected": not self._problem,
            "file_problems": len(self._file_problems),
            "codes": _by_code(rows),
            "sites": rows,
        }

    def notices(self) -> list[str]:
        stop = self._fleet.orders.get(topics.STOP_ALL)
        stopped = "The whole fleet is under a stop." if stop and stop.stop else None
        return [*filter(None, [self._problem or stopped]), *self._file_problems]

    def site(self, name: str) -> Row:
        """Its row, and more."""
        summary, trace = self._live.get(name), self._fleet.traces.get(name)
        last = self._heard[name][0] if name in self._heard else None
        return self._row(name) | {
            "settings": summary and settings_of(summary),
            "planned": self._norm.is_planned(name),
            "wanted": self._norm.settings_for(name),
            "drifted": self._norm.differences(summary) if summary else [],
            "let_go_warning": summary and warning_about(summary.let_go_pu, summary.limits_pu),
            "trace": {
                "points": trace.points(self._now_s) if trace else [],
                "gap_s": last and self._patience_s(last),
                "limits_pu": last and last.limits_pu,
                "nominal_v": last and last.nominal_v,
            },
        }

    def _patience_s(self, summary: Summary) -> float:
        return self._silent_s + 2 * min(summary.period_s, HEARTBEAT_S)

    def _row(self, name: str) -> Row:
        age_s = round(self._now_s - self._heard[name][1], 1) if name in self._heard else None
        row: Row = {"site": name, **_UNKNOWN, "age_s": age_s, "beyond": False}
        if summary := self._live.get(name):
            row |= summary.model_dump(include=_AS_SENT | _ALARM_KEYS)
            row["v_pu"], row["beyond"] = worst_voltage(summary)
            found = self._findings(summary)
        elif self._problem:
            found = [finding("unknown", "Not known without the broker.")]
        elif age_s is None:
            found = [finding("not-heard", "Not heard.")]
        else:
            found = [finding("silent", f"Silent for {_in_words(age_s)}.")]
        found.sort(key=lambda one: rank(one.severity))
        calm = "Asleep." if row["asleep"] else "Fine."
        return row | {
            "group": self._fleet.groups.get(name) or self._roster.groups.get(name),
            "live": summary is not None,
            "ok": not row["alarms"] and not any(map(_fails, found)),
            "severity": found[0].severity if found else None,
            "state": " ".join(one.text for one in found) or calm,
            "findings": [one._asdict() for one in found],
        }

    def _findings(self, summary: Summary) -> list[Finding]:
        name, found = summary.site, []
        if name in self._roster.revoked:
            found.append(finding("revoked", "It is revoked, and is still heard."))
        if self._misses_a_stop(summary):
            found.append(finding("stop-unheard", "It is under a stop that it has not obeyed."))
        settings = summary.settings or self._roster.intended.get(name, {})
        return found + findings_in(summary, settings.get("law")) + self._norm.drift_of(summary)

    def _misses_a_stop(self, summary: Summary) -> bool:
        given_at_s = min(
            (
                self._fleet.ordered_at_s.get(topic, -math.inf)
                for topic in (topics.STOP_ALL, topics.stop_of(summary.site))
                if (order := self._fleet.orders.get(topic)) and order.stop
            ),
            default=math.inf,
        )
        late = self._heard[summary.site][1] > given_at_s + _ON_ITS_WAY_S + summary.period_s
        return late and summary.mode not in (Mode.STOPPED, Mode.STOPPING)

    def _headline(self, rows: Sequence[Row]) -> str:
        if not rows:
            return "No site has been heard."
        sites = f"{len(rows)} site{'s' * (len(rows) > 1)}"
        if self._problem:
            return f"{sites}, of which nothing is known."
        modes = Counter(row["mode"] or "silent" for row in rows)
        counts = ", ".join(f"{count} {mode}" for mode, count in sorted(modes.items()))
        troubled = sum(not row["ok"] for row in rows)
        noted = sum(row["ok"] and bool(row["findings"]) for row in rows)
        more = f", and {noted} to note" if noted else ""
        return f"{sites}: {counts}. {troubled or 'None'} to look at{more}."


def _fails(found: Finding) -> bool:
    return found.code not in FINDINGS or FINDINGS[found.code].fails


def _by_code(rows: Sequence[Row]) -> list[dict[str, Any]]:
    sites: defaultdict[str, set[str]] = defaultdict(set)
    severities: dict[str, str] = {}
    for row in rows:
        for found in row["findings"]:
            code, severity = found["code"], found["severity"]
            sites[code].add(row["site"])
            severities[code] = min(severities.get(code, severity), severity, key=rank)
    return [
        {"code": c, "severity": severities[c], "count": len(sites[c]), "remedy": remedy_for(c)}
        for c in sorted(sites, key=lambda c: (rank(severities[c]), -len(sites[c]), c))
    ]


def _in_words(age_s: float) -> str:
    for unit, length_s in (("days", 86400), ("h", 3600), ("min", 60)):
        if age_s >= 2 * length_s:
            return f"{age_s // length_s:.0f} {unit}"
    return f"{age_s:.0f} s"
