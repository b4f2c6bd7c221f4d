"""The first stage: the taps' schedule."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from edge_controller.control.signals import GridDeviceState, Values
from edge_controller.laws.coordinators.area import Area, AreaPlan, Round
from edge_controller.laws.coordinators.conic import Programme
from edge_controller.laws.roles import CoordinatorInputs, Forecast
from hil_rig.papers.loop import limits
from hil_rig.papers.results import NoSolutionError
from hil_rig.papers.tang.feeders import TAP_PU, TAPS
from hil_rig.planning.areas import plan_areas
from hil_rig.planning.feeder_model import FeederModel
from hil_rig.planning.network import Array

ITERATIONS = 30


class StageOne:
    """The daemon's own area controllers, exchanging messages until a round is over.

    The paper rounds each ratio alone. The daemon passes what rounding left to the areas below.
    """

    def __init__(self, feeder_model: FeederModel, round_alone: bool) -> None:
        self._model, self._round_alone = feeder_model, round_alone
        parts, _ = plan_areas(feeder_model)
        self._areas: dict[str, Area] = {}
        for name, part in parts.items():
            assert isinstance(part.plan, AreaPlan)
            self._areas[name] = Area(
                part.plan.model_copy(update={"iterations": ITERATIONS}), limits()
            )
        self._devices = dict(zip(parts, feeder_model.switchgear, strict=True))
        self._inboxes: dict[str, dict[str, Values]] = {name: {} for name in parts}
        self.positions = dict.fromkeys(parts, 0)
        self.unrounded: dict[str, float] = {}
        self.worst_error = 0.0

    def ratios(self) -> dict[int, float]:
        return {self._devices[name].bus: 1 + TAP_PU * tap for name, tap in self.positions.items()}

    def schedule(self, now_s: float, v_pu: Array, change: Forecast) -> None:
        reports = {
            station.name: {"v_pu": v_pu[station.node.bus]} for station in self._model.stations
        }
        inputs = {}
        for name, device in self._devices.items():
            self._inboxes[name] |= reports
            switch = GridDeviceState(
                position=self.positions[name],
                lowest=-TAPS,
                highest=TAPS,
                voltage_pu=v_pu[device.bus],
            )
            inputs[name] = CoordinatorInputs(
                now_s=now_s,
                switches={name: switch},
                forecast=lambda ahead_s: change if ahead_s else Forecast(0, 0),
            )
        # A round starts from what the areas below expect, so they get to say it first.
        for _ in range(4):
            self._exchange({name: replace(own, now_s=now_s - 1) for name, own in inputs.items()})
        for _ in range(ITERATIONS + 5 * len(inputs)):
            targets = self._exchange(inputs)
        rounds = {name: area.round for name, area in self._areas.items() if area.round}
        self.unrounded = {n: self.positions[n] + now.dn / TAP_PU for n, now in rounds.items()}
        self.positions = {
            name: round(self.unrounded[name]) if self._round_alone else targets[name][name]
            for name in targets
        }
        self.worst_error = max(self.worst_error, self._error(rounds))

    def _exchange(self, inputs: Mapping[str, CoordinatorInputs]) -> dict[str, Mapping[str, int]]:
        said = {
            name: area.step(inputs[name], self._inboxes[name]) for name, area in self._areas.items()
        }
        for name, (outbox, _targets) in said.items():
            for to in outbox.keys() & self._inboxes.keys():
                self._inboxes[to][name] = outbox[to]
        return {name: targets for name, (_, targets) in said.items()}

    def _error(self, rounds: Mapping[str, Round]) -> float:
        """The furthest that a change of ratio lies from that of problem (6), solved whole."""
        count = len(rounds)
        shifts: dict[str, Array] = {}  # of each area's voltages, in each dn and a constant
        for k, (name, now) in enumerate(rounds.items()):
            upstream = np.zeros(count + 1)
            if parent := self._areas[name].plan.parent:
                upstream = (
                    shifts[parent] + rounds[parent].boundaries[name].drift * np.eye(count + 1)[-1]
                )
            shifts[name] = now.shift[0] * np.eye(count + 1)[k] + now.shift[1] * upstream
        effect = np.vstack(
            [np.tile(shifts[name], (len(now.v_pu), 1)) for name, now in rounds.items()]
        )
        v_pu = np.concatenate([now.v_pu for now in rounds.values()]) + effect[:, -1]
        slack, own = -np.eye(len(v_pu)), np.eye(count, count + len(v_pu))
        lowest, highest = np.array([now.ratio_range for now in rounds.values()]).T
        best = Programme(
            np.diag([1.0] * count + [1000.0] * len(v_pu)),
            np.vstack([np.c_[effect[:, :-1], slack], np.c_[-effect[:, :-1], slack], own, -own]),
            np.concatenate([1.04 - v_pu, v_pu - 0.96, highest, -lowest]),
        ).solve(np.zeros(count + len(v_pu)))
        if best is None:
            raise NoSolutionError("Problem (6) has no solution.")
        return float(np.abs(best[:count] - [now.dn for now in rounds.values()]).max())
