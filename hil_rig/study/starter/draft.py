"""A scenario file in the making."""

import json
import os
from dataclasses import dataclass, field
from pathlib import Path

from sim_plant.grid.feeder import Feeder
from sim_plant.scenario import parse_scenario

_MOST_STEPS_UP = 2


@dataclass(slots=True)
class Starter:
    """Each table's keys, with a value and a comment."""

    path: Path
    tables: dict[str, dict[str, tuple[object, str]]] = field(default_factory=dict)
    findings: list[str] = field(default_factory=list)

    def put(self, key: str, value: object, comment: str = "") -> None:
        table, name = key.split(".", 1)
        if isinstance(value, Path):
            value = self.readable(value)
        self.tables.setdefault(table, {})[name] = value, comment

    def readable(self, file: Path) -> str:
        """As seen from the scenario if it is near, and else its whole path."""
        relative = Path(os.path.relpath(file.resolve(), self.path.resolve().parent))
        near = relative.parts.count("..") <= _MOST_STEPS_UP
        return (relative if near else file.resolve()).as_posix()

    @property
    def text(self) -> str:
        lines = ["# A first scenario. Check each comment; docs/study/scenarios.md has every key."]
        for table in ("feeder", "pv", "load", "inverter", "control", "time"):
            lines += ["", f"[{table}]"]
            for name, (value, comment) in self.tables[table].items():
                written = json.dumps(value, ensure_ascii=False)
                lines.append(f"{name} = {written}" + f"  # {comment}" * bool(comment))
        return "\n".join([*lines, ""])

    def feeder(self) -> Feeder:
        return Feeder(parse_scenario(self.text, self.path))
