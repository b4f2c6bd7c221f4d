"""A line when something changes, and never one a cycle."""

import logging
import math
import time

from edge_controller.core.decision import Decision
from edge_controller.site import SiteFile

log = logging.getLogger(__name__)

_QUIET_S = 60.0  # between lines about things that come and go with the clouds
_IDLE = 0.02


class SiteLog:
    def __init__(self, site: SiteFile) -> None:
        self._site = site
        self._alarms: list[str] = []
        self._law: str | None = None
        self._activity: str | None = None
        self._seen: set[str] = set()
        self._skipped = 0
        self._activity_at_s = self._skipped_at_s = -math.inf

    def note(self, decision: Decision, alarms: list[str], skipped: int) -> None:
        name, now_s = self._site.name, time.monotonic()
        for alarm in alarms:
            if alarm not in self._alarms:
                log.warning("%s: %s", name, alarm)
        for alarm in self._alarms:
            if alarm not in alarms:
                log.info("%s: Cleared: %s.", name, alarm.partition(", because")[0].split(". ")[0])
        self._alarms = alarms

        if decision.law != self._law:
            self._law = decision.law
            log.info("%s: %s", name, self._rung(decision.law))
        activity = _activity(decision)
        news = activity not in self._seen or now_s > self._activity_at_s + _QUIET_S
        if decision.view and decision.law and activity != self._activity and news:
            self._seen.add(activity)
            self._activity, self._activity_at_s = activity, now_s
            shadow = " (shadow: not written)" if self._site.control.mode == "shadow" else ""
            log.info("%s: At %.3f pu, %s%s.", name, decision.view.v_high_pu, activity, shadow)
        if skipped > self._skipped and now_s > self._skipped_at_s + _QUIET_S:
            log.warning("%s: Skipped %d late cycles.", name, skipped - self._skipped)
            self._skipped, self._skipped_at_s = skipped, now_s

    def _rung(self, law: str | None) -> str:
        if law is None:
            return "The inverters are on their own settings, for want of a good reading."
        alone = (
            ""
            if law == self._site.control.law
            else f", until {self._site.control.law} has the messages it needs"
        )
        return f"The law in force is {law}{alone}."


def _activity(decision: Decision) -> str:
    command = decision.command
    if command.cap_pu < 1 - _IDLE:
        return "capping watts"
    if abs(command.var_share) < _IDLE:
        return "using no vars and no cap"
    return "injecting vars" if command.var_share > 0 else "absorbing vars"
