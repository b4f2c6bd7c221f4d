"""A register dump, served as it was taken."""

import json
from pathlib import Path

from edge_controller.base.errors import InputError
from edge_controller.base.textfile import read_text
from sim_plant.modbus.protocol import ILLEGAL_ADDRESS, RefusalError
from sunspec_maps import dump

LIMIT_MB = 5


class Replay:
    """Writes are stored, and move no measurement."""

    def __init__(self, registers: dict[int, int]) -> None:
        self.registers = registers

    def read(self, address: int, count: int) -> list[int]:
        try:
            return [self.registers[at] for at in range(address, address + count)]
        except KeyError:
            raise RefusalError(ILLEGAL_ADDRESS) from None

    def write(self, address: int, registers: list[int], function: int) -> None:
        self.read(address, len(registers))
        self.registers.update(enumerate(registers, address))


def load_dump(path: Path) -> tuple[int, Replay]:
    """The unit id and the device."""
    text = read_text(path, LIMIT_MB)
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path}: not valid JSON: {error}. Give a file from edge-controller scan --dump."
        ) from None
    try:
        unit, registers = dump.from_document(document)
    except ValueError as error:
        raise InputError(f"{path}: {error}.") from None
    return unit, Replay(registers)
