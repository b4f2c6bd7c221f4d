"""Run the first law of a site's chain that can run. Each takes over the set-point in force."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from types import MappingProxyType
from typing import Any

from edge_controller.api import Inputs, Law, Parameters, Request, SetPoint
from edge_controller.control.alarms import Alarm, alarm
from edge_controller.control.decision import Decision
from edge_controller.control.gains import clip
from edge_controller.control.image import Pcc, ProcessImage
from edge_controller.control.ports import Inbox, Orders, PlannedInputs, PlannedLaw
from edge_controller.control.signals import IDLE, NO_REQUEST, Values

_NOBODY: Mapping[str, Request] = MappingProxyType({})
_NO_PCC = Pcc(math.nan, math.nan, math.nan)  # a coordinator's
_MOST_ABSORB = 5.0
_LONGEST_REASON = 200


@dataclass(frozen=True, slots=True, kw_only=True)
class ChainedLaw:
    name: str
    make: Callable[[Parameters, SetPoint], Any]  # a Law, or a PlannedLaw
    uses_peers: bool = False
    planned: bool = False


class FallbackChain:
    def __init__(self, laws: Sequence[ChainedLaw], parameters: Parameters) -> None:
        self._laws, self._parameters = laws, parameters
        self._law: Law | None = None  # the active one's object
        self._planned: PlannedLaw | None = None
        self.active: str | None = None  # None is the inverters' own settings
        self._in_force: SetPoint | None = None
        self.failures: dict[str, BaseException] = {}  # by law, until a reload

    def allow_for(self, refresh_s: float) -> None:
        self._parameters = replace(self._parameters, refresh_s=refresh_s)

    def take_over(self, last: Decision) -> None:
        """The next step starts from that decision, as after a fall-back."""
        if last.law:
            self._in_force = SetPoint(var_share=last.var_share, cap_pu=last.cap_pu)

    def step(self, image: ProcessImage, inbox: Inbox) -> Decision:
        if image.gain != self._parameters.gain:
            self._parameters, self._law = replace(self._parameters, gain=image.gain), None
        outbox: dict[str, Values]
        requests, outbox = inbox.requests(image.now_s), {}
        set_point: SetPoint | None = None
        for law in self._laws:
            if law.name in self.failures or (law.uses_peers and requests is None):
                continue
            try:
                if law.planned:
                    set_point = self._step_planned(law, image, requests, inbox, outbox)
                else:
                    set_point = self._step(law, image, requests if law.uses_peers else None)
            except (Exception, SystemExit) as error:  # a law's fault must not end the daemon
                self.failures[law.name] = error
            if set_point is not None:
                break
        self._in_force, self.active = set_point, None if set_point is None else law.name
        wanted = set_point or IDLE
        request = wanted.request if law.uses_peers or law.planned else NO_REQUEST
        decision = Decision(self.active, wanted.var_share, wanted.cap_pu, request, True)
        decision.outbox = outbox
        if requests and (law.uses_peers or law.planned):
            decision.shared_cap_pu = 1 - inbox.deepest_cut_pu()
        if isinstance(wanted, Orders):
            decision.shared_cap_pu = min(decision.shared_cap_pu, wanted.ordered_cap_pu)
            decision.targets = wanted.targets
        return decision

    def hold(self, image: ProcessImage) -> Decision:
        """Everything stays as it is for as long as a good reading is at hand."""
        if image.blind:
            self.active = self._in_force = None
            if self._planned:
                self._planned.restart()
            decision = Decision()
            decision.cause = "and awaits its first reading" if image.starting else ""
            return decision
        last = image.last
        decision = Decision(last.law, last.var_share, last.cap_pu, last.request)
        decision.floor_pu, decision.outbox, decision.speaks = (
            last.floor_pu,
            last.outbox,
            last.speaks,
        )
        decision.cause = "" if image.pcc else "and holds for a fresh reading"
        return decision

    def alarms(self) -> list[Alarm]:
        failed = [
            alarm("law-failed", law=name, reason=_in_words(error))
            for name, error in self.failures.items()
        ]
        return failed + (self._planned.alarms() if self._planned else [])

    def _step(
        self, law: ChainedLaw, image: ProcessImage, requests: Mapping[str, Request] | None
    ) -> SetPoint:
        if self._law is None or law.name != self.active:
            self._law = None
            self._law = law.make(self._parameters, self._in_force or IDLE)
        pcc, last = image.pcc or _NO_PCC, image.last
        inputs = Inputs(
            v_low_pu=pcc.v_low_pu + image.unwished_pu,
            v_high_pu=pcc.v_high_pu + image.unwished_pu,
            p_pu=pcc.p_pu,
            requests=requests or _NOBODY,
            floor_pu=last.floor_pu,
            ceiling_pu=_ceiling_pu(pcc, last),
        )
        return _within_range(self._law.step(inputs))

    def _step_planned(
        self,
        law: ChainedLaw,
        image: ProcessImage,
        requests: Mapping[str, Request] | None,
        inbox: Inbox,
        outbox: dict[str, Values],
    ) -> SetPoint | None:
        planned = self._planned = self._planned or law.make(self._parameters, IDLE)
        pcc, last = image.pcc or _NO_PCC, image.last
        inputs = PlannedInputs(
            v_low_pu=pcc.v_low_pu,
            v_high_pu=pcc.v_high_pu,
            p_pu=pcc.p_pu,
            requests=requests or _NOBODY,
            floor_pu=last.floor_pu,
            ceiling_pu=_ceiling_pu(pcc, last),
            image=image,
            parameters=self._parameters,
            in_force=self._in_force,
            active=law.name == self.active,
            inbox=inbox.values(image.now_s),
            outbox=outbox,
        )
        orders: Orders | None = planned.step(inputs)
        return orders and _within_range(orders)


def _ceiling_pu(pcc: Pcc, last: Decision) -> float:
    """While its cut is withdrawn, the cap in force is not the law's either."""
    return min(pcc.ceiling_pu, last.cap_pu) if last.floor_pu == 1 else pcc.ceiling_pu


def _within_range(found: object) -> SetPoint:
    """Clipped. Raises if it is no set-point of finite numbers."""
    if not isinstance(found, SetPoint) or not isinstance(request := found.request, Request):
        raise TypeError(f"step must return a SetPoint with a Request, and not {found!r:.80}")
    share, cap_pu = found.var_share, found.cap_pu
    absorb, inject, curtail_pu = request.absorb, request.inject, request.curtail_pu
    if (
        type(share + cap_pu + absorb + inject + curtail_pu) is float
        and -1 <= share <= 1
        and 0 <= cap_pu <= 1
        and 0 <= absorb <= _MOST_ABSORB
        and 0 <= inject <= 1
        and 0 <= curtail_pu <= 1
    ):
        return found
    if not all(map(math.isfinite, (share, cap_pu, absorb, inject, curtail_pu))):
        raise ValueError(f"step must return finite numbers, and not {found!r:.160}")
    request = Request(
        absorb=clip(float(absorb), 0.0, _MOST_ABSORB),
        inject=clip(float(inject), 0.0, 1.0),
        curtail_pu=clip(float(curtail_pu), 0.0, 1.0),
    )
    share, cap_pu = clip(float(share), -1.0, 1.0), clip(float(cap_pu), 0.0, 1.0)
    return replace(found, var_share=share, cap_pu=cap_pu, request=request)


def _in_words(error: BaseException) -> str:
    words = " ".join(f"{type(error).__name__}: {error}".split())
    return "".join(filter(str.isprintable, words[:_LONGEST_REASON])).rstrip(".: ")
