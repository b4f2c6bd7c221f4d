"""Step down from the site's law to `local` and back, each taking over the other's command."""

from dataclasses import replace

from edge_controller.laws import FIELD_LAWS
from edge_controller.laws.common import HANDOVER_PU, HANDOVER_SHARE
from edge_controller.laws.interface import (
    NO_COMMAND,
    NO_REQUEST,
    Command,
    Law,
    Request,
    Tuning,
    View,
    clip,
)

_FALLBACK = "local"


class Ladder:
    def __init__(self, law: str, tuning: Tuning) -> None:
        self._top = law
        self._tuning = tuning
        self._law: Law | None = None
        self.rung: str | None = None  # the law in force; None is the inverters' own settings
        self.command = NO_COMMAND
        self._gap = 0.0, 0.0

    def follow(self, planned: Command) -> Command:
        """Take a planned law's command. The gap to the one in force fades away."""
        if self.rung != self._top:
            before = self.command if self.rung else planned
            self._gap = before.var_share - planned.var_share, before.cap_pu - planned.cap_pu
            self._law, self.rung = None, self._top
        pace = self._tuning.pace
        steps = HANDOVER_SHARE * pace, HANDOVER_PU * pace
        share, cap_pu = (gap - clip(gap, -s, s) for gap, s in zip(self._gap, steps, strict=True))
        self._gap = share, cap_pu
        self.command = Command(
            var_share=clip(planned.var_share + share, -1, 1),
            cap_pu=clip(planned.cap_pu + cap_pu, self._tuning.lowest_cap_pu, 1),
        )
        return self.command

    def step(self, view: View, heard: Request | None, gain: float) -> tuple[Command, Request]:
        """Step a field law. `heard` is None when the broker or the peers are gone."""
        rung = _FALLBACK if heard is None else self._top
        if self._law is None or rung != self.rung or gain != self._tuning.gain:
            self.rung, self._tuning = rung, replace(self._tuning, gain=gain)
            self._law = FIELD_LAWS[rung](self._tuning, self.command)
        self.command, request = self._law.step(view, heard or NO_REQUEST)
        return self.command, request

    def release(self) -> None:
        self._law, self.rung, self.command = None, None, NO_COMMAND
