"""Whether each inverter obeys, by its measured power. A read-back proves nothing."""

import math
from collections.abc import Sequence

from edge_controller.control.alarms import Alarm, alarm
from edge_controller.control.gains import clip
from edge_controller.control.image import InverterImage, ProcessImage
from edge_controller.control.ports import Limit
from edge_controller.control.signals import FULL_VARS_FROM_PU

# IEEE 1547 lets a power reading be 5 % out, and 1547.1 passes one and a half times that.
_TOLERANCE_PU = 0.075


class _Watch:
    def __init__(self, patience_s: float) -> None:
        self._patience_s = patience_s
        self._since_s: dict[str, float] = {}
        self.ignores_vars = False

    def see(self, inverter: InverterImage, now_s: float) -> None:
        reading = inverter.reading
        if not reading or (rating := reading.rating) is None or (p_w := reading.p_w) is None:
            return
        slack, q_var = _TOLERANCE_PU * rating.va_max, reading.q_var
        cap_w, wanted_var = inverter.set_point.cap_w, inverter.set_point.q_var
        above, astray, opposite = cap_w is not None and p_w > cap_w + slack, False, False
        if wanted_var is not None and q_var is not None and abs(q_var - wanted_var) > slack:
            # At low power, or with watts first on the kVA circle, fewer vars are no fault.
            room_var = math.sqrt(max(rating.va_max**2 - p_w**2, 0.0))
            room_var *= p_w >= FULL_VARS_FROM_PU * rating.w_max
            low_var, high_var = sorted((clip(wanted_var, -room_var, room_var), wanted_var))
            astray = not low_var - slack <= q_var <= high_var + slack
            opposite = astray and q_var * wanted_var < 0 and 0.5 < abs(q_var / wanted_var) < 2
        if above or astray or self._since_s:
            inverter.ignores_cap = self._lasts("cap", above, now_s)
            self.ignores_vars = self._lasts("vars", astray, now_s)
            inverter.vars_reversed |= self._lasts("reversed", opposite, now_s)

    def _lasts(self, name: str, holds: bool, now_s: float) -> bool:
        if not holds:
            self._since_s.pop(name, None)
            return False
        return now_s - self._since_s.setdefault(name, now_s) >= self._patience_s


class Tracking(Limit):
    def __init__(self, period_s: float, responses_s: Sequence[float]) -> None:
        self._watches = [_Watch(max(8 * period_s, 3 * response_s)) for response_s in responses_s]
        self._inverters: Sequence[InverterImage] = ()

    def pauses_law(self, image: ProcessImage) -> bool:
        self._inverters = image.inverters
        for index, inverter in enumerate(image.inverters):
            if inverter.fresh and not image.shadow:
                self._watches[index].see(inverter, image.now_s)
        return False

    def alarms(self) -> list[Alarm]:
        alarms = []
        for inverter, watch in zip(self._inverters, self._watches, strict=False):
            device = f'Inverter "{inverter.name}"'
            if inverter.vars_reversed:
                alarms.append(alarm("var-sign-reported", device=device))
            elif inverter.reading:
                ignored = {"var set-point": watch.ignores_vars, "cap": inverter.ignores_cap}
                alarms += [
                    alarm("set-point-ignored", device=device, what=what)
                    for what in ignored
                    if ignored[what]
                ]
        return alarms
