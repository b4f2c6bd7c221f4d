"""A real inverter in a simulated one's place.

The gateway reaches it through the rig, because a serial line and many inverters take one client.
"""

import asyncio
import struct
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing, suppress

from pymodbus import ModbusException
from pymodbus.pdu import DecodePDU

from edge_controller.base.errors import RunError
from edge_controller.control.signals import State
from edge_controller.drivers.identify import identify
from edge_controller.drivers.mapped.scanned import MappedDevice
from edge_controller.drivers.modbus.bus import Buses, TransportError
from edge_controller.drivers.modbus.polled import unit_for
from edge_controller.drivers.sunspec.scanned import ScannedDevice
from edge_controller.site.device_tables import InverterSettings
from sim_plant.modbus.protocol import ILLEGAL_FUNCTION, ILLEGAL_VALUE, Proxy, refusal_of
from sim_plant.plant import Plant

_FUNCTIONS = (3, 4, 6, 16)
_SILENT_S = 10.0  # after which its last power is too old to stand for it


class RealInverter(Proxy):
    def __init__(self, settings: InverterSettings, buses: Buses, plant: Plant, k: int) -> None:
        self._settings, self._unit = settings, unit_for(settings, buses)
        self._plant, self._k = plant, k
        self._title = f"The real inverter for {settings.name} ({settings.url})"
        self._heard_at_s = time.monotonic()
        self._problem = "it does not answer"
        self.reads = self.write_requests = 0  # by the gateway

    async def forward(self, request: bytes) -> bytes | None:
        if request[0] not in _FUNCTIONS:
            return refusal_of(request, ILLEGAL_FUNCTION)
        codec, profile = DecodePDU(is_server=True), self._unit.profile
        try:
            decoded = codec.decode(request)
            decoded.dev_id = self._unit.number
            reply = await self._unit.bus.request(decoded, profile.timeout_s, profile.request_gap_s)
        except TransportError:
            return None
        except (ModbusException, ValueError, struct.error):
            return refusal_of(request, ILLEGAL_VALUE)
        self.reads += request[0] in (3, 4)
        self.write_requests += request[0] in (6, 16)
        return bytes([reply.function_code]) + codec.encode(reply)

    def check(self, silent_s: float = _SILENT_S) -> None:
        if time.monotonic() - self._heard_at_s > silent_s + self._plant.scenario.step_s:
            raise RunError(
                f"{self._title} was lost, because {self._problem}, so the run is void. "
                "It may still hold set-points: run edge-controller release on it."
            )

    async def connect(self) -> ScannedDevice | MappedDevice:
        try:
            driver = await identify(self._unit, self._settings)
            await self._measure(driver)
        except TransportError as error:
            raise RunError(
                f"{self._title} cannot be used, because {error}. Try edge-controller scan on it."
            ) from None
        return driver

    async def poll(self, driver: ScannedDevice | MappedDevice) -> None:
        """Twice in a step, so that no step gets a reading that is a whole step old."""
        stale = False
        while True:
            await asyncio.sleep(self._plant.scenario.step_s / 2)
            try:
                driver = await identify(self._unit, self._settings) if stale else driver
                await self._measure(driver)
                stale = False
            except TransportError as error:
                self._problem, stale = str(error), True

    async def _measure(self, driver: ScannedDevice | MappedDevice) -> None:
        reading = await driver.read()
        running = reading.state is State.RUNNING
        if not reading.rating or (running and None in (reading.p_w, reading.q_var)):
            raise TransportError("it does not report its rating, its watts and its vars")
        power_va = complex(reading.p_w or 0, reading.q_var or 0)
        self._plant.stand_ins_pu[self._k] = power_va / reading.rating.va_max
        self._heard_at_s = time.monotonic()


@asynccontextmanager
async def standing_in(plant: Plant, k: int, url: str, unit: int) -> AsyncIterator[RealInverter]:
    site = plant.sites[k]
    table = {"name": site.name, "url": url, "unit": unit, "nominal_v": site.terminal.nominal_v}
    with closing(Buses()) as buses:
        real = RealInverter(InverterSettings.model_validate(table), buses, plant, k)
        polling = asyncio.create_task(real.poll(await real.connect()))
        try:
            yield real
        finally:
            polling.cancel()
            with suppress(asyncio.CancelledError):
                await polling
