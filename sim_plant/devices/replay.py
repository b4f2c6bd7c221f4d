"""A register dump, served as it was taken, and its trace played."""

from pathlib import Path

from edge_controller.base.errors import InputError
from edge_controller.base.json_file import read_json
from sim_plant.devices.playback import Tape
from sim_plant.modbus.pace import Pace, Paced
from sim_plant.modbus.protocol import ILLEGAL_ADDRESS, ILLEGAL_FUNCTION, RefusalError
from sim_plant.vendors import Vendor
from sunspec_maps import dump
from sunspec_maps.runs import Registers
from sunspec_maps.trace import HOLDING, INPUT, Trace

_SLOWEST_S = 30.0  # the longest that a gateway waits for a reply


class Replay:
    """Writes are stored, and move no measurement."""

    def __init__(self, registers: Registers, inputs: Registers | None = None) -> None:
        self.registers, self.inputs = registers, inputs or {}

    def read(self, address: int, count: int) -> list[int]:
        return _part_of(self.registers, address, count)

    def read_input(self, address: int, count: int) -> list[int]:
        if not self.inputs:
            raise RefusalError(ILLEGAL_FUNCTION)
        return _part_of(self.inputs, address, count)

    def write(self, address: int, registers: list[int], function: int) -> None:
        _part_of(self.registers, address, len(registers))
        self.registers.update(enumerate(registers, address))


class TracedReplay(Replay, Paced):
    """It answers a probe as the real device did."""

    def __init__(self, registers: Registers, inputs: Registers, trace: Trace) -> None:
        super().__init__(registers, inputs)
        self._tape = Tape(trace, {HOLDING: self.registers, INPUT: self.inputs})
        self.pace = Pace(Vendor(reply_s=min(self._tape.reply_s, _SLOWEST_S)))

    def read(self, address: int, count: int) -> list[int]:
        self._tape.reading(HOLDING, address, count)
        return super().read(address, count)

    def read_input(self, address: int, count: int) -> list[int]:
        self._tape.reading(INPUT, address, count)
        return super().read_input(address, count)

    def write(self, address: int, registers: list[int], function: int) -> None:
        if code := self._tape.refusal_of(function, address):
            raise RefusalError(code)
        self._tape.writing(address, registers)
        super().write(address, registers, function)


def load_dump(path: Path) -> tuple[int, Replay]:
    """The unit id and the device."""
    document = read_json(path, dump.LIMIT_MB, "edge-controller scan --dump")
    try:
        found = dump.from_document(document)
    except ValueError as error:
        raise InputError(f"{path}: {error}.") from None
    if found.trace:
        return found.unit, TracedReplay(found.holding, found.inputs, found.trace)
    return found.unit, Replay(found.holding, found.inputs)


def _part_of(registers: Registers, address: int, count: int) -> list[int]:
    try:
        return [registers[at] for at in range(address, address + count)]
    except KeyError:
        raise RefusalError(ILLEGAL_ADDRESS) from None
