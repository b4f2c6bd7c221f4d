"""An OpenDSS feeder with its inverters placed, which solves for their power at a time of day."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from opendssdirect import DSSException

from edge_controller.base.errors import RunError
from edge_controller.base.tables.scan import day_number
from sim_plant.grid import topology
from sim_plant.grid.admittance import node_rows
from sim_plant.grid.frequency import likely_frequency
from sim_plant.grid.model import CONTROLS_OFF, load_model, set_mode, shapes_in
from sim_plant.grid.placement import find_customers, place_sites, unsupplied_loads
from sim_plant.grid.script import reason
from sim_plant.grid.terminals import Terminal, Terminals
from sim_plant.ieee1547 import Array
from sim_plant.scenario import Scenario

_CONTROLS_AT_ONCE, _CONTROLS_TIMED = 0, 2
_HUNTING = 485  # OpenDSS's number for controls that did not come to rest


class PowerFlowError(RunError):
    """OpenDSS found no solution, so there are no voltages to report."""


class Feeder:
    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self._script = load_model(scenario.feeder, scenario.load.scale, scenario.path)
        dss = self._dss = self._script.engine
        self.tree = topology.read_tree(dss)
        terminals = Terminals(self._script, self.tree, scenario.feeder.nominal_v)
        self.customers = find_customers(dss, terminals)
        self.sites = place_sites(dss, scenario, terminals, self.customers)
        self.unsupplied, self.dead = unsupplied_loads(dss, terminals), terminals.idle.dead()
        self.corrections = terminals.bases.correct_model()
        for number, node in enumerate(self.dead):  # with nothing to hold it, the matrix is singular
            dss.Text.Command(f'new reactor.voltwarden_{number} phases=1 bus1="{node}" r=1e9 x=0')
        self._shapes = scenario.load.shapes or (None if scenario.load.profile else shapes_in(dss))
        if self._shapes not in (None, "none"):
            set_mode(dss, self._shapes)
        self._generators = [self._add_generator(k, s.terminal) for k, s in enumerate(self.sites)]

        self._loads: dict[Terminal, list[tuple[str, int]]] = defaultdict(list)
        for customer in self.customers:
            for terminal in customer.terminals:
                self._loads[terminal] += [(n, len(customer.terminals)) for n in customer.loads]
        solar = [site.terminal for site in self.sites]
        taken = set(solar)
        self.terminals = [*solar, *(terminal for terminal in self._loads if terminal not in taken)]
        self.rewire()
        self.others_pu = np.zeros(0)  # of the customers with no inverter, as last solved
        self.frequency_hz = float(dss.Solution.Frequency())
        self.names_frequency = self._script.names_frequency
        self.hunting = False  # whether its controls have ever failed to come to rest
        self.load_scale = float(dss.Solution.LoadMult())
        self.controls_on = dss.Solution.ControlMode() != CONTROLS_OFF
        self._rated_kva: dict[str, complex] = {}
        self._own_levels: Mapping[str, float] = {}

    @property
    def engine(self) -> Any:
        """The OpenDSS context, for the switchgear and for reading the model."""
        return self._dss

    @property
    def files(self) -> list[Path]:
        return self._script.files

    @property
    def likely_frequency(self) -> tuple[int, str]:
        return likely_frequency(self._script, self.terminals)

    @cached_property
    def map(self) -> tuple[dict[str, topology.Point], bool]:
        """Where each bus lies, and whether the model says so."""
        return topology.positions(self._script, self.tree, self.scenario.feeder.file)

    @cached_property
    def _load_numbers(self) -> dict[str, int]:
        """OpenDSS is slow to find one of many loads by its name."""
        return {name: k for k, name in enumerate(self._dss.Loads.AllNames(), 1)}

    def drawn_kva(self, terminal: Terminal) -> complex:
        """By the loads there, as last solved."""
        total_kva = 0j
        for name, phases in self._loads.get(terminal, ()):
            self._dss.Loads.Idx(self._load_numbers[name])
            total_kva += complex(*self._dss.CktElement.TotalPowers()[:2]) / phases
        return total_kva

    def set_clock(self, elapsed_s: float, delays: bool = True) -> None:
        """After the start, the regulators and capacitor controls keep to their `delays`."""
        solution, time = self._dss.Solution, self.scenario.time
        day = day_number(time.date, False) if time.date and self._shapes == "yearly" else 0
        hours, seconds = divmod(time.start + elapsed_s, 3600)
        if self.controls_on and elapsed_s:
            solution.ControlMode(_CONTROLS_TIMED if delays else _CONTROLS_AT_ONCE)
        solution.Hour(24 * day + int(hours))
        solution.Seconds(seconds)

    def set_loads(self, level: float, own_levels: Mapping[str, float]) -> None:
        """Multiples of the scenario's load: one for all, and others for some loads by name."""
        loads = self._dss.Loads
        if self._dss.Solution.LoadMult() != self.load_scale * level:
            self._dss.Solution.LoadMult(self.load_scale * level)
        for name, own_level in own_levels.items():
            if own_level != self._own_levels.get(name):
                loads.Idx(self._load_numbers[name])
                if name not in self._rated_kva:
                    self._rated_kva[name] = complex(loads.kW(), loads.kvar())
                    loads.Status(1)  # fixed: neither its shape nor the common level moves it
                load_kva = self._rated_kva[name] * self.load_scale * own_level
                loads.kW(load_kva.real)
                loads.kvar(load_kva.imag)
        self._own_levels = own_levels

    def command(self, text: str) -> None:
        """Change the grid between steps, as in `vsource.source.pu=1.04`."""
        path = self.scenario.path
        self._script.run(text, path.parent, f"{path}: a command")

    def rewire(self) -> None:
        """After a change to the elements, since OpenDSS may number the nodes anew."""
        # An inverter's power goes into the matrix, and in an island that would diverge.
        for number in range(len(self.sites)):
            self._dss.Text.Command(f"edit generator.voltwarden_{number} kw=0 kvar=0")
        self._dss.Text.Command("makebuslist")
        self._dss.Solution.BuildYMatrix(2, True)
        self._metered = _Meters(self._dss, self.terminals)

    def solve(self, p_kw: Array, q_kvar: Array, controls: bool = True) -> tuple[Array, float]:
        """Each site's voltage in per unit, and the losses in kW. The taps can be kept out of it."""
        generators, solution = self._dss.Generators, self._dss.Solution
        for index, kw, kvar in zip(self._generators, p_kw.tolist(), q_kvar.tolist(), strict=True):
            generators.Idx(index)
            generators.kW(kw)  # first, because setting kW rescales kvar
            generators.kvar(kvar)
        try:
            (solution.SolveSnap if controls else solution.SolveNoControl)()
        except DSSException as error:
            if error.args[0] != _HUNTING:
                raise PowerFlowError(f"the power flow failed: {reason(error)}") from None
            self.hunting = True
            solution.SolveNoControl()
        v_pu = self._metered.read_pu()
        # OpenDSS raises nothing when it runs out of iterations.
        if not solution.Converged() or not np.isfinite(v_pu).all():
            raise PowerFlowError("the power flow did not converge")
        self.others_pu = v_pu[len(self.sites) :]
        return v_pu[: len(self.sites)], self._dss.Circuit.Losses()[0] / 1000

    def _add_generator(self, number: int, terminal: Terminal) -> int:
        # Outside vminpu..vmaxpu OpenDSS would turn the generator into an impedance.
        self._dss.Text.Command(
            f'new generator.voltwarden_{number} bus1="{terminal.node}" phases=1 model=1 kw=0 '
            f"kvar=0 kv={terminal.base_v / 1000} vminpu=0.5 vmaxpu=1.5 status=fixed"
        )
        return int(self._dss.Generators.Count())


def terminal_rows(dss: Any, terminals: Sequence[Terminal]) -> Any:
    """The rows of each one's two nodes. The ground is row -1."""
    rows = node_rows(dss)
    return np.array([[rows.get(f"{t.bus}.{node}", -1) for node in t.nodes] for t in terminals]).T


def node_volts(dss: Any) -> Any:
    """With the ground last."""
    return np.array([*dss.Circuit.YNodeVArray(), 0.0, 0.0]).view(complex)


class _Meters:
    def __init__(self, dss: Any, terminals: Sequence[Terminal]) -> None:
        self._dss = dss
        self._rows = terminal_rows(dss, terminals)
        self._base_v = np.array([terminal.base_v for terminal in terminals])

    def read_pu(self) -> Array:
        first, second = node_volts(self._dss)[self._rows]
        v_pu: Array = np.abs(first - second) / self._base_v
        return v_pu
