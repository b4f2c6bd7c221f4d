"""What is wrong with a model before any solar is put on it."""

import os
from collections.abc import Iterator, Sequence

import numpy as np

from edge_controller.base.text import printable, some
from sim_plant.grid.feeder import Feeder, PowerFlowError

_WILD_PU = (0.8, 1.2)  # no working feeder is beyond these


def doubts_about(feeder: Feeder) -> list[str]:
    """It solves the feeder, whose loads must have been set, and leaves its own PV systems off."""
    return [*_of_the_wiring(feeder), *_of_the_voltages(feeder)]


def require_a_solution(feeder: Feeder) -> None:
    try:
        _dark_voltages(feeder)
    except PowerFlowError as error:
        lines = [
            f"{os.path.normpath(feeder.scenario.feeder.file)}: {_unsolved(error)}",
            *_of_the_wiring(feeder),
        ]
        raise PowerFlowError("\n".join(lines)) from None


def _unsolved(error: PowerFlowError) -> str:
    return (
        f"With no solar at all, {str(error).rstrip('.')}. Check the units of the model's loads "
        "and lines, or lower load.scale."
    )


def _dark_voltages(feeder: Feeder) -> np.ndarray:
    """Of every connection, in per unit. Raises PowerFlowError."""
    feeder.engine.Text.Command("batchedit pvsystem..* irradiance=0")
    none = np.zeros(len(feeder.sites))
    return np.concatenate([feeder.solve(none, none)[0], feeder.others_pu])


def _of_the_wiring(feeder: Feeder) -> Iterator[str]:
    corrections, nominal_v = feeder.corrections, feeder.scenario.feeder.nominal_v
    if names := feeder.unsupplied:
        yield (
            f"{_count(names, 'load has', 'loads have')} no supply on some phase or on all: "
            f"{_some(names)}. Check the bus names, the phases and the open switches."
        )
    if names := feeder.dead:
        yield (
            f"{_count(names, 'node is', 'nodes are')} dead, with no path to the "
            f"source: {_some(names)}."
        )
    if names := corrections.rerated:
        yield (
            f"{_count(names, 'element has', 'elements have')} a kV that does not fit the serving "
            f"winding, and would draw the wrong power: {_some(names)}. The base is used in its "
            "place. Check both: kV is between phases, but across the element if it has only one."
        )
    if names := corrections.half_connected:
        yield (
            f"{_count(names, 'element is', 'elements are')} rated between two phases, but "
            f"connected from one to ground: {_some(names)}. Each is left so, and draws too little."
        )
    if nominal_v and not corrections.overridden:
        yield (
            f"feeder.nominal_v is {nominal_v:g}, but no customer is near that voltage, so it "
            "changes nothing. Give the volts from line to neutral."
        )


def _of_the_voltages(feeder: Feeder) -> Iterator[str]:
    limits = feeder.scenario.control
    try:
        v_pu = _dark_voltages(feeder)
    except PowerFlowError as error:
        yield _unsolved(error)
        return
    if feeder.hunting:
        yield "With no solar at all, the regulators or capacitors never come to rest. Widen a band."
    beyond_pu = np.maximum(v_pu - limits.v_max_pu, limits.v_min_pu - v_pu)
    if count := int((beyond_pu > 0).sum()):
        worst_pu, worst = v_pu[beyond_pu.argmax()], feeder.terminals[int(beyond_pu.argmax())]
        causes = "the source, the regulators and load.scale"
        if not _WILD_PU[0] < worst_pu < _WILD_PU[1]:
            causes = "the kV of the source and the transformers, and the units of lines and loads"
        yield (
            f"With no solar at all, {count} connection{' is' if count == 1 else 's are'} out of "
            f"limits ({v_pu.min():.3f} to {v_pu.max():.3f} pu). The worst is "
            f"{printable(worst.node)}, at {worst_pu * worst.base_v:.1f} V. Check {causes}."
        )


def _count(names: Sequence[str], one: str, many: str) -> str:
    return f"{len(names)} {one if len(names) == 1 else many}"


def _some(names: Sequence[str]) -> str:
    return printable(some(names))
