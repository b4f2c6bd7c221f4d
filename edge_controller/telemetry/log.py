"""A line when something changes, and never one a cycle."""

import logging
import math

from edge_controller.control.modes import WORDS, Mode
from edge_controller.site.file import SiteFile
from edge_controller.telemetry.record import Record
from edge_controller.telemetry.release_estimate import Span, warning_about

log = logging.getLogger(__name__)

_QUIET_S = 60.0  # between lines about things that come and go with the clouds
_CLEARS_AFTER = 5  # cycles, so that an alarm that flickers is logged once


class SiteLog:
    def __init__(self, site: SiteFile, mode: Mode) -> None:
        control = site.control
        log.info(
            "%s: %s. The law is %s, every %g s, for %g to %g pu.",
            *(site.name, WORDS[mode], control.law, control.period_s),
            *(control.v_min_pu, control.v_max_pu),
        )
        self._alarms: dict[str, int] = {}  # each with the last cycle that had it
        self._mode = mode
        self._law: str | None = None
        self._activity: str | None = None
        self._seen: set[str] = set()
        self._counts: dict[str, tuple[int, float]] = {}  # as last logged, and when
        self._activity_at_s = -math.inf

    def note(self, record: Record, let_go_pu: Span | None) -> None:
        name, decision, now_s = record.site.name, record.decision, record.now_s
        self._note_mode(record, let_go_pu)
        self._note_alarms(record)
        if decision.law != self._law:
            self._law = decision.law
            log.info("%s: %s", name, record.active_law)
        activity = record.activity
        news = activity not in self._seen or now_s > self._activity_at_s + _QUIET_S
        if record.pcc and decision.law and activity != self._activity and news:
            self._seen.add(activity)
            self._activity, self._activity_at_s = activity, now_s
            shadow = "" if record.mode.steers else " (shadow: not written)"
            log.info("%s: At %.3f pu, %s%s.", name, record.pcc.v_high_pu, activity, shadow)
        self._note_count(record, "Skipped %d late cycles.", record.counts["skipped"])
        self._note_count(record, "Dropped %d bad messages.", sum(record.dropped.values()))

    def _note_mode(self, record: Record, let_go_pu: Span | None) -> None:
        before, self._mode, control = self._mode, record.mode, record.site.control
        if before is not record.mode:
            log.info("%s: %s.", record.site.name, WORDS[record.mode])
            warning = warning_about(let_go_pu, (control.v_min_pu, control.v_max_pu))
            if before is Mode.CONTROL and warning:
                log.warning("%s: %s", record.site.name, warning)

    def _note_alarms(self, record: Record) -> None:
        name, cycle = record.site.name, record.counts["cycles"]
        for alarm in record.alarms:
            if alarm.text not in self._alarms:
                log.warning("%s: %s [%s]", name, alarm.text, alarm.code)
            self._alarms[alarm.text] = cycle
        for text in [text for text, last in self._alarms.items() if cycle - last > _CLEARS_AFTER]:
            del self._alarms[text]
            if _gist(text) not in map(_gist, self._alarms):
                log.info("%s: Cleared: %s.", name, _gist(text))

    def _note_count(self, record: Record, line: str, count: int) -> None:
        logged, at_s = self._counts.get(line, (0, -math.inf))
        if count > logged and record.now_s > at_s + _QUIET_S:
            log.warning(f"%s: {line}", record.site.name, count - logged)
            self._counts[line] = count, record.now_s


def _gist(alarm: str) -> str:
    return alarm.partition(", because")[0].split(". ")[0].rstrip(".")
