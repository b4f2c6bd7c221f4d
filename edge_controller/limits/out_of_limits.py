"""Say so when the voltage stays beyond a limit under control."""

from edge_controller.control.alarms import Alarm, alarm
from edge_controller.control.image import ProcessImage
from edge_controller.control.ports import Limit


class OutOfLimits(Limit):
    def __init__(self, limits_pu: tuple[float, float], period_s: float, response_s: float) -> None:
        (self._low_pu, self._high_pu), self._period_s = limits_pu, period_s
        self._patience_s = max(120.0, 30 * (response_s + period_s))
        self._beyond_s, self._blind = 0.0, True

    def pauses_law(self, image: ProcessImage) -> bool:
        self._blind = image.blind
        if pcc := image.pcc:
            within = self._low_pu <= pcc.v_low_pu and pcc.v_high_pu <= self._high_pu
            self._beyond_s = 0.0 if within else self._beyond_s + self._period_s
        return False

    def alarms(self) -> list[Alarm]:
        lasts = self._beyond_s > self._patience_s and not self._blind
        return [alarm("voltage-not-held")] if lasts else []
