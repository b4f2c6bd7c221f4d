"""One site's cycle: freeze the readings, step the law, and guard what it commands."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from edge_controller.api import NO_REQUEST, Inputs, SetPoint
from edge_controller.control.decision import Decision, tuning_for
from edge_controller.control.fallback import Ladder
from edge_controller.control.ports import Draft, Limit, ProcessImage
from edge_controller.control.sensor import ASLEEP, Sensor
from edge_controller.control.signals import RELEASED, OldInputs, Reading
from edge_controller.laws import COORDINATED, PLANNED_LAWS
from edge_controller.laws.planned_site import PlannedLaw
from edge_controller.limits.budget import Budget
from edge_controller.limits.capability import Guard
from edge_controller.limits.energy import EnergyLedger
from edge_controller.limits.frequency import Frequency
from edge_controller.limits.futile_cut import WORTHWHILE_PU, FutileCut
from edge_controller.limits.margin import Margin
from edge_controller.limits.oscillation import OscillationWatch
from edge_controller.limits.sign_test import Sample, SignCheck
from edge_controller.limits.transient import Transients
from edge_controller.limits.volt_watt import VoltWatt
from edge_controller.peers.messages import Envelope
from edge_controller.peers.requests import RequestInbox
from edge_controller.peers.roles import RoleInbox
from edge_controller.site.file import SiteFile

_PROBE = "Run edge-controller probe, put its lines in the site file, and reload."
_IDLE = 0.02
_NEAR_PU = 0.03  # to a limit


@dataclass(frozen=True, slots=True)
class _Inverter:
    name: str
    sensor: Sensor
    guard: Guard


class Controller:
    def __init__(self, site: SiteFile) -> None:
        control, response_s = site.control, site.response_s
        period_s = control.period_s
        self._site, self._control = site, control
        self._patience_s = max(120.0, 30 * (response_s + period_s))
        self._shadow = control.mode == "shadow"
        self._inverters = [
            _Inverter(
                inverter.name,
                Sensor(period_s, response_s, control.hold_s),
                Guard(control, inverter.response_s),
            )
            for inverter in site.inverter
        ]
        self._meter = Sensor(period_s, response_s, control.hold_s) if site.meter else None
        self._transients = Transients(control)
        self._sign = SignCheck(
            period_s, response_s, control.ramp_pu_per_s / (control.max_var_pu or 1)
        )
        self._oscillation = OscillationWatch(period_s, response_s)
        self._ladder = Ladder(control.law, tuning_for(site))
        self.energy = EnergyLedger(period_s, response_s)
        self._frequency, self._cut_limits = Frequency(), _cut_limits(site, self.energy)
        self._cut = Draft(cap_pu=1.0)
        self._hz: tuple[float | None, float] = None, 0.0  # as last read, and when
        self._request = NO_REQUEST
        self._beyond_s, self._share_left = 0.0, 1.0
        self._planned = PlannedLaw(site) if control.law in PLANNED_LAWS else None
        self._peers = None
        if site.group and (not self._planned or control.law == COORDINATED):
            self._peers = RequestInbox(site.name, period_s, self._shadow, site.reach)
        mail = self._planned.mail if self._planned else None
        self.inboxes: list[RequestInbox | RoleInbox] = [box for box in (self._peers, mail) if box]

    def take_over(self, old: "Controller") -> None:
        """After a reload or a change of mode. What was proved stays until its table changes."""
        steers = not self._shadow and not old._shadow
        before = {t.place: (t, i) for t, i in zip(old._site.inverter, old._inverters, strict=True)}
        for table, inverter in zip(self._site.inverter, self._inverters, strict=True):
            if table.place in before:
                was, earlier = before[table.place]
                inverter.sensor.take_over(earlier.sensor)
                inverter.guard.vars_reversed = earlier.guard.vars_reversed and was == table
                if steers:
                    inverter.guard.set_point = earlier.guard.set_point
                    inverter.guard.var_share = earlier.guard.var_share
        if self._meter and old._meter:
            self._meter.take_over(old._meter)
        if self._site.inverter == old._site.inverter:
            self._sign.wrong, self._oscillation = old._sign.wrong, old._oscillation
        self.energy.take_over(old.energy)
        self._hz = old._hz
        earlier_limits = {type(limit): limit for limit in (old._frequency, *old._cut_limits)}
        for limit in (self._frequency, *self._cut_limits):
            if steers and type(limit) in earlier_limits:
                limit.take_over(earlier_limits[type(limit)])
        if steers and old.law:
            self._cut = old._cut
            self._ladder.take_over(old._ladder.command)
            self._share_left = old._share_left
        if self._peers and old._peers:
            self._peers.take_over(old._peers)
        if self._planned and old._planned:
            self._planned.mail.take_over(old._planned.mail)

    def cycle(self, inputs: OldInputs) -> Decision:
        now_s = inputs.now_s
        view = self._freeze(now_s, inputs.inverters, inputs.meter)
        image = self._image(inputs, view)
        self.energy.count(image.readings, image.in_force, now_s, inputs.time_of_day_s)
        abnormal = self._frequency.pauses_law(image)
        if view is not None:
            low_pu, high_pu = self._control.v_min_pu, self._control.v_max_pu
            beyond = not low_pu <= view.v_low_pu <= view.v_high_pu <= high_pu
            self._beyond_s = self._beyond_s + self._control.period_s if beyond else 0.0
        if self._planned and inputs.load_meter:
            self._planned.take_load(inputs.load_meter)
        passing = False
        if view is not None:
            power_pu = self._power_pu()[0]
            passing = self._transients.passing(view, power_pu.imag, now_s)
            self._oscillation.see(view.v_high_pu, power_pu)
        # A trial's own steps can look like a swell. It holds the law still in any case.
        if view is not None and inputs.share_left is not None:
            cause = self._let_go(inputs.share_left)
        elif view is not None and abnormal:
            self._stand_still(interrupted=True)
            cause = "and stands still while the frequency is high"
        elif view is not None and (not passing or self._sign.on_trial):
            self._steer(view, image)
            cause = self._cause(view)
        else:
            self._stand_still(interrupted=view is not None)
            cause = f"and stands still for {'a brief sag or swell' if view else 'a fresh reading'}"
        for inverter in self._inverters:
            if inverter.sensor.good is None or self._ladder.rung is None:
                inverter.guard.release()
        if self._frequency.high and inputs.share_left is None:  # the operator's stop overrides it
            wanted = [inverter.guard.set_point for inverter in self._inverters]
            for inverter, held in zip(
                self._inverters, self._frequency.hold(wanted, image), strict=True
            ):
                inverter.guard.set_point = held

        return Decision(
            set_points=[RELEASED if self._shadow else i.guard.set_point for i in self._inverters],
            # A site that cannot help is no peer.
            messages=self._say(now_s) if self.law and inputs.share_left is None else [],
            law=self.law,
            command=self._applied(),
            view=view,
            cause=cause,
            peers=self._peers.roster(now_s) if self._peers else {},
            lost_kwh=self.energy.lost_kwh,
            available_kwh=self.energy.available_kwh,
        )

    @property
    def law(self) -> str | None:
        """The rung of the ladder. None is the inverters' own settings."""
        return self._ladder.rung

    def alarms(self) -> list[str]:
        """What is wrong just now, in plain words that stay the same while it lasts."""
        alarms = []
        if self._meter and self._meter.good is None and self._meter.problem:
            alarms.append(f"The meter is not believed, because {self._meter.problem}.")
        for inverter in self._inverters:
            name, sensor, guard = f'Inverter "{inverter.name}"', inverter.sensor, inverter.guard
            if sensor.good is None and sensor.problem not in (None, ASLEEP):
                alarms.append(f"{name} is left to its own settings, because {sensor.problem}.")
            if guard.vars_reversed:
                alarms.append(
                    f"{name} reports vars with the wrong sign, so its var control has stopped. "
                    + _PROBE
                )
            for ignores, what in (
                (guard.ignores_vars, "var set-point"),
                (guard.ignores_cap, "cap"),
            ):
                if ignores and sensor.good and not guard.vars_reversed:
                    alarms.append(
                        f"{name} does not obey its {what}. Check that it allows control over "
                        "Modbus, and that nothing else commands it."
                    )
        for limit in () if self._shadow or not self.law else self._cut_limits:
            alarms += [alarm.text for alarm in limit.alarms()]
        alarms += [alarm.text for alarm in self._frequency.alarms() if not self._shadow]
        if self._beyond_s > self._patience_s and self.law and not self._shadow:
            alarms.append("The voltage stays beyond its limit. This site cannot hold it.")
        if self._peers and self._peers.has_twin:
            alarms.append("Another gateway in the group has this site.name. Give each its own.")
        if self._sign.wrong:
            alarms.append(
                "Vars move the voltage the wrong way (a wrong sign), so var control has stopped. "
                + _PROBE
            )
        if self._oscillation.gain < 1:
            alarms.append(
                f"The loop oscillated, so its gain is down to {self._oscillation.gain:g}. "
                "response_s may be too short: edge-controller probe measures it."
            )
        return alarms

    def _applied(self) -> SetPoint:
        """The law's command, less what no inverter takes."""
        set_points, command = [i.guard.set_point for i in self._inverters], self._ladder.command
        return SetPoint(
            var_share=command.var_share if any(s.q_var is not None for s in set_points) else 0.0,
            cap_pu=self._cut.cap_pu if any(s.cap_w is not None for s in set_points) else 1.0,
        )

    def _image(self, inputs: OldInputs, view: Inputs | None) -> ProcessImage:
        now_s = inputs.now_s
        found_hz = [
            r.frequency_hz for r in (*inputs.inverters, inputs.meter) if r and r.frequency_hz
        ]
        if found_hz or now_s - self._hz[1] > self._control.hold_s:
            self._hz = max(found_hz, default=None), now_s
        return ProcessImage(
            now_s=now_s,
            time_of_day_s=inputs.time_of_day_s,
            view=view,
            readings=[inverter.sensor.good for inverter in self._inverters],
            frequency_hz=self._hz[0],
            in_force=[RELEASED if self._shadow else i.guard.set_point for i in self._inverters],
            cap_pu=1.0 if self._shadow else self._applied().cap_pu,
        )

    def _say(self, now_s: float) -> Sequence[Envelope]:
        notes = self._planned.notes if self._planned else []
        message = self._peers.say(self._request, now_s) if self._peers else None
        return [message, *notes] if message else notes

    def _freeze(
        self, now_s: float, readings: Sequence[Reading | None], meter: Reading | None
    ) -> Inputs | None:
        measured_pu, commanded_pu = self._power_pu()
        fresh = False
        for inverter, reading in zip(self._inverters, readings, strict=True):
            if reading and self._meter:  # its own voltage is not needed, so it cannot be at fault
                reading = replace(reading, voltages_pu=())
            if inverter.sensor.take(reading, now_s, measured_pu, commanded_pu) and reading:
                fresh = True
                if not self._shadow:
                    inverter.guard.watch(reading, now_s)
        sources = [inverter.sensor for inverter in self._inverters]
        if self._meter:
            fresh = self._meter.take(meter, now_s, measured_pu, commanded_pu)
            fresh = fresh and any(sensor.good for sensor in sources)
            sources = [self._meter]
        if not fresh:
            return None
        # A slow device's last reading still counts, or the view would flicker between devices.
        recent_s = now_s - self._control.hold_s / 3 - self._control.period_s
        voltages_pu = [
            v_pu
            for sensor in sources
            if sensor.good and not sensor.problem and sensor.good_at_s >= recent_s
            for v_pu in sensor.good.voltages_pu
            if v_pu is not None
        ]
        if not voltages_pu:
            return None
        p_pu, ceiling_pu = self._busiest_pu()
        return Inputs(
            v_low_pu=min(voltages_pu),
            v_high_pu=max(voltages_pu),
            p_pu=p_pu,
            floor_pu=self._cut.floor_pu,
            ceiling_pu=min(ceiling_pu, self._cut.cap_pu) if self._cut.floor_pu == 1 else ceiling_pu,
        )

    def _busiest_pu(self) -> tuple[float, float]:
        """Its output and its ceiling, among those that a cap can move if there are any."""
        outputs = [
            (
                good.rating.lowest_cap_pu < 1 and not i.guard.ignores_cap,
                p_w / good.rating.w_max,
                1.0 if good.ceiling_w is None else good.ceiling_w / good.rating.w_max,
            )
            for i in self._inverters
            if (good := i.sensor.good) and good.rating and (p_w := good.p_w) is not None
        ]
        return max(outputs)[1:] if outputs else (1.0, 1.0)

    def _power_pu(self) -> tuple[complex, complex]:
        """The site's P + jQ as last measured, and its cap + jQ as commanded."""
        measured = commanded = 0j
        total_va = 0.0
        for inverter in self._inverters:
            good, set_point = inverter.sensor.good, inverter.guard.set_point
            if good and good.rating:
                total_va += good.rating.va_max
                measured += complex(good.p_w or 0, good.q_var or 0)
                cap_w = good.rating.w_max if set_point.cap_w is None else set_point.cap_w
                commanded += complex(min(cap_w, good.p_w or 0), set_point.q_var or 0)
        if self._shadow:
            commanded = 0j
        return (measured / total_va, commanded / total_va) if total_va else (0j, 0j)

    def _steer(self, view: Inputs, image: ProcessImage) -> None:
        trial_share, now_s = None, image.now_s
        shares = [i.guard.var_share for i in self._inverters if i.guard.set_point.q_var is not None]
        if shares and not self._shadow:
            v_pu = (view.v_low_pu + view.v_high_pu) / 2
            trial_share = self._sign.step(
                Sample(v_pu, view.p_pu, max(shares, key=abs), image.cap_pu), now_s
            )
        if trial_share is None:
            command = self._decide(view, image)
            self._oscillation.step(command, self._request, view.p_pu, now_s)
        else:
            self._cut.cap_pu = max(self._cut.cap_pu, self._sign.floor_pu)
            command = SetPoint(var_share=trial_share, cap_pu=self._cut.cap_pu)
        self._limit(command)

    def _let_go(self, share: float) -> str:
        """The law stands still, and its last command fades."""
        command, kept = self._ladder.command, min(share / self._share_left, 1.0)
        self._share_left = max(share, 1e-9)
        cap_pu = self._cut.cap_pu = 1 - kept * (1 - self._cut.cap_pu)
        self._ladder.command = SetPoint(var_share=kept * command.var_share, cap_pu=cap_pu)
        self._limit(self._ladder.command)
        return "and is letting go"

    def _cause(self, view: Inputs) -> str:
        command, control = self._applied(), self._control
        if self._sign.on_trial:
            return "to test the sign of its vars"
        if abs(command.var_share) < _IDLE and command.cap_pu > 1 - _IDLE:
            return ""
        if view.v_high_pu > control.v_max_pu - _NEAR_PU and command.var_share <= 0:
            return "because the voltage is high"
        if view.v_low_pu < control.v_min_pu + _NEAR_PU and command.var_share > 0:
            return "because the voltage is low"
        return "to keep the voltage steady" if self.law == "local" else "for its peers' sake"

    def _limit(self, command: SetPoint) -> None:
        for inverter in self._inverters:
            if inverter.sensor.good and not inverter.sensor.problem:
                inverter.guard.limit(command, inverter.sensor.good, not self._sign.wrong)

    def _decide(self, view: Inputs, image: ProcessImage) -> SetPoint:
        gain, planned, now_s = self._oscillation.gain, None, image.now_s
        if self._planned:
            steered = [(i.sensor.good, i.guard) for i in self._inverters if i.sensor.good]
            planned = self._planned.step(view, steered, not self._sign.wrong, gain, now_s)
        heard = self._peers.heard(now_s) if self._peers else None
        command, self._request = self._ladder.step(view, heard, planned, gain)
        asked_pu = max((request.curtail_pu for request in (heard or {}).values()), default=0.0)
        shared_pu = min(1 - asked_pu, planned.cap_pu if planned else 1.0)
        cut = Draft(cap_pu=command.cap_pu, shared_cap_pu=shared_pu)
        for limit in self._cut_limits:
            cut = limit.apply(cut, image)
        self._cut = cut
        return SetPoint(var_share=command.var_share, cap_pu=cut.cap_pu)

    def _stand_still(self, interrupted: bool) -> None:
        """Set-points stay as they are for as long as a good reading is at hand."""
        blind = self._meter is not None and self._meter.good is None
        if blind or not any(inverter.sensor.good for inverter in self._inverters):
            self._ladder.release()
            self._request, interrupted = NO_REQUEST, True
            self._cut = Draft(cap_pu=1.0)
            if self._planned:
                self._planned.restart()
        if interrupted:
            self._sign.interrupt()


def _cut_limits(site: SiteFile, energy: EnergyLedger) -> list[Limit]:
    control, parameters = site.control, tuning_for(site)
    planned_pu = (site.plan or {}).get("watt_authority_pu")
    limits: list[Limit] = []
    if control.max_energy_loss_pct is not None:
        limits.append(Budget(control.max_energy_loss_pct, parameters.high_pu, energy))
    limits.append(FutileCut(parameters, control.v_max_pu, planned_pu, in_group=bool(site.group)))
    if (planned_pu or 0.0) < WORTHWHILE_PU:
        limit_pu, delay_s = (
            control.v_max_pu + site.reach.slack_pu,
            site.response_s + control.period_s,
        )
        limits.append(Margin(limit_pu, control.margin_pu, control.period_s, delay_s))
    return [*limits, VoltWatt(control.volt_watt_curve_pu, parameters)]
