"""One cycle of one site. The daemon and the memory bench supply only the clock and the ports."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

from edge_controller.control.alarms import Alarm
from edge_controller.control.decision import Decision
from edge_controller.control.fallback import FallbackChain
from edge_controller.control.image import ProcessImage, Readings
from edge_controller.control.ports import Devices, Inbox, Limit
from edge_controller.control.sensors import Sensors


@dataclass(frozen=True, kw_only=True)
class Site:
    """A coordinator is a site with no inverters."""

    devices: Devices
    sensors: Sensors
    inbox: Inbox
    laws: FallbackChain
    limits: Sequence[Limit]
    publish: Callable[[ProcessImage, Decision], None]

    @cached_property
    def before_the_law(self) -> list[Callable[[ProcessImage], bool]]:
        """Most limits act at only one of the two places, and a call costs as much as a check."""
        return [m.pauses_law for m in self.limits if type(m).pauses_law is not Limit.pauses_law]

    @cached_property
    def after_the_law(self) -> list[Callable[[Decision, ProcessImage], Decision]]:
        return [m.apply for m in self.limits if type(m).apply is not Limit.apply]

    def alarms(self) -> list[Alarm]:
        of_limits = [alarm for limit in self.limits for alarm in limit.alarms()]
        of_devices = self.devices.alarms() + self.sensors.alarms()
        return of_devices + self.laws.alarms() + of_limits + self.inbox.alarms()


def run_cycle(site: Site, now_s: float, time_of_day_s: float) -> None:
    """Nothing in it waits."""
    devices = site.devices
    image = site.sensors.freeze(_read(devices), now_s, time_of_day_s)

    for pauses_law in site.before_the_law:
        if pauses_law(image):
            image.paused = True
    decision = site.laws.hold(image) if image.paused else site.laws.step(image, site.inbox)
    for apply_limit in site.after_the_law:
        decision = apply_limit(decision, image)

    for index, set_point in enumerate(decision.written):
        devices.inverters[index].write(set_point)
    for name, device in devices.grid.items():
        device.write(decision.targets.get(name))
    site.sensors.remember(decision)
    site.publish(image, decision)


def _read(devices: Devices) -> Readings:
    grid = devices.grid
    return Readings(
        [inverter.read() for inverter in devices.inverters],
        devices.meter.read() if devices.meter else None,
        devices.load_meter.read() if devices.load_meter else None,
        {n: at for n, device in grid.items() if (at := device.read())} if grid else {},
    )
