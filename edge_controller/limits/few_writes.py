"""Steer an inverter that has a write budget: in few, large steps, and ahead of need.

A law expects each wish to be carried out. So it is shown the voltage that its wish would give,
and not the one that the held set-points give. Its wish then stays a measure of the need.
"""

import math
from collections.abc import Sequence
from typing import Self

from edge_controller.api import Parameters
from edge_controller.control.alarms import Alarm, alarm
from edge_controller.control.decision import Decision, Move
from edge_controller.control.gains import clip
from edge_controller.control.image import Pcc, ProcessImage
from edge_controller.control.ports import Limit
from edge_controller.control.signals import RELEASED, Allowance, InverterSetPoint
from edge_controller.limits.slow_sign import SlowSign
from edge_controller.limits.slow_steps import CapSteps, Moment, Pace, VarSteps, pace_for

_BLIND_S = 600.0  # it outlasts a trip, after which the same set-points are needed at once
_QUEUED_S = 30.0  # until a write of ours shows in the allowance
_AT_CAP_PU = 0.02


class _Slow:
    """What is known of one inverter."""

    def __init__(self) -> None:
        self.vars, self.cap, self.sign = VarSteps(), CapSteps(), SlowSign()
        self.share, self.cap_pu = 0.0, 1.0  # in force
        self.hold_until_s = -math.inf  # with no reading
        self.asked_s: list[float] = []  # the latest writes
        self._paced: tuple[tuple[int, float], Pace] | None = None

    def pace(self, allowance: Allowance, now_s: float) -> Pace:
        key = allowance.spare, now_s // _QUEUED_S
        if not self._paced or self._paced[0] != key:
            self._paced = key, pace_for(allowance, now_s)
        return self._paced[1]

    def spare(self, allowance: Allowance, now_s: float) -> int:
        if not self.asked_s or self.asked_s[-1] < now_s - _QUEUED_S:
            return allowance.spare
        counted_s = max((now_s - _QUEUED_S, *allowance.written_s[-1:]))
        return max(allowance.spare - sum(at_s > counted_s for at_s in self.asked_s), 0)

    def asked(self, now_s: float) -> None:
        self.asked_s = [*self.asked_s[-1:], now_s]


class FewWrites(Limit):
    """It overrules the ramp and the dead band, for those inverters alone."""

    def __init__(self, parameters: Parameters, wiring: Sequence[object]) -> None:
        """`wiring` has each inverter's place and signs. What is known of it stays while they do."""
        self._parameters, self._wiring = parameters, wiring
        self._slow: dict[int, _Slow] = {}

    def take_over(self, old: Self) -> None:
        for index, slow in old._slow.items():
            if (wiring := old._wiring[index]) in self._wiring:
                self._slow[self._wiring.index(wiring)] = slow

    def pauses_law(self, image: ProcessImage) -> bool:
        if image.pcc and len(self._slow) == len(image.inverters):  # or it passes for a cloud
            image.pcc.ceiling_pu = min(image.pcc.ceiling_pu, image.cap_pu)
        return False

    def apply(self, decision: Decision, image: ProcessImage) -> Decision:
        for index, inverter in enumerate(image.inverters):
            if (reading := inverter.reading) and reading.allowance and index not in self._slow:
                self._slow[index] = _Slow()
            if slow := self._slow.get(index):
                decision.set_points[index] = _kept(slow, index, decision, image)
                inverter.var_share = 0.0  # so that the sign test starts no trial for it
        if decision.stepped and image.pcc and self._slow:
            self._steer(decision, image, image.pcc)
        elif decision.law is None:
            image.unwished_pu = 0.0
        return decision

    def alarms(self) -> list[Alarm]:
        return [alarm("var-sign-wrong")] * any(slow.sign.wrong for slow in self._slow.values())

    def _steer(self, decision: Decision, image: ProcessImage, pcc: Pcc) -> None:
        parameters, floors_pu, unwished_va, total_va = self._parameters, [], 0.0, 0.0
        for move in decision.moves:
            inverter, slow = image.inverters[move.index], self._slow.get(move.index)
            total_va += move.rating.va_max
            if not slow or not (reading := inverter.reading):
                continue
            if not (allowance := reading.allowance):  # a reload has taken its budget away
                decision.set_points[move.index] = RELEASED
                continue
            at = Moment(
                parameters=parameters,
                pace=slow.pace(allowance, image.now_s),
                now_s=image.now_s,
                over_pu=pcc.v_high_pu - parameters.target_high_pu,
                under_pu=parameters.target_low_pu - pcc.v_low_pu,
                p_pu=(reading.p_w or 0.0) / move.rating.w_max,
                spare=slow.spare(allowance, image.now_s),
            )
            slow.hold_until_s = image.now_s + min(at.pace.wait_s, _BLIND_S)
            held = inverter.set_point
            q_var = _vars(slow, move, held.q_var, at)
            cap_w = _cap(slow, move, held.cap_w, decision.floor_pu, at, image)
            if (q_var, cap_w) != (held.q_var, held.cap_w):
                decision.set_points[move.index] = InverterSetPoint(q_var=q_var, cap_w=cap_w)
            unwished_va += move.rating.va_max * _unwished_pu(slow, decision, at)
            # With no write to spare, it may ask its peers for all that they can give.
            floors_pu.append(slow.cap.lowest_pu(slow.cap_pu, at) if at.spare else 0.0)
        image.unwished_pu = unwished_va / total_va if total_va else 0.0
        # With no fast inverter to do as the law says, the site's set-point is the one that is held.
        if floors_pu and len(floors_pu) == len(decision.moves):
            steered = [self._slow[move.index] for move in decision.moves]
            decision.floor_pu = max(decision.floor_pu, min(floors_pu))
            share = max((slow.share for slow in steered), key=abs)
            cap_pu = min(slow.cap_pu for slow in steered)
            if cap_pu < 1 == decision.cap_pu or abs(share) > 2 * abs(decision.var_share):
                decision.cause = decision.cause or "ahead of need, to spare its writes"
            decision.var_share, decision.cap_pu = share, cap_pu


def _kept(slow: _Slow, index: int, decision: Decision, image: ProcessImage) -> InverterSetPoint:
    """What it holds unless a step is due."""
    inverter = image.inverters[index]
    if image.stopping:
        return RELEASED
    if inverter.reading is None or image.blind:
        return inverter.set_point if image.now_s < slow.hold_until_s else RELEASED
    if decision.law is None:  # none is left, or none has run since the readings came back
        return RELEASED if decision.stepped else inverter.set_point
    if any(move.index == index for move in decision.moves):
        return inverter.set_point
    return decision.set_points[index]  # the same, unless its cap is lifted for a battery


def _vars(slow: _Slow, move: Move, held_var: float | None, at: Moment) -> float | None:
    slow.share = held = _share(held_var or 0.0, move)
    trial = slow.sign.wants_release(held, at) and at.spare > 2
    if move.wanted_var is None or slow.sign.wrong or trial:
        share = 0.0
    elif abs(held) > 1:  # a reload has narrowed its bounds
        share = math.copysign(bool(at.spare), held)
    else:
        wish = _share(clip(move.wanted_var, move.low_var, move.high_var), move)
        share = slow.vars.step(held, wish, at)
    if share == held:
        return held_var
    if trial:
        slow.vars.wait(at.now_s)
    if share < held:
        slow.cap.wait(at)
    slow.sign.stepped(share - held, at, trial)
    slow.asked(at.now_s)
    slow.share, at.spare = share, max(at.spare - 1, 0)
    return share * (move.high_var if share > 0 else -move.low_var) or None


def _share(q_var: float, move: Move) -> float:
    return q_var / max(move.high_var if q_var > 0 else -move.low_var, 1e-9)


def _cap(
    slow: _Slow,
    move: Move,
    held_w: float | None,
    floor_pu: float,
    at: Moment,
    image: ProcessImage,
) -> float | None:
    w_max = move.rating.w_max
    slow.cap_pu = held_pu = 1.0 if held_w is None else held_w / w_max
    low_pu = 1.0 if move.wanted_w is None else move.low_w / w_max
    if held_pu < low_pu - 1e-9:  # its bounds have risen
        cap_pu = min(low_pu + at.pace.cap_lead_pu, 1.0) if at.spare else 1.0
    else:
        wish_pu = 1.0 if move.wanted_w is None else max(move.wanted_w / w_max, low_pu)
        cap_pu = slow.cap.step(held_pu, wish_pu, floor_pu, at)
        cap_pu = max(cap_pu, min(low_pu, held_pu))
    if abs(cap_pu - held_pu) < 1e-9 or (cap_pu > held_pu and image.frequency_high):
        return held_w
    slow.asked(at.now_s)
    slow.cap_pu = cap_pu
    return cap_pu * w_max if cap_pu < 1 else None


def _unwished_pu(slow: _Slow, decision: Decision, at: Moment) -> float:
    """How much higher the voltage would be without what is held beyond the law's wish."""
    low, high = sorted((0.0, slow.share))
    rise_pu = at.parameters.var_authority_pu * (clip(decision.var_share, low, high) - slow.share)
    if at.p_pu > slow.cap_pu - _AT_CAP_PU and decision.floor_pu < 1:
        rise_pu += at.parameters.watt_authority_pu * max(decision.cap_pu - slow.cap_pu, 0.0)
    return rise_pu
