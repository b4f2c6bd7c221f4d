"""A SunSpec meter at one site's node: its voltage, and its load. Consumption is positive."""

from sim_plant.devices import layout
from sim_plant.modbus.protocol import ILLEGAL_ADDRESS, RefusalError
from sim_plant.plant import Plant
from sunspec_maps.codec import Block

LOAD_METER_UNIT = 2


class LoadMeter:
    def __init__(self, plant: Plant, k: int) -> None:
        self._plant, self._k = plant, k
        self._chain = [Block.blank(1), Block.blank(211)]
        self._chain[0].set(Mn="Voltwarden", Md="Simulated load meter", SN=f"LOAD{k:06}")

    def read(self, address: int, count: int) -> list[int]:
        plant, meters = self._plant, self._plant.meters
        load_va = 1000 * plant.feeder.drawn_kva(plant.sites[self._k].terminal)
        self._chain[1].set(PhVphA=meters.voltage_v[self._k], Hz=meters.frequency_hz, Evt=0)
        self._chain[1].set(W=load_va.real, VAR=load_va.imag)
        return layout.part_of(layout.image(self._chain), address, count)

    def write(self, address: int, registers: list[int], function: int) -> None:
        raise RefusalError(ILLEGAL_ADDRESS)
