"""One site's own cycle, on readings that a test makes up."""

from datetime import date

from edge_controller.control.modes import Mode
from edge_controller.control.ports import Devices
from edge_controller.control.signals import RELEASED, Rating, Reading
from edge_controller.limits.stop import Stops
from edge_controller.site.build import load
from edge_controller.site.file import SiteFile
from edge_controller.site.running import RunningSite
from edge_controller.telemetry.record import Record

RATING = Rating(w_max=10_000, va_max=10_000, var_inject_max=5000, var_absorb_max=5000)
TODAY = date(2026, 6, 1)


def site_file(control=None, inverter=None, count=1, **tables):
    roofs = [
        {"name": f"roof-{k}", "url": f"tcp://roof-{k}", "nominal_v": 240, "response_s": 1.0}
        | (inverter or {})
        for k in range(count)
    ]
    control = {"mode": "control"} | (control or {})
    return SiteFile.model_validate({"control": control, "inverter": roofs} | tables)


class Wire:
    reading, set_point = None, RELEASED

    def read(self):
        return self.reading

    def write(self, set_point):
        self.set_point = set_point

    def alarms(self):
        return []


class OneSite:
    def __init__(self, file, now_s=0.0):
        self.wires, self.now_s, self.today = [Wire() for _ in file.inverter], now_s, TODAY
        self.stops, self.meter = Stops({}), Wire() if file.meter else None
        self._devices = Devices(inverters=self.wires, meter=self.meter)
        self.running = RunningSite(load(file), self._devices, self.stops, TODAY, self._publish)

    def cycle(self, *readings):
        """Returns the first inverter's set-point."""
        self.now_s += self.running.loaded.file.control.period_s
        for wire, reading in zip(self.wires, readings, strict=True):
            wire.reading = reading
        self.running.cycle(self.now_s, 43200.0, self.today)
        return self.wires[0].set_point

    def reading(self, v_pu=1.0, p_w=8000.0, **values):
        """From an inverter that obeys its var set-point, and whose voltage never looks frozen."""
        values = {"q_var": self.wires[0].set_point.q_var or 0.0, "rating": RATING} | values
        wobble_pu = 1e-9 * (self.now_s % 7)
        return Reading(taken_at_s=self.now_s, voltages_pu=(v_pu + wobble_pu,), p_w=p_w, **values)

    def run(self, cycles, *arguments, **values):
        return [self.cycle(self.reading(*arguments, **values)) for _ in range(cycles)]

    def closed_loop(self, cycles, per_var_pu, source_pu):
        """On a grid that answers at once. Returns the last set-point, and the limits' causes."""
        held, causes = self.wires[0].set_point, set()
        for _ in range(cycles):
            p_w = min(8000, 8000 if held.cap_w is None else held.cap_w)
            v_pu = source_pu + (per_var_pu * (held.q_var or 0) + 0.1 * (p_w - 8000)) / 10_000
            held = self.cycle(self.reading(v_pu, p_w))
            causes.add(self.decision.cause)
        return held, causes

    def reload(self, file):
        self.running.reload(load(file), self._devices, self.now_s, self.today)

    def codes(self):
        return [alarm.code for alarm in self.running.site.alarms()]

    def _publish(self, image, decision):
        self.image, self.decision = image, decision
        self.messages = self.running.inbox.messages(decision, image.now_s)


def record_of(file, image, decision, unix_s=0, mode=Mode.CONTROL, alarms=()):
    return Record(
        site=file,
        unix_s=unix_s,
        utc_offset_s=0,
        mode=mode,
        now_s=image.now_s,
        readings=image.readings,
        pcc=image.pcc,
        decision=decision,
        alarms=alarms,
        peers={},
        lost_kwh=0.0,
        available_kwh=0.0,
        holding=False,
        stops={},
        counts={},
        dropped={},
        took_s=0,
    )
