"""An inverter or a meter, scanned again whenever its map may have changed."""

import logging
import math
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from edge_controller.control.alarms import Alarm, alarm
from edge_controller.control.signals import RELEASED, InverterSetPoint, Rating, Reading, State
from edge_controller.drivers.connection import Connection, Connector
from edge_controller.drivers.modbus.bus import Buses, TransportError
from edge_controller.drivers.modbus.polled import PolledDriver
from edge_controller.drivers.modbus.unit import RefusedError
from edge_controller.drivers.sunspec.connection import RESCAN_S, read_through
from edge_controller.drivers.sunspec.scanned import MovedError, ScannedDevice, find
from edge_controller.site.device_tables import DeviceSettings, InverterSettings
from edge_controller.site.file import SiteFile
from edge_controller.site.state_file import StateFileError
from sunspec_maps.discovery import BASES

log = logging.getLogger(__name__)

# An inverter that stops under a cap this low is taken to stand by, and its lowest cap goes up.
_STANDBY_UNDER_PU, _STANDBY_STEP_PU = 0.15, 0.05


class DeviceDriver(PolledDriver[Reading]):
    def __init__(self, site: SiteFile, settings: DeviceSettings, buses: Buses) -> None:
        title = "The load meter" if settings is site.load_meter else "The meter"
        super().__init__(site, settings, buses, title)
        self._connector: Connector | None = None
        if isinstance(settings, InverterSettings):
            self._connector = Connector(site, settings, self.unit)
            self.title = f'Inverter "{settings.name}"'
        self._settings = settings
        self._inverter: Connection | None = None
        self._meter: ScannedDevice | None = None
        self._connection = 0  # the one over which it was scanned
        self._rescan_at_s = 0.0
        self._stale = True  # it needs a scan
        self._described = ""
        self._state: State | None = None
        self._heeded = False  # a cycle has had its reading
        self._lowest_cap_pu = 0.0
        self._set_point = RELEASED

    @property
    def holding(self) -> bool:
        return bool(self._connector and self._connector.holding)

    @property
    def _letting_go(self) -> bool:
        return bool(self._connector and self._connector.owes and self._set_point == RELEASED)

    @property
    def _asleep(self) -> bool:
        return self._state is State.ASLEEP

    def retune(self, site: SiteFile, settings: DeviceSettings) -> None:
        """For the same device, after a reload."""
        self._stale |= settings != self._settings
        self._site, self._settings = site, settings
        if self._connector and isinstance(settings, InverterSettings):
            self.title = f'Inverter "{settings.name}"'
            self._connector.retune(site, settings)

    def read(self) -> Reading | None:
        reading = super().read()
        self._heeded |= reading is not None
        return reading

    def write(self, set_point: InverterSetPoint) -> None:
        # A cap from before a restart stays until the cycle knows the frequency.
        if self._heeded or self._problem:
            self._set_point = self._above_standby(set_point)
            self._write_due.set()

    async def release(self) -> bool:
        inverter, connector = self._inverter, self._connector
        if not connector or not self._writes:
            return True
        if not connector.owes and (not inverter or self._failures):
            return True
        try:
            try:
                await (inverter or await self._connect(connector)).release()
            except TransportError:  # it may have restarted since
                await (await self._connect(connector)).release()
        except (TransportError, RefusedError) as error:
            if not connector.owes:
                return True
            self._log_not_released(error)
            return bool(inverter and not inverter.outlives_us)
        return True

    def _alarms_while_online(self) -> list[Alarm]:
        inverter, connector, device = self._inverter, self._connector, self.title
        if not inverter or not connector or (self._asleep and not connector.owes):
            return []
        alarms = [
            alarm("state-not-saved", what=f"{device} is not steered well", reason=problem)
            if isinstance(problem, StateFileError)
            else alarm("write-refused", device=device, steered="steered well", reason=problem)
            for problem in inverter.problems()
        ]
        return alarms if self._asleep else alarms + inverter.alarms(device, self._writes)

    async def _read(self) -> Reading:
        device = self._inverter or self._meter
        if device is None or self._failures > 1 or self._needs_scan():
            device = await self._scan()
        try:
            reading = await device.read()
        except MovedError:
            self._stale = True
            raise
        before, self._state = self._state, reading.state
        if (before is State.ASLEEP) != self._asleep:
            log.info("%s: %s is %s.", self._site.name, self.title, reading.state.value)
        if before is State.ASLEEP and not self._asleep:  # ratings and lengths can be wrong at night
            reading = await (await self._scan()).read()
        if not (inverter := self._inverter) or not (rating := inverter.rating):
            return reading
        with suppress(TransportError):  # the reading is good all the same
            await inverter.watch(always=not self._writes and not self._asleep)
        if before is State.RUNNING and reading.state is State.OFF_GRID:
            self._learn_standby(rating)
        reading = inverter.see(reading)
        if reading.rating and self._lowest_cap_pu > reading.rating.lowest_cap_pu:
            return replace(
                reading, rating=replace(reading.rating, lowest_cap_pu=self._lowest_cap_pu)
            )
        return reading

    def _learn_standby(self, rating: Rating) -> None:
        cap_w = self._set_point.cap_w
        if cap_w is not None and cap_w < _STANDBY_UNDER_PU * rating.w_max:
            self._lowest_cap_pu = max(2 * cap_w / rating.w_max, _STANDBY_STEP_PU) + _STANDBY_STEP_PU

    def _above_standby(self, set_point: InverterSetPoint) -> InverterSetPoint:
        """The cycle holds its set-points while the inverter is off, which would keep it off."""
        rating = self._inverter.rating if self._inverter and self._lowest_cap_pu else None
        lowest_w = self._lowest_cap_pu * rating.w_max if rating else 0.0
        low = set_point.cap_w is not None and set_point.cap_w < lowest_w
        return replace(set_point, cap_w=lowest_w) if low else set_point

    def _needs_scan(self) -> bool:
        moved = self._connection != self.unit.bus.connections
        return self._stale or moved or time.monotonic() > self._rescan_at_s

    async def _scan(self) -> Connection | ScannedDevice:
        if self._connector:
            return await self._connect(self._connector)
        self._stale, settings = True, self._settings
        meter = self._meter = await find(self.unit, settings, self._bases(), patient=False)
        self._scanned(settings, read_through(meter), RESCAN_S if meter.cut_short else math.inf)
        return meter

    async def _connect(self, connector: Connector) -> Connection:
        self._stale, settings = True, self._settings
        # A maker's map waits far longer for a reply, so silence leads there only now and then.
        by_turn = not self._inverter and self._failures % (2 * len(BASES)) == len(BASES) - 1
        inverter = await connector.connect(self._bases(), patient=False, despite_silence=by_turn)
        self._inverter = inverter
        unused = getattr(settings, "max_writes_per_day", None) and not inverter.on_a_budget
        remark = "; its set-points are not kept in flash, so max_writes_per_day is not used"
        self._scanned(settings, inverter.described + remark * bool(unused), inverter.rescan_s)
        return inverter

    def _bases(self) -> Sequence[int]:
        """A device may be silent at a wrong base, so the tries start from each in turn."""
        turn, device = self._failures // 2 % len(BASES), self._inverter or self._meter
        first = device.base if device and turn % 2 == 0 else BASES[turn]
        return sorted(BASES, key=lambda base: base != first)

    def _scanned(self, settings: DeviceSettings, described: str, rescan_s: float) -> None:
        self._stale, self._connection = settings != self._settings, self.unit.bus.connections
        self._rescan_at_s = time.monotonic() + rescan_s
        if described != self._described:
            log.info("%s: %s is %s.", self._site.name, self.title, described)
            self._described = described

    async def _write(self) -> None:
        if self._inverter and (self._failures or not self._needs_scan()):
            try:
                await self._inverter.apply(self._set_point, self._asleep)
            except MovedError:
                self._stale = True
