"""Withdraw the cut while it has cost more of today's energy than the owner allows.

The allowance grows with the energy that has been available so far, so any part of a day that
starts with it keeps to the share too.
"""

import math
from typing import Self

from edge_controller.control.alarms import Alarm, alarm
from edge_controller.control.decision import Decision
from edge_controller.control.image import ProcessImage
from edge_controller.control.ports import Limit
from edge_controller.limits.energy import EnergyAccount

_ADVANCE_H = 2 / 60  # of rated power, counted as available before any has been
_RESUME_SHARE = 0.9  # of the allowance
_REST_S = 300.0
_ALARM_STAYS_S = 60.0


class Budget(Limit):
    def __init__(self, most_pct: float, target_pu: float, account: EnergyAccount) -> None:
        self._share, self._target_pu, self._account = most_pct / 100, target_pu, account
        self._spent = self._wanted = False
        self._rest_until_s = self._wanted_until_s = -math.inf

    def take_over(self, old: Self) -> None:
        self._spent = old._spent

    def apply(self, decision: Decision, image: ProcessImage) -> Decision:
        self._wanted &= decision.law is not None
        if not decision.stepped:
            return decision
        account = self._account
        allowed_kwh = self._share * max(account.available_kwh, _ADVANCE_H * account.rated_kw)
        if not self._spent and account.lost_kwh >= allowed_kwh and decision.cap_pu < 1:
            self._spent, self._rest_until_s = True, image.now_s + _REST_S
        elif image.now_s >= self._rest_until_s and account.lost_kwh < _RESUME_SHARE * allowed_kwh:
            self._spent = False
        if self._spent:
            decision.cap_pu = decision.floor_pu = 1.0
        if image.pcc and image.pcc.v_high_pu > self._target_pu:
            self._wanted_until_s = image.now_s + _ALARM_STAYS_S
        self._wanted = image.now_s < self._wanted_until_s
        return decision

    def alarms(self) -> list[Alarm]:
        return [alarm("budget-spent")] if self._spent and self._wanted else []
