"""Whether a hybrid's battery has room for more sun. While it has, a cap loses none."""

import math

from edge_controller.control.signals import Battery

TRICKLE_PU = 0.01  # of the inverter's rated watts
_MOVE_PU = 0.02
# States of charge.
TAPERS_PU = 0.9  # from here on, it may take less than it is offered
_FULL_PU = 0.98


def may_charge(battery: Battery, w_max: float) -> bool:
    if battery.charging_w is not None:
        return battery.charging_w > TRICKLE_PU * w_max
    if battery.charge_pu is None:
        return battery.discharging is False
    return not battery.discharging and battery.charge_pu < _FULL_PU


class Charging:
    """The most that it takes shows when the output moves and the charging does not."""

    def __init__(self) -> None:
        self._most_pu = math.inf
        self._level_pu = self._p_then_pu = math.nan

    def has_room(self, p_pu: float, charging_pu: float, charge_pu: float | None) -> bool:
        """Call it with each reading. Powers are in per unit of the inverter's rated watts."""
        if not abs(charging_pu - self._level_pu) < TRICKLE_PU / 2:
            self._level_pu, self._p_then_pu = charging_pu, p_pu
        elif charging_pu > TRICKLE_PU and abs(p_pu - self._p_then_pu) > _MOVE_PU:
            self._most_pu = charging_pu
        if charging_pu > self._most_pu + TRICKLE_PU:
            self._most_pu = math.inf
        below_its_most = TRICKLE_PU < charging_pu < self._most_pu - TRICKLE_PU
        return below_its_most and (charge_pu or 0.0) < TAPERS_PU
