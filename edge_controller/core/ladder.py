"""Step down from the site's law to `local` and back, each taking over the other's command."""

from dataclasses import replace

from edge_controller.laws import LAWS
from edge_controller.laws.interface import (
    NO_COMMAND,
    NO_REQUEST,
    Command,
    Law,
    Request,
    Tuning,
    View,
)

_FALLBACK = "local"


class Ladder:
    def __init__(self, law: str, tuning: Tuning) -> None:
        self._top = law
        self._tuning = tuning
        self._law: Law | None = None
        self.rung: str | None = None  # the law in force; None is the inverters' own settings
        self.command = NO_COMMAND

    def step(self, view: View, heard: Request | None, gain: float) -> tuple[Command, Request]:
        """`heard` is None when the broker or the peers are gone."""
        rung = _FALLBACK if heard is None and LAWS[self._top].needs_peers else self._top
        if self._law is None or rung != self.rung or gain != self._tuning.gain:
            self.rung, self._tuning = rung, replace(self._tuning, gain=gain)
            self._law = LAWS[rung](self._tuning, self.command)
        self.command, request = self._law.step(view, heard or NO_REQUEST)
        return self.command, request

    def release(self) -> None:
        self._law, self.rung, self.command = None, None, NO_COMMAND
