"""The cycle of a role that has no inverter: a centre, an area, a leader or a dispatcher."""

from collections.abc import Callable

from edge_controller.control.decision import Decision, tuning_for
from edge_controller.control.sensor import Sensor
from edge_controller.control.signals import OldInputs
from edge_controller.laws import COORDINATED, role_class
from edge_controller.laws.roles import CoordinatorInputs, CoordinatorLaw, Forecast
from edge_controller.limits.moves import MoveLimit
from edge_controller.peers.roles import RoleInbox
from edge_controller.site.file import SiteFile

Forecaster = Callable[[float], Forecast]  # for a time of day


class AgentController:
    def __init__(self, site: SiteFile, forecast: Forecaster | None = None) -> None:
        control = site.control
        agent = role_class(control.law, control.role)(site.checked_plan, tuning_for(site))
        assert isinstance(agent, CoordinatorLaw)
        self._agent, self._forecast = agent, forecast
        self._shadow = control.mode == "shadow"
        self._meter = Sensor(control.period_s, 0.0, control.hold_s)
        self.guards = {s.name: MoveLimit(s, control.hold_s) for s in site.switches}
        self._mail = RoleInbox(site)
        self.inboxes = [self._mail]
        self.law = control.law

    def take_over(self, old: "AgentController") -> None:
        self._mail.take_over(old._mail)
        for name in self.guards.keys() & old.guards.keys():
            self.guards[name].take_over(old.guards[name])

    def cycle(self, inputs: OldInputs) -> Decision:
        now_s, forecast = inputs.now_s, self._forecast
        self._meter.take(inputs.meter, now_s, 0j, 0j)
        voltages_pu = [v for v in self._meter.good.voltages_pu if v] if self._meter.good else []
        switches = {
            n: guard.take(inputs.positions.get(n), now_s) for n, guard in self.guards.items()
        }
        desk = CoordinatorInputs(
            now_s=now_s,
            voltage_pu=sum(voltages_pu) / len(voltages_pu) if voltages_pu else None,
            switches={name: switch for name, switch in switches.items() if switch},
            forecast=(lambda ahead_s: forecast(inputs.time_of_day_s + ahead_s))
            if forecast
            else None,
        )
        outbox, wanted = self._agent.step(desk, self._mail.inbox(now_s))
        targets = {
            name: guard.target(switches[name], None if self._shadow else wanted.get(name), now_s)
            for name, guard in self.guards.items()
        }
        return Decision(
            messages=self._mail.addressed(outbox),
            law=self.law,
            targets={name: target for name, target in targets.items() if target is not None},
        )

    def alarms(self) -> list[str]:
        alarms = [
            f'"{name}" is left to its own control, because {guard.problem}.'
            for name, guard in self.guards.items()
            if guard.problem
        ]
        if self._agent.problem:
            law = "neighbour" if self.law == COORDINATED else "local"
            alarms.append(f"Its sites are left to the law {law}, because {self._agent.problem}.")
        if self._meter.problem and not self._meter.good:
            alarms.append(f"The meter is not believed, because {self._meter.problem}.")
        return alarms
