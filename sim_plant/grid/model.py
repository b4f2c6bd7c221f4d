"""Load a feeder, and make it ready to be stepped through time."""

import math
from pathlib import Path
from typing import Any

from edge_controller.base.errors import InputError
from sim_plant.grid.script import Script
from sim_plant.scenario import FeederSettings

SHAPES = ("daily", "yearly", "duty")
CONTROLS_OFF = -1


def load_model(settings: FeederSettings, load_scale: float, source: Path) -> Script:
    """`source` is the file that names it, for messages."""
    given_hz, master = settings.frequency_hz, settings.file
    script = _loaded(settings, load_scale, source, given_hz or 60)
    # A frequency that is named late, or for the source alone, would leave the feeder dead.
    if len(found := _frequencies_hz(script.engine)) > 1:
        script = _loaded(settings, load_scale, source, min(found - {given_hz or 60}))
        if len(found := _frequencies_hz(script.engine)) > 1:
            raise InputError(
                f"{master}: it names both {min(found):g} and {max(found):g} Hz, so its source "
                "gives no voltage. Keep one, as Set DefaultBaseFrequency before New Circuit."
            )
    if given_hz and found != {given_hz}:
        raise InputError(
            f"{source}: feeder.frequency_hz is {given_hz}, but {master.name} says "
            f"{min(found):g} Hz. Remove the key, or correct the model."
        )
    return script


def _loaded(settings: FeederSettings, load_scale: float, source: Path, default_hz: float) -> Script:
    script, master = Script(default_hz), settings.file
    dss = script.engine
    try:
        script.run_file(master)
    except InputError as error:
        raise InputError(f"{source}: feeder.file: {error}" if source != master else error) from None
    if not dss.Basic.NumCircuits():
        raise InputError(
            f"{source}: feeder.file: {master.name} defines no circuit. "
            "Name the master file, the one with the New Circuit line."
        )
    set_mode(dss, "snapshot")
    dss.Text.Command("set maxiterations=100 maxcontroliter=100 tolerance=1e-6")
    dss.Solution.LoadMult(dss.Solution.LoadMult() * load_scale)
    for number, command in enumerate(settings.commands, start=1):
        script.run(command, source.parent, f"{source}: feeder.commands[{number}]")
    script.run("makebuslist", master.parent, f"{source}: feeder.file")
    if not any(_base_kv(dss, bus) > 0 for bus in dss.Circuit.AllBusNames()):
        script.names_bases = False
        bases = f"set voltagebases={_voltage_levels_kv(dss)}\ncalcvoltagebases"
        script.run(bases, master.parent, f"{source}: feeder.file")
    return script


def set_mode(dss: Any, mode: str) -> None:
    controls = dss.Solution.ControlMode()  # which setting the mode resets
    dss.Text.Command(f"set mode={mode}")
    dss.Solution.ControlMode(controls if controls == CONTROLS_OFF else 0)


def shapes_in(dss: Any) -> str | None:
    """The first kind of shape that some load or generator has."""
    for shape in SHAPES:
        for kind in (dss.Loads, dss.PVsystems, dss.Generators):
            if any(dss.Properties.Value(shape) for _ in kind):
                return shape
    return None


def scale_impedances(dss: Any, factors: list[float]) -> None:
    """One factor for each line."""
    for line, factor in zip(dss.Lines, factors, strict=True):
        line.Length(line.Length() * factor)


def _frequencies_hz(dss: Any) -> set[float]:
    """Of the solution, and of the circuit's own source."""
    dss.Vsources.Idx(1)
    return {dss.Solution.Frequency(), dss.Vsources.Frequency()}


def _base_kv(dss: Any, bus: str) -> float:
    dss.Circuit.SetActiveBus(bus)
    return float(dss.Bus.kVBase())


def _voltage_levels_kv(dss: Any) -> list[float]:
    """Line to line, for a model that names no voltage bases."""
    levels = {source.BasekV() * _to_line(dss, False) for source in dss.Vsources}
    for transformer in dss.Transformers:
        for winding in range(1, transformer.NumWindings() + 1):
            transformer.Wdg(winding)
            levels.add(transformer.kV() * _to_line(dss, transformer.IsDelta()))
    return sorted({round(level, 4) for level in levels})


def _to_line(dss: Any, is_delta: bool) -> float:
    return math.sqrt(3) if dss.CktElement.NumPhases() == 1 and not is_delta else 1.0
