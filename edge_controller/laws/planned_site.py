"""Runs a planned law at a site: from readings to its terminal, and from its order to a command."""

import math
from collections.abc import Sequence

from edge_controller.api import Inputs, SetPoint, clip
from edge_controller.control.decision import tuning_for
from edge_controller.control.signals import Reading
from edge_controller.laws import role_class
from edge_controller.laws.available import AvailablePower
from edge_controller.laws.roles import SiteInputs, SiteLaw
from edge_controller.limits.capability import FULL_VARS_FROM_PU, Guard
from edge_controller.peers.messages import RoleMessage
from edge_controller.peers.roles import RoleInbox
from edge_controller.site.file import SiteFile

_PLAUSIBLE_LOAD = 100  # times the site's kVA


class PlannedLaw:
    def __init__(self, site: SiteFile) -> None:
        self._site = site
        self._parameters = tuning_for(site)
        self._available = AvailablePower(site.control.period_s, site.response_s)
        self._load: Reading | None = None
        self.mail = RoleInbox(site)
        self.restart()

    def restart(self) -> None:
        law = role_class(self._site.control.law, "site")(self._site.checked_plan, self._parameters)
        assert isinstance(law, SiteLaw)
        self._law = law
        self.notes: list[RoleMessage] = []  # they are said again while the law stands still

    def take_load(self, reading: Reading) -> None:
        self._load = reading

    def step(
        self,
        view: Inputs,
        inverters: Sequence[tuple[Reading, Guard]],
        use_vars: bool,
        gain: float,
        now_s: float,
    ) -> SetPoint | None:
        """None steps down to `local`."""
        kva = kw = p_kw = q_kvar = ceiling_kw = absorb_kvar = inject_kvar = room_kvar = 0.0
        for reading, guard in inverters:
            if (rating := reading.rating) is None:
                continue
            p_w, set_point = reading.p_w or 0.0, guard.set_point
            q_var = (set_point.q_var or 0.0) if reading.q_var is None else reading.q_var
            low_var, high_var = guard.var_range(rating) if use_vars else (0.0, 0.0)
            circle_w = math.sqrt(max(rating.va_max**2 - q_var**2, 0.0))
            kva, kw = kva + rating.va_max / 1000, kw + rating.w_max / 1000
            p_kw, q_kvar = p_kw + p_w / 1000, q_kvar + q_var / 1000
            ceiling_kw += min(circle_w, set_point.cap_w or math.inf) / 1000
            absorb_kvar, inject_kvar = absorb_kvar - low_var / 1000, inject_kvar + high_var / 1000
            # Others must take over what it cannot give at low power.
            share = clip(p_w / rating.w_max / FULL_VARS_FROM_PU, 0, 1)
            room_kvar += min(-low_var, high_var) / 1000 * share
        if not kw:
            self.notes = []
            return None
        terminal = SiteInputs(
            v_low_pu=view.v_low_pu,
            v_high_pu=view.v_high_pu,
            kva=kva,
            p_kw=p_kw,
            q_kvar=q_kvar,
            room_kvar=room_kvar,
            available_kw=kw * self._available.step(p_kw / kw, ceiling_kw / kw),
            load_kva=self._load_kva(kva, now_s),
            may_cut=view.floor_pu < 1,
        )
        law, inbox = self._law, self.mail.inbox(now_s)
        law.gain = gain
        law.measure(terminal, inbox)
        self.notes = self.mail.addressed(law.say(inbox))
        if (order := law.order(terminal, inbox)) is None:
            return None
        limit_kvar = inject_kvar if order.q_kvar > 0 else absorb_kvar
        cap_pu = 1.0 if order.cap_kw is None else order.cap_kw / kw
        # With no need of its own, a site bears only as much as its peers may ask.
        needy = view.v_high_pu > self._parameters.high_pu - self._site.control.margin_pu
        low = view.v_low_pu < self._parameters.low_pu + self._site.control.margin_pu
        most = 1.0 if needy or low else self._parameters.peer_var_share
        return SetPoint(
            var_share=clip(order.q_kvar / limit_kvar, -most, most) if limit_kvar else 0.0,
            cap_pu=cap_pu if needy or not self._site.group else max(cap_pu, self._peer_floor(view)),
        )

    def _peer_floor(self, view: Inputs) -> float:
        """It does not lift a deeper cap that the site's own voltage has called for, but slowly."""
        return min(self._parameters.lowest_peer_cap_pu, view.p_pu + 0.02)

    def _load_kva(self, kva: float, now_s: float) -> complex | None:
        load, meter = self._load, self._site.load_meter
        if not load or not meter or now_s - load.taken_at_s > self._site.control.hold_s:
            return None
        if load.p_w is None or load.q_var is None:
            return None
        load_kva = meter.import_sign * complex(load.p_w, load.q_var) / 1000
        plausible = abs(load_kva.real) + abs(load_kva.imag) < _PLAUSIBLE_LOAD * kva
        return load_kva if plausible else None
