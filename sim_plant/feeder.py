"""An OpenDSS feeder with an inverter on each phase of each load."""

import re
import tempfile
from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from opendssdirect import DSSException, dss

from sim_plant.scenario import Scenario
from voltwarden_common.errors import InputError, RunError

_CONTROLS_OFF, _CONTROLS_TIMED = -1, 2


class PowerFlowError(RunError):
    """OpenDSS found no solution, so there are no voltages to report."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Site:
    """Where one single-phase inverter is connected, phase to neutral."""

    name: str
    bus: str
    phase: int
    kva: float
    load: str

    @property
    def node(self) -> str:
        return f"{self.bus}.{self.phase}"


class Feeder:
    def __init__(self, scenario: Scenario) -> None:
        self._path = scenario.path
        self._dss = dss.NewContext()
        self._load(scenario)
        self.sites = self._place_inverters(scenario.pv.per_load)
        self._generators = [self._add_generator(k, site) for k, site in enumerate(self.sites)]
        self._dss.Text.Command("makebuslist")
        rows = {name: row for row, name in enumerate(self._dss.Circuit.AllNodeNames())}
        self._rows = [rows[site.node] for site in self.sites]
        self.frequency_hz = float(self._dss.Solution.Frequency())
        self.load_scale = float(self._dss.Solution.LoadMult())
        self.controls_on = self._dss.Solution.ControlMode() != _CONTROLS_OFF
        self._loads: dict[str, list[str]] = defaultdict(list)  # by node
        self._shares = Counter(site.load for site in self.sites)
        for site in self.sites:
            self._loads[site.node].append(site.load)

    @property
    def engine(self) -> Any:
        """The OpenDSS context, for the switchgear and for reading the model."""
        return self._dss

    def solved_without_solar(self) -> Any:
        """The OpenDSS context, with every inverter at zero."""
        self.solve(np.zeros(len(self.sites)), np.zeros(len(self.sites)))
        return self._dss

    def load_kva(self, k: int) -> complex:
        """What is drawn at site k's node, as last solved."""
        total_kva = 0j
        for name in self._loads[self.sites[k].node]:
            self._dss.Loads.Name(name)
            total_kva += complex(*self._dss.CktElement.TotalPowers()[:2]) / self._shares[name]
        return total_kva

    def set_clock(self, elapsed_s: float, load: float) -> None:
        """From now on the regulators and capacitor controls keep to their delays."""
        solution = self._dss.Solution
        if solution.LoadMult() != self.load_scale * load:
            solution.LoadMult(self.load_scale * load)
        if self.controls_on and elapsed_s:
            solution.ControlMode(_CONTROLS_TIMED)
            solution.Hour(int(elapsed_s // 3600))
            solution.Seconds(elapsed_s % 3600)

    def command(self, text: str) -> None:
        """Change the grid between steps, as in `vsource.source.pu=1.04`."""
        self._run(text, "a command")

    def solve(
        self, p_kw: NDArray[np.float64], q_kvar: NDArray[np.float64]
    ) -> tuple[NDArray[np.float64], float]:
        """Each site's voltage in per unit, and the network's losses in kW."""
        generators = self._dss.Generators
        for index, kw, kvar in zip(self._generators, p_kw.tolist(), q_kvar.tolist(), strict=True):
            generators.Idx(index)
            generators.kW(kw)  # first, because setting kW rescales kvar
            generators.kvar(kvar)
        try:
            self._dss.Solution.Solve()
        except DSSException as error:
            raise PowerFlowError(f"the power flow failed: {_reason(error)}") from None
        v_pu = np.asarray(self._dss.Circuit.AllBusMagPu())[self._rows]
        # OpenDSS raises nothing when it runs out of iterations.
        if not self._dss.Solution.Converged() or not np.isfinite(v_pu).all():
            raise PowerFlowError("the power flow did not converge")
        return v_pu, self._dss.Circuit.Losses()[0] / 1000

    def _load(self, scenario: Scenario) -> None:
        basic = self._dss.Basic
        basic.AllowChangeDir(False)
        basic.AllowEditor(False)
        basic.AllowForms(False)
        master = scenario.feeder.file.resolve()
        # A model's Show and Export lines write to the data path, so that is not the user's folder.
        with tempfile.TemporaryDirectory() as scratch:
            basic.DataPath(scratch)
            self._run(f'redirect "{master}"', "feeder.file")
            if not basic.NumCircuits():
                raise InputError(
                    f"{self._path}: feeder.file: {master.name} defines no circuit. "
                    "Name the master file, the one with the New Circuit line."
                )
            controls = self._dss.Solution.ControlMode()  # which setting the mode resets
            self._run("set mode=snapshot", "feeder.file")
            self._dss.Solution.ControlMode(controls)
            self._run("set maxiterations=100 maxcontroliter=100 tolerance=1e-6", "feeder.file")
            self._dss.Solution.LoadMult(self._dss.Solution.LoadMult() * scenario.load.scale)
            for number, command in enumerate(scenario.feeder.commands, start=1):
                self._run(command, f"feeder.commands[{number}]")
        self._run("makebuslist", "feeder.file")

    def _run(self, command: str, key: str) -> None:
        try:
            self._dss.Text.Command(command)
        except (DSSException, UnicodeError) as error:
            raise InputError(
                f"{self._path}: {key}: OpenDSS refused it: {_reason(error)} Correct that line."
            ) from None

    def _place_inverters(self, per_load: float) -> list[Site]:
        sites: dict[str, Site] = {}
        for load in self._dss.Loads:
            element = self._dss.CktElement
            bus = element.BusNames()[0].partition(".")[0].lower()
            # A single-phase delta load spans two nodes, and its inverter takes the first.
            phases = [node for node in element.NodeOrder()[: element.NumPhases()] if node]
            if load.kW() <= 0:
                continue
            for phase in phases:
                # The name goes into topics, file names and CSV cells.
                name = re.sub(r"[^a-z0-9_-]", "_", load.Name().lower())[:48].lstrip("_-") or "load"
                name += f"-{phase}" if len(phases) > 1 else ""
                while name in sites:
                    name += "_"
                kva = per_load * load.kW() / len(phases)
                sites[name] = Site(name=name, bus=bus, phase=phase, kva=kva, load=load.Name())
        if not sites:
            raise InputError(
                f"{self._path}: feeder.file has no load with kW above zero, so pv.per_load "
                "places no inverter. Add loads to the feeder."
            )
        return list(sites.values())

    def _add_generator(self, number: int, site: Site) -> int:
        self._dss.Circuit.SetActiveBus(site.bus)
        base_kv = self._dss.Bus.kVBase()
        if base_kv <= 0:
            raise InputError(
                f"{self._path}: feeder.file gives bus {site.bus} no base voltage. End the model "
                "with Set VoltageBases=[...] and CalcVoltageBases."
            )
        # Outside vminpu..vmaxpu OpenDSS would turn the generator into an impedance.
        self._run(
            f'new generator.voltwarden_{number} bus1="{site.node}" phases=1 kv={base_kv} '
            "model=1 kw=0 kvar=0 vminpu=0.5 vmaxpu=1.5 status=fixed",
            "feeder.file",
        )
        return int(self._dss.Generators.Count())


def _reason(error: Exception) -> str:
    return " ".join(str(error).split())[:500].rstrip(".") + "."
