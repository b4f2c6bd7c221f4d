"""Step down from the site's law to `local` and back, each taking over the other's command."""

from dataclasses import replace

from edge_controller.api import (
    IDLE,
    NO_REQUEST,
    Heard,
    Inputs,
    Law,
    Parameters,
    Request,
    SetPoint,
    clip,
)
from edge_controller.laws import COORDINATED, FIELD_LAWS
from edge_controller.laws.common import HANDOVER_PU, HANDOVER_SHARE
from edge_controller.laws.coordinated import SafetyNet


class Ladder:
    def __init__(self, law: str, parameters: Parameters) -> None:
        self._top = law
        self._parameters = parameters
        self._law: Law | None = None
        self._net: SafetyNet | None = None
        self.rung: str | None = None  # the law in force; None is the inverters' own settings
        self.command = IDLE
        self._gap = 0.0, 0.0

    def step(
        self, view: Inputs, heard: Heard | None, planned: SetPoint | None, gain: float
    ) -> tuple[SetPoint, Request]:
        """`heard` is None without peers, and `planned` without a planned law's orders."""
        rung = self._top if planned else "local" if heard is None else "neighbour"
        if rung != self.rung or gain != self._parameters.gain:
            self._parameters = replace(self._parameters, gain=gain)
            self._law = self._net = None
        if planned:
            self.command, request = self._follow(view, heard or {}, planned)
        else:
            self._law = self._law or FIELD_LAWS[rung](self._parameters, self.command)
            self.command, request = self._law.step(view, heard or {})
        self.rung = rung
        return self.command, request

    def take_over(self, command: SetPoint) -> None:
        """The next step starts from that command, as after a change of rung."""
        self.rung, self.command, self._law, self._net = "local", command, None, None

    def release(self) -> None:
        self.rung, self.command = None, IDLE

    def _follow(self, view: Inputs, heard: Heard, planned: SetPoint) -> tuple[SetPoint, Request]:
        """Take a planned law's command. The gap to the one in force fades away."""
        request, new = NO_REQUEST, self.rung != self._top
        if self._top == COORDINATED:
            new = self._net is None
            self._net = self._net or SafetyNet(self._parameters)
            planned, request = self._net.step(view, heard, planned)
        if new:
            before = self.command if self.rung else planned
            self._gap = before.var_share - planned.var_share, before.cap_pu - planned.cap_pu
        pace = self._parameters.pace
        steps = HANDOVER_SHARE * pace, HANDOVER_PU * pace
        share, cap_pu = (gap - clip(gap, -s, s) for gap, s in zip(self._gap, steps, strict=True))
        self._gap = share, cap_pu
        command = SetPoint(
            var_share=clip(planned.var_share + share, -1, 1),
            cap_pu=clip(planned.cap_pu + cap_pu, self._parameters.lowest_cap_pu, 1),
        )
        return command, request
