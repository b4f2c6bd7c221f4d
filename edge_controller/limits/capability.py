"""Between the law and one inverter: its limits, the ramp, the dead band, and whether it obeys."""

import math

from edge_controller.api import SetPoint, clip
from edge_controller.control.signals import RELEASED, InverterSetPoint, Rating, Reading
from edge_controller.site.file import ControlSettings

# IEEE 1547 lets a power reading be 5 % out, and 1547.1 passes one and a half times that.
_TOLERANCE_PU = 0.075
FULL_VARS_FROM_PU = 0.2  # of rated watts; below it an inverter may give fewer vars


class Guard:
    def __init__(self, control: ControlSettings, response_s: float) -> None:
        self._control = control
        self._patience_s = max(8 * control.period_s, 3 * response_s)
        self._since_s: dict[str, float] = {}
        self.set_point = RELEASED
        self.var_share = 0.0  # of the set-point, which the ramp may hold back
        self.ignores_vars = False
        self.ignores_cap = False
        self.vars_reversed = False  # for good: only a changed site file can mend it

    def limit(self, command: SetPoint, reading: Reading, use_vars: bool) -> None:
        """Set this inverter's part of the command: the same share of its own rating for each."""
        rating = reading.rating
        if rating is None:
            self.release()
            return
        takes_vars = bool(rating.var_inject_max or rating.var_absorb_max)
        use_vars = (
            use_vars and takes_vars and not self.vars_reversed and bool(self._control.max_var_pu)
        )
        use_cap = rating.lowest_cap_pu < 1 and bool(self._control.max_curtail_pu)
        cap_w = self._cap(command.cap_pu, reading.p_w or 0.0, rating) if use_cap else math.inf
        self.set_point = InverterSetPoint(
            q_var=self._vars(command.var_share, rating) if use_vars else None,
            # An idle 100 % would outrank some inverters' own export cap.
            cap_w=cap_w if cap_w < rating.w_max else None,
        )

    def var_range(self, rating: Rating) -> tuple[float, float]:
        allowed_var = 0.0 if self.vars_reversed else self._control.max_var_pu * rating.va_max
        return -min(rating.var_absorb_max, allowed_var), min(rating.var_inject_max, allowed_var)

    def release(self) -> None:
        self.set_point = RELEASED
        self._since_s.clear()

    def watch(self, reading: Reading, now_s: float) -> None:
        """Compare a fresh reading with the set-point in force. A read-back proves nothing."""
        rating, p_w, q_var = reading.rating, reading.p_w, reading.q_var
        if rating is None or p_w is None:
            return
        slack = _TOLERANCE_PU * rating.va_max
        cap_w, wanted_var = self.set_point.cap_w, self.set_point.q_var
        self.ignores_cap = self._lasts("cap", cap_w is not None and p_w > cap_w + slack, now_s)
        astray = opposite = False
        if wanted_var is not None and q_var is not None:
            # At low power, or with watts first on the kVA circle, fewer vars are no fault.
            room_var = math.sqrt(max(rating.va_max**2 - p_w**2, 0.0))
            room_var *= p_w >= FULL_VARS_FROM_PU * rating.w_max
            least_var = clip(wanted_var, -room_var, room_var)
            low_var, high_var = sorted((least_var, wanted_var))
            astray = not low_var - slack <= q_var <= high_var + slack
            opposite = astray and q_var * wanted_var < 0 and 0.5 < abs(q_var / wanted_var) < 2
        self.ignores_vars = self._lasts("vars", astray, now_s)
        self.vars_reversed |= self._lasts("reversed", opposite, now_s)

    def _lasts(self, name: str, holds: bool, now_s: float) -> bool:
        if not holds:
            self._since_s.pop(name, None)
            return False
        return now_s - self._since_s.setdefault(name, now_s) >= self._patience_s

    def _vars(self, share: float, rating: Rating) -> float:
        low_var, high_var = self.var_range(rating)
        wanted_var = share * (high_var if share > 0 else -low_var)
        last_var = self.set_point.q_var or 0.0
        step_var = self._control.ramp_pu_per_s * self._control.period_s * rating.va_max
        ramped_var = clip(wanted_var, last_var - step_var, last_var + step_var)
        q_var = self._steady(last_var, wanted_var, ramped_var, (low_var, 0.0, high_var), rating)
        self.var_share = q_var and q_var / (high_var if q_var > 0 else -low_var)
        return q_var

    def _cap(self, cap_pu: float, p_w: float, rating: Rating) -> float:
        low_w = max(rating.lowest_cap_pu, 1 - self._control.max_curtail_pu) * rating.w_max
        wanted_w = cap_pu * rating.w_max
        last_w = rating.w_max if self.set_point.cap_w is None else self.set_point.cap_w
        step_w = self._control.ramp_pu_per_s * self._control.period_s * rating.w_max
        # The ramp is for the output, which a cap moves only once it is below it.
        ramped_w = clip(wanted_w, min(last_w, p_w) - step_w, last_w + step_w)
        return self._steady(last_w, wanted_w, ramped_w, (low_w, rating.w_max), rating)

    def _steady(
        self, last: float, wanted: float, ramped: float, stops: tuple[float, ...], rating: Rating
    ) -> float:
        """Stay put within the dead band, but always come to rest exactly on a limit or on idle."""
        band = self._control.dead_band_pu * rating.va_max
        value = ramped if abs(wanted - last) > band else last
        for stop in stops:
            if abs(wanted - stop) <= band / 2 and ramped == wanted:
                value = stop
        return clip(value, stops[0], stops[-1])
