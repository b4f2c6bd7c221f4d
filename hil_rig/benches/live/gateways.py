"""The live bench's gateway processes, and the faults that strike them."""

import os
import re
import signal
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

from hil_rig.benches.live.processes import Child, module
from sim_plant.faults.board import Board

_SITES_IN_A_PROCESS = 25  # at least; a process for each site would take 40 MB each
_SHIM = Path(__file__).parent / "clock_shim"


class Gateway:
    """One process, for one site or several."""

    def __init__(self, names: Sequence[str], command: Sequence[str], log: Path, jumps: bool):
        self.names, self._clock, env = names, log.with_suffix(".clock"), {}
        if jumps:
            self._set_clock(0.0)
            path = os.pathsep.join(filter(None, (str(_SHIM), os.environ.get("PYTHONPATH"))))
            env = {"PYTHONPATH": path, "VOLTWARDEN_CLOCK": str(self._clock.resolve())}
        self.child, self.log = Child(command, log, env), log

    @property
    def clock_can_jump(self) -> bool:
        """Only a Python program's can."""
        return self._clock.with_suffix(".shifted").exists()

    def is_down(self, faults: Board) -> bool:
        kinds = ("gateway-kill", "gateway-restart", "gateway-freeze")
        return any(faults.on(kind, *self.names) for kind in kinds)

    def follow(self, faults: Board) -> None:
        child, names = self.child, self.names
        child.check()
        for cue in (*faults.ended, *faults.begun):
            kind = cue.fault.kind if any(map(cue.covers, names)) else None
            if kind == "clock-jump":
                self._set_clock(sum(jump.fault.by_s for jump in faults.of(kind, *names)))
            elif kind in ("gateway-kill", "gateway-restart") and cue in faults.begun:
                child.end(signal.SIGKILL if kind == "gateway-kill" else signal.SIGTERM)
        if not (faults.on("gateway-kill", *names) or faults.on("gateway-restart", *names)):
            child.revive()
            child.freeze(faults.on("gateway-freeze", *names))

    def _set_clock(self, offset_s: float) -> None:
        draft = self._clock.with_suffix(".draft")
        draft.write_text(str(offset_s))
        draft.replace(self._clock)


def our_gateways(
    files: Mapping[str, Path], coordinators: Sequence[str], faults: Board, apart: bool, folder: Path
) -> list[Gateway]:
    """Sites share a process if the same faults strike them. Coordinators have their own."""
    cues = [cue for cue in faults.cues if cue.fault.part == "gateway"]
    jumps = apart or any(cue.fault.kind == "clock-jump" for cue in cues)
    alike: dict[object, list[str]] = defaultdict(list)
    for name in files:
        alike[
            name if apart else (name in coordinators, *(cue.covers(name) for cue in cues))
        ].append(name)
    shares: dict[str, list[list[str]]] = {"edge-controller": [], "agents": []}
    for names in alike.values():
        count = max(2, min(len(names) // _SITES_IN_A_PROCESS, os.cpu_count() or 2))
        if names[0] in coordinators:
            shares["agents"].append(names)
        else:
            shares["edge-controller"] += [names[k::count] for k in range(min(count, len(names)))]
    return [
        Gateway(
            names,
            module("edge_controller", "run", *(files[name].resolve() for name in names)),
            folder / f"{title}-{number}.log",
            jumps,
        )
        for title, lists in shares.items()
        for number, names in enumerate(lists, 1)
    ]


def filled(command: Sequence[str], values: Mapping[str, object]) -> list[str]:
    """With each {name} replaced. Other braces stay as they are."""
    return [
        re.sub(r"\{(\w+)\}", lambda found: str(values.get(found[1], found[0])), word)
        for word in command
    ]
