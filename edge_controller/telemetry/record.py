"""All that is known of one cycle. The log, the status and the history each start from it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from edge_controller.control.decision import Decision
from edge_controller.control.modes import Mode
from edge_controller.control.sensor import PLAUSIBLE_PU
from edge_controller.control.signals import OldInputs, State
from edge_controller.site.file import SiteFile

_IDLE = 0.02


@dataclass(frozen=True, slots=True, kw_only=True)
class Record:
    site: SiteFile
    unix_s: float
    utc_offset_s: int
    mode: Mode
    inputs: OldInputs
    decision: Decision
    alarms: Sequence[str]
    holding: bool  # some device may hold a command of ours
    stops: Mapping[str, int]
    counts: Mapping[str, int]  # cycles, skipped and writes, since the start
    dropped: Mapping[str, int]
    took_s: float
    hears_the_stop: bool = True  # or has no broker to hear it from

    @property
    def voltage_pu(self) -> tuple[float, float] | None:
        """Also from an inverter that is asleep or has tripped, which no law would act on."""
        if view := self.decision.view:
            return view.v_low_pu, view.v_high_pu
        idle = [r for r in self.inputs.inverters if r and r.state is not State.RUNNING]
        readings = [self.inputs.meter] if self.site.meter else idle
        voltages_pu = [
            v_pu
            for reading in filter(None, readings if idle else ())
            for v_pu in reading.voltages_pu
            if v_pu and PLAUSIBLE_PU[0] <= v_pu <= PLAUSIBLE_PU[1]
        ]
        return (min(voltages_pu), max(voltages_pu)) if voltages_pu else None

    @property
    def rung(self) -> str:
        """Which step of the ladder it is on, and why."""
        law, wanted = self.decision.law, self.site.control.law
        if law is None:
            return "The inverters are on their own settings, for want of a good reading."
        alone = "" if law == wanted else f", until {wanted} has the messages it needs"
        return f"The law in force is {law}{alone}."

    @property
    def activity(self) -> str:
        command = self.decision.command
        if command.cap_pu < 1 - _IDLE:
            return "capping watts"
        if abs(command.var_share) < _IDLE:
            return "using no vars and no cap"
        return "injecting vars" if command.var_share > 0 else "absorbing vars"

    @property
    def reason(self) -> str:
        """In words that repeat, so that the history stores each once."""
        decision = self.decision
        if decision.law is None or not self.site.inverter:
            return self.rung
        doing = f"It {'is' if self.mode.steers else 'would be'} {self.activity}"
        return f"{self.rung} {doing}{f', {decision.cause}' if decision.cause else ''}."
