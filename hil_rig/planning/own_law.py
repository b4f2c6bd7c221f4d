"""What a user's law reads of its parameters. It declares none, so it is watched for some cycles."""

from collections.abc import Iterator, Mapping
from contextlib import redirect_stdout, suppress
from dataclasses import dataclass, field
from io import StringIO
from typing import Any

from edge_controller.api import Inputs, Parameters, Request, SetPoint

# Voltages and outputs that take a law through its branches, each for long enough to spend its vars.
_STATES = ((1.0, 0.1), (1.045, 0.5), (1.06, 0.9), (1.12, 0.9), (1.0, 0.9), (0.94, 0.5), (0.88, 0))
_CYCLES = 30


@dataclass(slots=True)
class Reading:
    options: dict[str, Any] = field(default_factory=dict)  # with the law's default, or None
    fields: set[str] = field(default_factory=set)  # of `Parameters`
    curtails: bool = False


class _Options(Mapping[str, Any]):
    def __init__(self, values: Mapping[str, Any], asked: dict[str, Any]) -> None:
        self._values, self._asked = values, asked

    def get(self, name: str, default: Any = None) -> Any:
        if self._asked.get(name) is None:
            self._asked[name] = default
        return self._values.get(name, default)

    def __getitem__(self, name: str) -> Any:
        self._asked.setdefault(name, None)
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)


def what_it_reads(kind: Any, declared: Mapping[str, Any], given: Mapping[str, Any]) -> Reading:
    """The `declared` options count as read, since it may want them where no trial leads."""
    found = Reading(dict.fromkeys(declared))

    class Watched(Parameters):
        def __getattribute__(self, name: str) -> Any:
            found.fields.add(name)
            return super().__getattribute__(name)

    for options in (declared, {**declared, **given}):
        # If it fails here, it will in the run too, which reports that.
        with suppress(Exception, SystemExit), redirect_stdout(StringIO()):
            law = kind(Watched(options=_Options(options, found.options)), SetPoint())
            for v_pu, p_pu in (state for state in _STATES for _ in range(_CYCLES)):
                asking = {"peer": Request(absorb=0.5, curtail_pu=0.1)} if v_pu > 1.05 else {}
                inputs = Inputs(v_low_pu=v_pu, v_high_pu=v_pu, p_pu=p_pu, requests=asking)
                found.curtails |= law.step(inputs).cap_pu < 1
    found.options = {name: value for name, value in found.options.items() if isinstance(name, str)}
    return found
