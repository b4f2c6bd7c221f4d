"""One of the plant's inverters as a SunSpec device."""

import math
import time
from collections import Counter

from sim_plant.devices import layout, storage
from sim_plant.devices.commands import Commanded
from sim_plant.modbus.protocol import (
    ILLEGAL_ADDRESS,
    ILLEGAL_VALUE,
    Mapped,
    RefusalError,
)
from sim_plant.plant import Plant
from sim_plant.readings import Meters
from sim_plant.vendors import Vendor
from sunspec_maps.codec import Block, EncodingError, decode, not_implemented
from sunspec_maps.models import CONTROL_MODELS, Point

_SWITCHES = {126: "ModEna", 132: "ModEna", 705: "Ena", 706: "Ena"}


class SimulatedInverter(Mapped):
    def __init__(self, plant: Plant, k: int, vendor: Vendor) -> None:
        self._plant, self._k, self.vendor = plant, k, vendor
        family = vendor.family or plant.scenario.inverter.family
        self._family = ("1xx", "7xx")[k % 2] if family == "mixed" else family
        self.writes: Counter[str] = Counter()  # by point, refused ones too
        self.reads = self.write_requests = 0
        plant.inverters.standby.by_habit(k, vendor.standby_under_pu)
        self.restart()

    def restart(self) -> None:
        """Back to its factory registers, as after a loss of power."""
        plant, k = self._plant, self._k
        site, curves = plant.sites[k], plant.factory_curves[k]
        nominal_v, serial = site.terminal.nominal_v, f"SIM{k:06}"
        self._storage = storage.lay_out(plant, k, self.vendor, self._family)
        self._chain = layout.lay_out(
            self.vendor, self._family, site.kva, nominal_v, serial, curves, self._storage
        )
        self.blocks = {block.model.id: block for block in self._chain}
        self._controls = next((self.blocks[m] for m in CONTROL_MODELS if m in self.blocks), None)
        self._functions = [
            Commanded(name, self._controls, plant, k, self.vendor)
            for name in ("cap", "vars")
            if self._controls
        ]
        self._delivered = self._controls.registers.copy() if self._controls else []
        self._shown: Meters | None = None
        self._written_at_s = -math.inf
        self._hung = False
        self._apply_modes()

    def read(self, address: int, count: int) -> list[int]:
        self._requested()
        self.reads += 1
        if self._shown is not self._plant.meters:
            self._show_measurements()
        registers = layout.image(self._chain)
        if self.vendor.cap_reads_zero and self._controls:
            registers[self._controls.address_of("WMaxLimPct") - layout.BASE] = 0
        return layout.part_of(registers, address, count)

    def write(self, address: int, registers: list[int], function: int) -> None:
        now_s = time.monotonic()
        self.write_requests += 1
        self._hung |= now_s - self._written_at_s < self.vendor.hangs_under_s
        self._written_at_s = now_s
        self._requested()
        block, points = self._points_at(address, len(registers))
        self.writes.update(point.name for point in points)
        if function == self.vendor.refused_function or not all(
            self._writable(block, point) for point in points
        ):
            raise RefusalError(ILLEGAL_ADDRESS)
        start = address - block.address
        draft = Block(block.model, block.address, block.registers.copy())
        draft.registers[start : start + len(registers)] = registers
        # As on real devices, a write to a point that is not implemented is taken and dropped.
        points = [point for point in points if block.value(point.name) is not None]
        if not all(_in_range(draft, point) for point in points):
            raise RefusalError(ILLEGAL_VALUE)
        for point in points:
            block.registers[point.offset : point.end] = draft.raw(point.name)
        if block is self._controls:
            for function_of_ours in self._functions:
                function_of_ours.written({point.name for point in points})
        self._apply_modes()

    def take_limit(self, cap_pu: float | None) -> None:
        """From a second master, on a port of its own. None ends its limit."""
        if self._functions:
            self._functions[0].impose(cap_pu)

    def changed_points(self) -> list[str]:
        """Those of the controls that differ from how it was delivered."""
        block = self._controls
        return [
            point.name
            for point in (block.model.points.values() if block else ())
            if block and block.raw(point.name) != self._delivered[point.offset : point.end]
        ]

    def subject_at(self, address: int, count: int) -> str:
        measured, controls = self._chain[1], self._controls
        # A scan can still step over the measurements by their header.
        if measured.address + 2 < address + count and address < _end_of(measured):
            return "measurements"
        if controls and controls.address < address + count and address < _end_of(controls):
            return "controls"
        return "other"

    def _requested(self) -> None:
        if self._hung:
            raise RefusalError(None)
        for function in self._functions:
            function.requested()

    def _points_at(self, address: int, count: int) -> tuple[Block, list[Point]]:
        for block in self._chain:
            start = address - block.address
            if 0 <= start < len(block.registers):
                points = [
                    point
                    for point in block.model.points.values()
                    if start <= point.offset and point.end <= start + count
                ]
                if sum(point.size for point in points) == count:
                    return block, points
        self.writes["?"] += 1
        raise RefusalError(ILLEGAL_ADDRESS)

    def _writable(self, block: Block, point: Point) -> bool:
        if block is not self._controls:
            return point.name == _SWITCHES.get(block.model.id)
        return point.writable and not (self.vendor.var_mode_fixed and point.name == "VArPct_Mod")

    def _apply_modes(self) -> None:
        inverters, k, controls = self._plant.inverters, self._k, self._controls
        if controls is None:
            return
        volt_var, volt_watt = (
            self._chain[n].value(_SWITCHES[self._chain[n].model.id]) for n in (-2, -1)
        )
        inverters.volt_var_on[k] = int(volt_var or 0) & 1
        inverters.volt_watt_on[k] = int(volt_watt or 0) & 1
        inverters.connected[k] = controls.value("Conn") != 0
        if controls.model.id == 123:  # in the EEI convention, a negative power factor injects
            fixed, factor = controls.value("OutPFSet_Ena"), -(controls.value("OutPFSet") or 1)
        else:
            fixed, factor = controls.value("PFWInjEna"), controls.value("PFWInj.PF") or 1
            factor *= 1 if controls.symbol("PFWInj.Ext") == "OVER_EXCITED" else -1
        inverters.var_per_watt[k] = math.tan(math.acos(factor)) if fixed else math.nan

    def _show_measurements(self) -> None:
        plant, k, block = self._plant, self._k, self._chain[1]
        meters = self._shown = plant.meters
        voltage_v, p_w, q_var = meters.voltage_v[k], meters.p_w[k], meters.q_var[k]
        if k in meters.batteries:
            storage.show(self._storage, meters.batteries[k], p_w)
        va = math.hypot(p_w, q_var)
        state = plant.status(k)
        values: dict[str, float | str | None] = {
            **dict.fromkeys(("PhVphA", "VL1", "LNV"), voltage_v),
            **dict.fromkeys(("VAr", "Var"), q_var * self.vendor.measured_sign),
            **dict.fromkeys(("A", "AphA"), va / max(voltage_v, 1)),
            **dict.fromkeys(("WH", "TotWhInj"), meters.energy_wh[k]),
            "W": p_w,
            "VA": va,
            "Hz": meters.hz_at(k),
            "St": "MPPT" if state == "RUNNING" else state,
        }
        if block.model.id == 701:
            on, idle = state in ("RUNNING", "THROTTLED"), plant.inverters.standby.on[k]
            values |= {
                "St": int(on),
                "InvSt": state,
                "ConnSt": int(on or state == "SLEEPING" or idle),
            }
        if state == "SLEEPING" and self.vendor.night == "zeros":
            values |= {"PhVphA": 0, "Hz": 0}
        elif state == "SLEEPING" and self.vendor.night == "sentinels":
            values = dict.fromkeys(values)
        for name, value in values.items():
            if point := block.model.points.get(name):
                try:
                    registers = None if value is None else block.encode(name, value)
                except EncodingError:
                    registers = None
                block.registers[point.offset : point.end] = registers or not_implemented(point)


def _end_of(block: Block) -> int:
    return block.address + len(block.registers)


def _in_range(block: Block, point: Point) -> bool:
    value = block.value(point.name)
    if value is None:
        return False
    if point.type.startswith("enum"):
        return decode(point, block.raw(point.name)) in point.symbols.values()
    if point.name.endswith(("PF", "PFSet")):
        return 0.5 <= abs(value) <= 1
    return abs(value) <= 100 if (point.scale_factor or "").endswith("Pct_SF") else True
