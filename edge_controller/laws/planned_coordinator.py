"""Runs a role that has no inverter: a coordinator, a centre, an area, a leader or a dispatcher."""

from collections.abc import Callable
from typing import Any

from edge_controller.control.alarms import Alarm, alarm
from edge_controller.control.ports import Orders, PlannedInputs
from edge_controller.laws.roles import CoordinatorInputs, CoordinatorLaw, Forecast

Forecaster = Callable[[float], Forecast]  # for a time of day


class PlannedCoordinator:
    def __init__(
        self, law: CoordinatorLaw[Any], forecast: Forecaster | None, fallback: str | None
    ) -> None:
        """`fallback` is that of its sites."""
        self._law, self._forecast, self._fallback = law, forecast, fallback

    def step(self, inputs: PlannedInputs) -> Orders:
        image, forecast = inputs.image, self._forecast
        voltages_pu = [v_pu for v_pu in image.meter.voltages_pu if v_pu] if image.meter else []
        time_of_day_s = image.time_of_day_s
        known = CoordinatorInputs(
            now_s=image.now_s,
            voltage_pu=sum(voltages_pu) / len(voltages_pu) if voltages_pu else None,
            switches=image.grid_devices,
            forecast=(lambda ahead_s: forecast(time_of_day_s + ahead_s)) if forecast else None,
        )
        outbox, targets = self._law.step(known, inputs.inbox)
        inputs.outbox.update(outbox)
        return Orders(targets=targets)

    def restart(self) -> None:
        """It needs no reading of its own."""

    def alarms(self) -> list[Alarm]:
        problem = self._law.problem
        return [alarm("coordinator-failed", law=self._fallback, reason=problem)] if problem else []
