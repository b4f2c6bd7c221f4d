"""A tap changer or a capacitor bank behind five holding registers."""

from sim_plant.grid.switchgear import Switch
from sim_plant.modbus.protocol import DEVICE_FAILURE, ILLEGAL_ADDRESS, ILLEGAL_VALUE, RefusalError

REGISTERS = {"position": 0, "target": 1, "remote": 2, "local": 3, "voltage": 4}
NOMINAL_READING = 12000  # hundredths of a volt on a 120 V base


class SwitchUnit:
    def __init__(self, switch: Switch) -> None:
        self._switch = switch
        self.reads = self.writes = 0

    def read(self, address: int, count: int) -> list[int]:
        if address + count > len(REGISTERS):
            raise RefusalError(ILLEGAL_ADDRESS)
        self.reads += 1
        switch = self._switch
        voltage = round(switch.voltage_pu * NOMINAL_READING)
        values = (switch.position, switch.target, switch.remote, switch.local, voltage)
        return [value & 0xFFFF for value in values[address : address + count]]

    def write(self, address: int, registers: list[int], function: int) -> None:
        self.writes += 1
        switch, given = self._switch, dict(enumerate(registers, address))
        if not given.keys() <= {REGISTERS["target"], REGISTERS["remote"]}:
            raise RefusalError(ILLEGAL_ADDRESS)
        if switch.local:
            raise RefusalError(DEVICE_FAILURE)
        word, remote = given.get(REGISTERS["target"]), given.get(REGISTERS["remote"])
        target = switch.target if word is None else word - (word & 0x8000) * 2
        if not switch.lowest <= target <= switch.highest or remote not in (None, 0, 1):
            raise RefusalError(ILLEGAL_VALUE)
        switch.target = target
        if remote is not None:
            switch.set_remote(bool(remote))
