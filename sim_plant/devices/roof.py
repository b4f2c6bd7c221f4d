"""The device that stands for each roof's inverter, by its vendor."""

from collections import Counter

from sim_plant.devices.inverter import SimulatedInverter
from sim_plant.devices.native.huawei import Huawei
from sim_plant.devices.native.inverter import NativeInverter
from sim_plant.devices.native.solaredge import SolarEdge
from sim_plant.devices.native.sungrow import Sungrow
from sim_plant.modbus.pace import Pace, Paced
from sim_plant.plant import Plant
from sim_plant.vendors import Vendor

_NATIVE: dict[str, type[NativeInverter]] = {
    "solaredge": SolarEdge,
    "huawei": Huawei,
    "sungrow": Sungrow,
}
_CURVE_SWITCHES = ("ModEna", "Ena")


class SunSpecInverter(SimulatedInverter, Paced):
    """Its curves' switches are stored settings. Its set-points are so only with `flash`."""

    def __init__(self, plant: Plant, k: int, vendor: Vendor) -> None:
        super().__init__(plant, k, vendor)
        self.pace, self.flash_writes = Pace(vendor), 0

    def write(self, address: int, registers: list[int], function: int) -> None:
        super().write(address, registers, function)
        stored = self.subject_at(address, len(registers)) != "controls"
        self.flash_writes += stored or self.vendor.flash

    @property
    def set_up_writes(self) -> Counter[str]:
        return +Counter({name: self.writes[name] for name in _CURVE_SWITCHES})


Inverter = SunSpecInverter | NativeInverter


def inverter_on(plant: Plant, k: int) -> Inverter:
    vendor = plant.vendors[k]
    return _NATIVE.get(vendor.registers, SunSpecInverter)(plant, k, vendor)
