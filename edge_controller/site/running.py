"""A site over time.

It is built anew for a reload, when it begins or ceases to steer, and when its readings turn out
to come later than its file says.
"""

from dataclasses import replace
from datetime import date

from edge_controller.control.cycle import run_cycle
from edge_controller.control.modes import Mode, mode_of
from edge_controller.control.ports import Devices
from edge_controller.limits.stop import Stops
from edge_controller.site.build import Loaded, Publish, build_site, hand_over


class RunningSite:
    def __init__(
        self, loaded: Loaded, devices: Devices, stops: Stops, today: date, publish: Publish
    ) -> None:
        self.loaded, self.stops, self._publish = loaded, stops, publish
        self.mode, self._today = self._mode(today, ramping=False), today
        self._was_stopped = bool(stops.in_force)
        self._refresh_s = 0.0  # that it was built for, beyond what the file gives
        self._build(devices)

    def cycle(self, now_s: float, time_of_day_s: float, today: date) -> None:
        if self.stops.in_force or self._was_stopped or today != self._today:
            self._follow_mode(now_s, today)
        if self.site.sensors.refresh_s != self._refresh_s:
            self._follow_refresh()
        run_cycle(self.site, now_s, time_of_day_s)

    def reload(self, loaded: Loaded, devices: Devices, now_s: float, today: date) -> None:
        """The new site takes over the old one's set-point, between two cycles."""
        before, self.loaded = self.loaded, loaded
        self.mode = self._mode(today, self._ramping(now_s))
        self._today, self._was_stopped = today, bool(self.stops.in_force)
        self._rebuild(before, devices)

    def _follow_mode(self, now_s: float, today: date) -> None:
        before, self.mode = self.mode, self._mode(today, self._ramping(now_s))
        self._today, self._was_stopped = today, bool(self.stops.in_force)
        # On a resume during the ramp, the law must start from what is left.
        resumed = (before, self.mode) == (Mode.STOPPING, Mode.CONTROL)
        if resumed or before.steers != self.mode.steers:
            self._renew()

    def _follow_refresh(self) -> None:
        before_s, self._refresh_s = self._refresh_s, self.site.sensors.refresh_s
        self._renew()
        if self._refresh_s > before_s:  # vars from before the set-point turned may have been blamed
            for inverter in self.site.sensors.image.inverters:
                inverter.vars_reversed = False

    def _renew(self) -> None:
        failures = self.site.laws.failures
        self._rebuild(self.loaded, self.site.devices)
        self.site.laws.failures = failures

    def _build(self, devices: Devices) -> None:
        written = self.loaded.file
        file = written.with_refresh(self._refresh_s)
        self.site, self.inbox, self.energy = build_site(
            replace(self.loaded, file=file),
            devices,
            self.stops,
            not self.mode.steers,
            self._publish,
        )
        self.site.sensors.expect([table.refresh_s for table in written.inverter])
        self.site.laws.allow_for(file.refresh_s)
        for limit in self.site.limits:
            limit.allow_for(file.refresh_s)

    def _rebuild(self, before: Loaded, devices: Devices) -> None:
        site, inbox = self.site, self.inbox
        self._build(devices)
        hand_over(site, before.file, self.site, self.loaded.file)
        self.inbox.take_over(inbox)

    def _ramping(self, now_s: float) -> bool:
        if not self.stops.in_force or not self.mode.steers:
            return False
        file, steering = self.loaded.file, self.site.sensors.image.last.law is not None
        can_fade = steering and file.control.mode == "control" and bool(file.inverter)
        return can_fade and self.stops.share(now_s) > 0

    def _mode(self, today: date, ramping: bool) -> Mode:
        control, stopped = self.loaded.file.control, bool(self.stops.in_force)
        return mode_of(control.mode, control.alternate_days, today, stopped, ramping)
