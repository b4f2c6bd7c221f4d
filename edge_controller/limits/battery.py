"""Keep our cap off a battery's discharge. `docs/pilot/hybrids.md` gives the rules.

A cap limits a hybrid's AC output, so one below the house's load makes the house buy what the
battery would have given. In the sun that does not show: the battery rests or charges.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Self

from edge_controller.api import Parameters
from edge_controller.control.alarms import Alarm, alarm
from edge_controller.control.decision import Decision, Move
from edge_controller.control.image import InverterImage, ProcessImage
from edge_controller.control.ports import Limit
from edge_controller.control.signals import FULL_VARS_FROM_PU, Allowance, Battery, Reading
from edge_controller.control.write_budget import DAY_S
from edge_controller.limits.charging import TAPERS_PU, TRICKLE_PU, may_charge

# Of rated watts.
_HEADROOM_PU, _FEW_WRITES_HEADROOM_PU = 0.1, 0.2  # above the load, which may rise
# With no load meter. A discharge shows only once the sun is below the cap, so never under 0.
_UNMETERED_FLOOR_PU = FULL_VARS_FROM_PU
_SUNNY_PU = 0.05  # of charging
_AT_CAP_PU = 0.02

_METERED_S, _UNMETERED_S = 30.0, 120.0  # for which a load that has gone still counts, at least
_METER_LASTS_S = 10.0
_CLOUD_S = 600.0
_ALARM_STAYS_S = 60.0
_UNKNOWN = Battery()
_CHARGES = "and sun above the cap goes into the battery first"


class _Floor:
    """Above a load. It rises at once and falls late, in steps, so that the cap is seldom moved."""

    def __init__(self) -> None:
        self.pu = self._peak_pu = 0.0
        self._since_s = -math.inf

    def see(self, load_pu: float, headroom_pu: float, lasts_s: float, now_s: float) -> None:
        needed_pu = load_pu + headroom_pu
        self._peak_pu = max(self._peak_pu, needed_pu)
        if needed_pu > self.pu + headroom_pu / 2:
            self.pu, self._peak_pu, self._since_s = needed_pu, 0.0, now_s
        elif now_s - self._since_s >= lasts_s:
            if self._peak_pu < self.pu - headroom_pu / 2:
                self.pu = self._peak_pu
            self._peak_pu, self._since_s = 0.0, now_s


class _Hybrid:
    """What one inverter's battery leaves of a cap. Powers are in per unit of its rated watts."""

    def __init__(self) -> None:
        self.battery = _UNKNOWN
        self.lifted = True  # it gets no cap at all
        self.floor_pu = 1.0
        self.lasting_floor_pu = 0.0  # without the loads that have gone
        self.in_the_way = False  # a cap would be in the way of its discharge
        self.charged_by_cap = False
        self.may_block_until_s = self.spared_until_s = -math.inf
        self._floor = _Floor()
        self._rests_until_s = self._known_at_s = -math.inf
        self._idle_at_s = -math.inf  # when it last did not discharge
        self._uncapped_pu = self._most_charging_pu = 0.0  # before this cap, and under it

    def see(
        self,
        reading: Reading,
        w_max: float,
        cap_w: float | None,
        load_w: float | None,
        now_s: float,
        settling_s: float,
    ) -> None:
        battery = reading.battery or _UNKNOWN
        if battery.discharging is not None:
            self._known_at_s = now_s
        elif now_s - self._known_at_s <= settling_s:  # one lost frame must not undo a cut
            battery = self.battery
        self.battery = battery
        p_pu, charging_pu = (reading.p_w or 0.0) / w_max, (battery.charging_w or 0.0) / w_max
        trickles = -min(TRICKLE_PU, p_pu / 2) < charging_pu < 0
        discharges = self.in_the_way = bool(battery.discharging) and not trickles
        if not discharges:
            self._idle_at_s = now_s
        elif reading.allowance and cap_w is not None and now_s - self._idle_at_s < _CLOUD_S:
            # A lift for each cloud takes too many writes. A cap well clear of the output stays.
            clear = cap_w / w_max > p_pu + _HEADROOM_PU and p_pu + charging_pu > TRICKLE_PU
            self.in_the_way = not clear
        at_cap = cap_w is not None and p_pu > cap_w / w_max - _AT_CAP_PU
        self.charged_by_cap = at_cap and may_charge(battery, w_max)
        if cap_w is not None and (
            load_w is None or cap_w < load_w or battery.discharging is None or self.in_the_way
        ):
            self.may_block_until_s = now_s + _ALARM_STAYS_S

        load_pu = None if load_w is None else load_w / w_max
        self._set_floor(load_pu, p_pu * discharges, reading.allowance, now_s)

        if cap_w is None:
            self._uncapped_pu, self._most_charging_pu = p_pu, 0.0
        self._most_charging_pu = max(self._most_charging_pu, charging_pu)
        hidden = at_cap and load_w is None and self._sun_has_faded(p_pu, charging_pu)
        if self.in_the_way or hidden or battery.discharging is None:
            if cap_w is not None:
                apart_s = _writes_apart_s(reading.allowance)
                self._rests_until_s = now_s + max(apart_s, settling_s * hidden)
            self.lifted = True
        elif self.lifted and now_s >= self._rests_until_s:
            # A cap that is in force already, as after a reload, needs no new sign of the sun.
            self.lifted = not (p_pu > self.floor_pu or charging_pu > _SUNNY_PU or at_cap)

    def _set_floor(
        self, load_pu: float | None, covered_pu: float, allowance: Allowance | None, now_s: float
    ) -> None:
        """`covered_pu` is the output during a discharge, which follows the load."""
        apart_s = _writes_apart_s(allowance)
        headroom_pu = _FEW_WRITES_HEADROOM_PU if allowance else _HEADROOM_PU
        if load_pu is None:
            self._floor.see(covered_pu, headroom_pu, max(_UNMETERED_S, apart_s), now_s)
            self.floor_pu = min(max(self._floor.pu, _UNMETERED_FLOOR_PU), 1.0)
            self.lasting_floor_pu = _UNMETERED_FLOOR_PU
        else:
            self._floor.see(load_pu, headroom_pu, max(_METERED_S, apart_s), now_s)
            self.floor_pu = min(self._floor.pu, 1.0)
            self.lasting_floor_pu = min(self.floor_pu, load_pu + 1.5 * headroom_pu)
        if self.battery.discharging is None:
            self.floor_pu = 1.0

    def _sun_has_faded(self, p_pu: float, charging_pu: float) -> bool:
        """To less than the house may need. A battery with room for more shows all the sun."""
        has_room = (self.battery.charge_pu or 0.0) < TAPERS_PU
        return (
            has_room
            and TRICKLE_PU < charging_pu < self._most_charging_pu - _AT_CAP_PU
            and p_pu + charging_pu < self._uncapped_pu - _AT_CAP_PU
        )


class BatteryGuard(Limit):
    def __init__(
        self,
        parameters: Parameters,
        cap_discharge: Sequence[bool],
        import_sign: int,
        margin_pu: float = 0.003,
    ) -> None:
        self._cap_discharge, self._import_sign = cap_discharge, import_sign
        self._target_pu = parameters.target_high_pu + parameters.slack_pu
        self._limit_pu, self._beyond_since_s = self._target_pu + margin_pu, math.inf
        self._settling_s = max(10.0, 3 * (parameters.response_s + parameters.period_s))
        self._meter_lasts_s = max(_METER_LASTS_S, 3 * parameters.period_s)
        # By name. One stays here if its battery is no longer reported, since a read may fail.
        self._hybrids: dict[str, _Hybrid] = {}
        self._image: ProcessImage | None = None

    def take_over(self, old: Self) -> None:
        self._hybrids = {n: h for n, h in old._hybrids.items() if h.battery is not _UNKNOWN}

    def pauses_law(self, image: ProcessImage) -> bool:
        for inverter in image.inverters:
            if inverter.reading and inverter.reading.battery and inverter.name not in self._hybrids:
                self._hybrids[inverter.name] = _Hybrid()
        if self._hybrids:
            self._image = image
            self._watch(image)
        return False

    def apply(self, decision: Decision, image: ProcessImage) -> Decision:
        if not self._hybrids:
            return decision
        moves, floors_pu = {move.index: move for move in decision.moves}, []
        for index, inverter in enumerate(image.inverters):
            if not (reading := inverter.reading) or not reading.rating:
                continue
            hybrid = self._hybrids.get(inverter.name)
            if hybrid and hybrid.charged_by_cap and not decision.cause and not image.shadow:
                decision.cause = _CHARGES
            if self._cap_discharge[index]:
                hybrid = None
            if reading.rating.lowest_cap_pu < 1:
                floors_pu.append(hybrid.floor_pu if hybrid else 0.0)
            if hybrid and index in moves:
                self._spare(hybrid, moves[index], reading, decision, image)
            elif hybrid and hybrid.in_the_way:  # though the law is held
                decision.set_points[index] = replace(decision.set_points[index], cap_w=None)
        if decision.stepped and (floor_pu := min(floors_pu, default=0.0)):
            # The law is told, so that it does not wind up.
            decision.floor_pu = max(decision.floor_pu, floor_pu)
            decision.cap_pu = max(decision.cap_pu, floor_pu)
        return decision

    def alarms(self) -> list[Alarm]:
        if (image := self._image) is None or image.shadow:
            return []
        return [
            found
            for inverter in image.inverters
            if (hybrid := self._hybrids.get(inverter.name))
            for found in _alarms(hybrid, inverter, image)
        ]

    def _watch(self, image: ProcessImage) -> None:
        load_w, movable_pu, any_lifted = self._load_w(image), [], False
        if image.pcc:
            beyond = image.pcc.v_high_pu > self._limit_pu
            self._beyond_since_s = min(self._beyond_since_s, image.now_s) if beyond else math.inf
        in_vain = image.now_s - self._beyond_since_s > self._settling_s
        for inverter, allowed in zip(image.inverters, self._cap_discharge, strict=True):
            if not (reading := inverter.reading) or not (rating := reading.rating):
                continue
            cap_w = inverter.set_point.cap_w
            if hybrid := self._hybrids.get(inverter.name):
                hybrid.see(reading, rating.w_max, cap_w, load_w, image.now_s, self._settling_s)
            if hybrid and not allowed and hybrid.lifted:
                any_lifted = True
            elif rating.lowest_cap_pu < 1 and not inverter.ignores_cap:
                movable_pu.append((reading.p_w or 0.0) / rating.w_max)
                floor_pu = hybrid.lasting_floor_pu if hybrid and not allowed else 0.0
                if in_vain and rating.lowest_cap_pu < floor_pu < 1:
                    # So a cut that has come to this floor in vain is withdrawn, as at any other.
                    rating = replace(rating, lowest_cap_pu=floor_pu)
                    inverter.reading = replace(reading, rating=rating)
        if any_lifted and movable_pu and image.pcc:
            # A law cuts from the busiest inverter's output, which must be one that it can move.
            image.pcc.p_pu = max(movable_pu)

    def _spare(
        self, hybrid: _Hybrid, move: Move, reading: Reading, decision: Decision, image: ProcessImage
    ) -> None:
        w_max, cap_w = move.rating.w_max, image.inverters[move.index].set_point.cap_w
        p_pu, floor_w = (reading.p_w or 0.0) / w_max, hybrid.floor_pu * w_max
        if move.low_w < w_max and self._asks_for_more(hybrid, p_pu, decision, image):
            hybrid.spared_until_s = image.now_s + _ALARM_STAYS_S
        if move.wanted_w is None:
            return
        if not hybrid.lifted:
            move.wanted_w, move.low_w = max(move.wanted_w, floor_w), max(move.low_w, floor_w)
        elif hybrid.in_the_way or cap_w is None or reading.allowance:
            move.wanted_w = None
        else:  # in the sun perhaps, so on the ramp
            move.wanted_w = w_max

    def _asks_for_more(
        self, hybrid: _Hybrid, p_pu: float, decision: Decision, image: ProcessImage
    ) -> bool:
        wanted_pu = min(decision.cap_pu, decision.shared_cap_pu)
        if wanted_pu < min(p_pu, 1.0 if hybrid.lifted else hybrid.floor_pu) - _AT_CAP_PU:
            return True
        # A law that knows of the floor stays above it, so the voltage must tell.
        high = image.pcc is not None and image.pcc.v_high_pu > self._target_pu
        return high and p_pu > TRICKLE_PU and wanted_pu < hybrid.floor_pu + TRICKLE_PU

    def _load_w(self, image: ProcessImage) -> float | None:
        load = image.load
        if not load or load.p_w is None or image.now_s - load.taken_at_s > self._meter_lasts_s:
            return None
        load_w = self._import_sign * load.p_w
        return load_w if load_w >= 0 else None  # it has the wrong sign, or sees the solar too


def _alarms(hybrid: _Hybrid, inverter: InverterImage, image: ProcessImage) -> list[Alarm]:
    """From the cap in force, which a high frequency or a write budget may have kept."""
    capped = inverter.set_point.cap_w is not None and image.now_s < hybrid.may_block_until_s
    spared = image.last.law is not None and image.now_s < hybrid.spared_until_s
    device = f'Inverter "{inverter.name}"'
    alarms = [alarm("battery-capped", device=device)] * capped
    return alarms + [alarm("discharge-not-capped", device=device)] * spared


def _writes_apart_s(allowance: Allowance | None) -> float:
    return DAY_S / max(allowance.per_day, 1) if allowance else 0.0
