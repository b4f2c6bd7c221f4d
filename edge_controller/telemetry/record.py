"""All that is known of one cycle. The log, the status and the history each start from it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from edge_controller.control.decision import Decision
from edge_controller.control.image import Pcc, Readings
from edge_controller.control.modes import Mode
from edge_controller.control.plausibility import PLAUSIBLE_PU
from edge_controller.control.signals import RELEASED, State
from edge_controller.peers.messages import Message
from edge_controller.site.file import SiteFile
from edge_controller.telemetry.alarm_clock import Standing

_IDLE = 0.02
_NEAR_PU = 0.03  # to a limit


@dataclass(frozen=True, slots=True, kw_only=True)
class Record:
    site: SiteFile
    unix_s: float
    utc_offset_s: int
    mode: Mode
    now_s: float
    readings: Readings
    pcc: Pcc | None
    decision: Decision
    alarms: Sequence[Standing]
    peers: Mapping[str, tuple[Message, float]]  # each one's last message, and when it came
    lost_kwh: float  # today, to our set-points
    available_kwh: float
    holding: bool  # some device may hold a command of ours
    stops: Mapping[str, int]
    counts: Mapping[str, int]  # cycles, skipped and writes, since the start
    dropped: Mapping[str, int]
    took_s: float
    hears_the_stop: bool = True  # or has no broker to hear it from

    @property
    def voltage_pu(self) -> tuple[float, float] | None:
        """Also from an inverter that is asleep or has tripped, which no law would act on."""
        if pcc := self.pcc:
            return pcc.v_low_pu, pcc.v_high_pu
        idle = [r for r in self.readings.inverters if r and r.state is not State.RUNNING]
        readings = [self.readings.meter] if self.site.meter else idle
        voltages_pu = [
            v_pu
            for reading in filter(None, readings if idle else ())
            for v_pu in reading.voltages_pu
            if v_pu and PLAUSIBLE_PU[0] <= v_pu <= PLAUSIBLE_PU[1]
        ]
        return (min(voltages_pu), max(voltages_pu)) if voltages_pu else None

    @property
    def active_law(self) -> str:
        """Which one of the fall-back chain, and why."""
        law, wanted = self.decision.law, self.site.control.law
        if any(alarm.code == "law-failed" for alarm in self.alarms):
            now = f"The law in force is {law}" if law else "The inverters are on their own settings"
            return f"{now}, because {wanted} failed."
        if law is None:
            offline = any(alarm.code == "device-offline" for alarm in self.alarms)
            if self.decision.cause and not offline:
                return f"The law is about to start, {self.decision.cause}."
            wants = "peers" if self.decision.speaks else "a good reading"
            if any(set_point != RELEASED for set_point in self.decision.written):
                return f"The set-points are kept for now, to spare writes, for want of {wants}."
            return f"The inverters are on their own settings, for want of {wants}."
        alone = "" if law == wanted else f", until {wanted} has the messages it needs"
        return f"The law in force is {law}{alone}."

    @property
    def activity(self) -> str:
        share = self.decision.applied_var_share
        if self.decision.applied_cap_pu < 1 - _IDLE:
            return "capping watts"
        if abs(share) < _IDLE:
            return "using no vars and no cap"
        return "injecting vars" if share > 0 else "absorbing vars"

    @property
    def reason(self) -> str:
        """In words that repeat, so that the history stores each once."""
        if self.decision.law is None or not self.site.inverter:
            return self.active_law
        doing = f"It {'is' if self.mode.steers else 'would be'} {self.activity}"
        cause = self.decision.cause or self._law_cause
        return f"{self.active_law} {doing}{f', {cause}' if cause else ''}."

    @property
    def _law_cause(self) -> str:
        decision, control, pcc = self.decision, self.site.control, self.pcc
        share = decision.applied_var_share
        if pcc is None or (abs(share) < _IDLE and decision.applied_cap_pu > 1 - _IDLE):
            return ""
        if pcc.v_high_pu > control.v_max_pu - _NEAR_PU and share <= 0:
            return "because the voltage is high"
        if pcc.v_low_pu < control.v_min_pu + _NEAR_PU and share > 0:
            return "because the voltage is low"
        alone = all(
            law.name != decision.law or not (law.uses_peers or law.planned)
            for law in self.site.laws
        )
        return "to keep the voltage steady" if alone else "for its peers' sake"
