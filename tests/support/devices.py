"""Made-up SunSpec devices, as plain registers."""

from contextlib import asynccontextmanager, closing

from edge_controller.drivers.modbus.bus import Buses
from edge_controller.drivers.modbus.polled import unit_for
from edge_controller.drivers.sunspec.scanned import find
from edge_controller.site.device_tables import DeviceSettings, InverterSettings
from sim_plant.devices.replay import Replay
from sim_plant.modbus.protocol import RefusalError
from sim_plant.modbus.servers import serve_tcp
from sunspec_maps.codec import Block
from sunspec_maps.discovery import END, MARKER
from tests.support.bench import ANY_PORT


def block(model_id, length=None, **values):
    made = Block.blank(model_id)
    made.set(**values)
    if length is not None:
        made.registers[1:] = [length, *made.registers[2 : 2 + length]]
    return made


def common(maker="Acme", length=None, **values):
    return block(1, length, **{"Mn": maker, "Md": "One", "SN": "A1B2C3D4"} | values)


def inverter(model_id=101, **values):
    factors = {"V_SF": -1, "W_SF": 0, "VAr_SF": 0} if model_id < 110 else {}
    return block(model_id, **factors | {"PhVphA": 240, "W": 3000, "VAr": 0, "St": "MPPT"} | values)


def meter(model_id=203, **values):
    factors = {"V_SF": -1, "W_SF": 0} if model_id < 210 else {}
    return block(model_id, **factors | {"PhVphA": 240, "W": 100} | values)


def nameplate():
    return block(120, WRtg_SF=0, WRtg=5000, VARtg_SF=0, VARtg=5000)


def registers_of(*blocks, base=40000, end=END):
    """A list among the blocks is a model that we do not know, with its header."""
    words = list(MARKER)
    for part in blocks:
        if isinstance(part, Block):
            part.address = base + len(words)
        words += part.registers if isinstance(part, Block) else part
    return dict(enumerate([*words, *end], base))


class Recorded(Replay):
    def __init__(self, registers):
        super().__init__(registers)
        self.reads, self.writes = [], []

    def read(self, address, count):
        self.reads.append((address, count))
        return super().read(address, count)

    def write(self, address, registers, function):
        self.writes.append((address, registers))
        super().write(address, registers, function)

    def store(self, changed):
        self.registers.update(enumerate(changed.registers, changed.address))


def from_dump(document):
    runs = document["registers"].items()
    return Recorded({at: w for start, words in runs for at, w in enumerate(words, int(start))})


def serve_reads(reads, device):
    """Run a generator from sunspec_maps against a device, with no socket."""
    reply = None
    for _ in range(100_000):
        try:
            read = reads.send(reply)
        except StopIteration as end:
            return end.value
        try:
            reply = device.read(*read)
        except RefusalError:
            reply = None
    raise AssertionError("it reads without end")


@asynccontextmanager
async def served(device, unit=1):
    async with serve_tcp({unit: device}, ANY_PORT) as at:
        yield f"tcp://{at}"


@asynccontextmanager
async def driver_for(url, kind="inverter", **keys):
    keys = {"url": url, "nominal_v": 240} | keys
    settings = (
        InverterSettings(name="roof", **keys) if kind == "inverter" else DeviceSettings(**keys)
    )
    with closing(Buses()) as buses:
        yield await find(unit_for(settings, buses), settings)
