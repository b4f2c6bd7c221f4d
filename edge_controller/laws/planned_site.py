"""Runs a planned law at a site: from the image to its inputs, and from its order to a set-point."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from edge_controller.api import Parameters, SetPoint
from edge_controller.control.alarms import Alarm
from edge_controller.control.gains import clip, loop_gain, promptness
from edge_controller.control.image import ProcessImage
from edge_controller.control.ports import Orders, PlannedInputs
from edge_controller.control.signals import FULL_VARS_FROM_PU, IDLE
from edge_controller.laws.available import AvailablePower
from edge_controller.laws.common import HANDOVER_PU, HANDOVER_SHARE
from edge_controller.laws.roles import Order, SafetyNet, SiteInputs, SiteLaw

_PLAUSIBLE_LOAD = 100  # times the site's kVA


@dataclass(frozen=True, slots=True, kw_only=True)
class SiteBounds:
    """What a planned law needs of the site file, beyond its parameters."""

    max_var_pu: float
    margin_pu: float
    hold_s: float
    in_group: bool
    import_sign: int  # of the load meter


@dataclass(slots=True)
class _Totals:
    kva: float = 0.0
    kw: float = 0.0
    p_kw: float = 0.0
    q_kvar: float = 0.0
    ceiling_kw: float = 0.0
    absorb_kvar: float = 0.0
    inject_kvar: float = 0.0
    room_kvar: float = 0.0
    absorb_room_kvar: float = 0.0
    inject_room_kvar: float = 0.0


class PlannedSite:
    def __init__(
        self, make: Callable[[], SiteLaw[Any]], parameters: Parameters, bounds: SiteBounds
    ) -> None:
        self._make, self._parameters, self._bounds = make, parameters, bounds
        self._available = AvailablePower(parameters.period_s, parameters.response_s)
        self._promptness = promptness(parameters)  # a plan's steps are for prompt readings
        self._net: SafetyNet | None = None
        self._made_for = parameters.gain, False
        self._gap = 0.0, 0.0
        self._law = make()

    def restart(self) -> None:
        self._law = self._make()

    def alarms(self) -> list[Alarm]:
        return []

    def step(self, inputs: PlannedInputs) -> Orders | None:
        image, law = inputs.image, self._law
        if not (totals := self._totals(image)).kw:
            return None
        kw = totals.kw
        site = SiteInputs(
            v_low_pu=inputs.v_low_pu,
            v_high_pu=inputs.v_high_pu,
            kva=totals.kva,
            p_kw=totals.p_kw,
            q_kvar=totals.q_kvar,
            room_kvar=totals.room_kvar,
            rooms_kvar=(totals.absorb_room_kvar, totals.inject_room_kvar),
            available_kw=kw * self._available.step(totals.p_kw / kw, totals.ceiling_kw / kw),
            load_kva=self._load_kva(image, totals.kva),
            may_cut=inputs.floor_pu < 1,
        )
        law.gain = image.gain * self._promptness
        law.measure(site, inputs.inbox)
        inputs.outbox.update(law.say(inputs.inbox))
        order = law.order(site, inputs.inbox)
        return None if order is None else self._follow(self._bounded(order, totals, inputs), inputs)

    def _totals(self, image: ProcessImage) -> _Totals:
        totals = _Totals()
        for inverter in image.inverters:
            if (reading := inverter.reading) is None or (rating := reading.rating) is None:
                continue
            p_w, set_point = reading.p_w or 0.0, inverter.set_point
            q_var = (set_point.q_var or 0.0) if reading.q_var is None else reading.q_var
            allowed = image.vars_allowed and not inverter.vars_reversed
            low_var, high_var = rating.var_range(self._bounds.max_var_pu * allowed)
            circle_w = math.sqrt(max(rating.va_max**2 - q_var**2, 0.0))
            totals.kva += rating.va_max / 1000
            totals.kw += rating.w_max / 1000
            totals.p_kw += p_w / 1000
            totals.q_kvar += q_var / 1000
            totals.ceiling_kw += min(circle_w, set_point.cap_w or math.inf) / 1000
            totals.absorb_kvar -= low_var / 1000
            totals.inject_kvar += high_var / 1000
            # Others must take over what it cannot give at low power.
            share = clip(p_w / rating.w_max / FULL_VARS_FROM_PU, 0, 1)
            totals.room_kvar += min(-low_var, high_var) / 1000 * share
            totals.absorb_room_kvar -= low_var / 1000 * share
            totals.inject_room_kvar += high_var / 1000 * share
        return totals

    def _load_kva(self, image: ProcessImage, kva: float) -> complex | None:
        load = image.load
        if not load or image.now_s - load.taken_at_s > self._bounds.hold_s:
            return None
        if load.p_w is None or load.q_var is None:
            return None
        load_kva = self._bounds.import_sign * complex(load.p_w, load.q_var) / 1000
        plausible = abs(load_kva.real) + abs(load_kva.imag) < _PLAUSIBLE_LOAD * kva
        return load_kva if plausible else None

    def _bounded(self, order: Order, totals: _Totals, inputs: PlannedInputs) -> SetPoint:
        """With no need of its own, a site bears only as much as its peers may ask."""
        parameters, margin_pu = self._parameters, self._bounds.margin_pu
        limit_kvar = totals.inject_kvar if order.q_kvar > 0 else totals.absorb_kvar
        cap_pu = 1.0 if order.cap_kw is None else order.cap_kw / totals.kw
        needy = inputs.v_high_pu > parameters.target_high_pu - margin_pu
        low = inputs.v_low_pu < parameters.target_low_pu + margin_pu
        most = 1.0 if needy or low else parameters.peer_var_share
        if self._bounds.in_group and not needy:
            # A deeper cap that its own voltage has called for is lifted only slowly.
            cap_pu = max(cap_pu, min(parameters.lowest_peer_cap_pu, inputs.p_pu + 0.02))
        share = clip(order.q_kvar / limit_kvar, -most, most) if limit_kvar else 0.0
        return SetPoint(var_share=share, cap_pu=cap_pu)

    def _follow(self, ordered: SetPoint, inputs: PlannedInputs) -> Orders:
        """The gap to the set-point in force fades away."""
        parameters, wanted, new = inputs.parameters, ordered, not inputs.active
        if new or (parameters.gain, self._law.taps_held) != self._made_for:
            self._made_for = parameters.gain, self._law.taps_held
            self._net = self._law.safety_net(parameters, inputs.in_force or IDLE)
            new = new or self._net is not None
        if self._net:
            wanted = self._net.step(inputs, ordered)
        if new:
            before = inputs.in_force or wanted
            self._gap = before.var_share - wanted.var_share, before.cap_pu - wanted.cap_pu
        gain, (share, cap_pu) = loop_gain(parameters), self._gap
        share -= clip(share, -HANDOVER_SHARE * gain, HANDOVER_SHARE * gain)
        cap_pu -= clip(cap_pu, -HANDOVER_PU * gain, HANDOVER_PU * gain)
        self._gap = share, cap_pu
        return Orders(
            var_share=clip(wanted.var_share + share, -1.0, 1.0),
            cap_pu=clip(wanted.cap_pu + cap_pu, parameters.lowest_cap_pu, 1.0),
            request=wanted.request,
            ordered_cap_pu=ordered.cap_pu,
        )
