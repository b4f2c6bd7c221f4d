"""Whether the regulators or the source are why a feeder is out of limits."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from hil_rig.study.advice.levels import VAR_SHARE, Levels
from hil_rig.study.advice.snapshots import Condition, Snapshots

Culprit = Literal["regulators", "source"]
_MOST = 0.5  # of the room between the middle and a limit, or of what the vars gain


@dataclass(frozen=True, slots=True)
class Cause:
    culprit: Culprit
    sentence: str


def find_cause(feeder: Snapshots, levels: Levels) -> Cause | None:
    """None if it is the solar and the load themselves, on the conductors."""
    limits, sites = feeder.feeder.scenario.control, feeder.feeder.sites
    room_pu = (limits.v_max_pu - limits.v_min_pu) / 2

    def solve(condition: Condition, controls: bool = True) -> tuple[float, int]:
        v_pu = feeder.solve(condition, controls)[: len(sites)]
        return float(v_pu.max()), int(np.argmax(v_pu))

    idle_pu, highest = solve(Condition(levels.light))
    path = feeder.feeder.tree.path(sites[highest].terminal.bus)
    # One that has run out of taps is not what holds the voltage there.
    regulated = any(c.bus in path and c.lowest < c.position < c.highest for c in feeder.changers)
    sunny_pu, _ = solve(Condition(levels.light, levels.sun))
    with_vars = Condition(levels.light, levels.sun, -VAR_SHARE)
    held_pu, _ = solve(with_vars, controls=False)
    answered_pu, _ = solve(with_vars)

    facts = []
    if sunny_pu > limits.v_max_pu and idle_pu > limits.v_max_pu - (1 - _MOST) * room_pu:
        facts.append(f"With no sun at all, some site is at {idle_pu:.3f} pu already.")
    elif idle_pu < limits.v_min_pu + (1 - _MOST) * room_pu and sunny_pu <= limits.v_max_pu:
        facts.append(f"With no sun, even the highest site is at only {idle_pu:.3f} pu.")
    undone_pu = answered_pu - held_pu
    if (
        feeder.changers
        and sunny_pu > limits.v_max_pu
        and undone_pu > _MOST * (sunny_pu - held_pu) > 0
    ):
        regulated = True
        facts.append(
            "In full sun, half the inverters' vars would bring the highest site from "
            f"{sunny_pu:.3f} to {held_pu:.3f} pu, but the taps put it back to "
            f"{answered_pu:.3f} pu."
        )
    if not facts:
        return None
    if regulated:
        return Cause("regulators", " ".join(["The regulators' settings are a cause.", *facts]))
    return Cause("source", " ".join(["The source's voltage is a cause.", *facts]))
