"""A tap changer or a capacitor bank, through the few registers that the site file names."""

import asyncio
import logging
import math
import time

from edge_controller.control.alarms import Alarm, alarm
from edge_controller.control.signals import Position
from edge_controller.drivers.modbus.bus import Buses, TransportError
from edge_controller.drivers.modbus.polled import PolledDriver
from edge_controller.drivers.modbus.unit import RefusedError, Unit
from edge_controller.limits.moves import DAY_S
from edge_controller.site.device_tables import CapacitorSettings, SwitchSettings
from edge_controller.site.file import SiteFile
from edge_controller.site.state_file import StateFileError, device_state_file
from sunspec_maps.controls import Write
from sunspec_maps.discovery import Read

log = logging.getLogger(__name__)

_REFRESH_S = 20.0  # of the remote register, for a device that has a watchdog on it
_RETRY_S = 5.0


class GridDeviceDriver(PolledDriver[Position]):
    def __init__(self, site: SiteFile, settings: SwitchSettings, buses: Buses) -> None:
        kind = "Capacitor" if isinstance(settings, CapacitorSettings) else "Tap changer"
        super().__init__(site, settings, buses, f'{kind} "{settings.name}"')
        self.name = settings.name
        self._settings = settings
        self._journal = device_state_file(site, "moves", settings)
        self._moves: dict[str, int] = {}  # the position ordered, by the time on the wall clock
        self._seen: dict[str, int] = {}
        self._target: int | None = None
        self._written: int | None = None
        self._refreshed_at_s = self._retry_at_s = -math.inf
        self._refusal: str | None = None

    def earlier_moves_s(self) -> list[float]:
        """On the monotonic clock, so that a restart does not renew moves_per_day."""
        try:
            self._moves = self._journal.load()
            ages_s = [max(time.time() - float(key), 0.0) for key in self._moves]
        except (StateFileError, ValueError) as error:
            log.warning("%s: %s. Its moves are counted anew.", self._site.name, error)
            self._moves, ages_s = {}, []
        return sorted(time.monotonic() - age_s for age_s in ages_s)

    @property
    def holding(self) -> bool:
        return self._written is not None

    @property
    def _letting_go(self) -> bool:
        return self.holding and self._target is None

    def retune(self, site: SiteFile, settings: SwitchSettings) -> None:
        """For the same device, after a reload."""
        self._site, self._settings = site, settings

    def write(self, target: int | None) -> None:
        self._target = target
        self._write_due.set()

    async def release(self) -> bool:
        if self._writes and self._refreshed_at_s > -math.inf:
            try:
                await release(self.unit, self._settings)
            except (TransportError, RefusedError) as error:
                self._log_not_released(error)
                return False
        return True

    async def _read(self) -> Position:
        seen = self._seen = await _read_all(self.unit, self._settings)
        nominal = self._settings.nominal_reading
        return Position(
            step=_signed(seen["position"]),
            local=bool(seen["local"]),
            voltage_pu=seen["voltage"] / nominal if nominal else None,
        )

    async def _write(self) -> None:
        seen, target, now_s = self._seen, self._target, time.monotonic()
        if not seen or seen["local"] or now_s < self._retry_at_s:
            return
        try:
            if target is None and seen["remote"]:  # ours, or left over from a crash
                await release(self.unit, self._settings)
            was_holding = self.holding
            if target is None:
                self._written = None
            else:
                await self._steer(target, bool(seen["remote"]))
            if self.holding != was_holding:
                what = "taken from its own control" if self.holding else "handed back"
                step = _signed(seen["position"])
                log.info("%s: %s is %s at position %d.", self._site.name, self.title, what, step)
            self._refusal = None
        except (TransportError, RefusedError, StateFileError) as error:
            self._refusal, self._retry_at_s = str(error), now_s + _RETRY_S

    async def _steer(self, target: int, remote: bool) -> None:
        due = time.monotonic() - self._refreshed_at_s > _REFRESH_S
        if remote and target == self._written and not due:
            return
        if target not in (self._written, _signed(self._seen["position"])):
            now_s = time.time()
            self._moves = {k: v for k, v in self._moves.items() if float(k) > now_s - DAY_S}
            self._moves[f"{now_s:.3f}"] = target
            await asyncio.to_thread(self._journal.save, self._moves)
        if (await _read_all(self.unit, self._settings))["local"]:  # a crew may just have come
            return
        registers, self._refreshed_at_s = self._settings.registers, time.monotonic()
        # The target goes first, or the device would run to whatever that register held.
        if target != self._written or not remote:
            await self.unit.write(Write("target", registers.target, [target & 0xFFFF]))
        await self.unit.write(Write("remote", registers.remote, [1]))
        self._written = target

    def _alarms_while_online(self) -> list[Alarm]:
        if not self._refusal:
            return []
        return [alarm("write-refused", device=self.title, steered="steered", reason=self._refusal)]


async def release(unit: Unit, settings: SwitchSettings) -> None:
    """Return it to its own control."""
    seen = await _read_all(unit, settings)
    if seen["local"] and seen["remote"]:
        raise RefusedError("it is set to local, so nothing is written to it")
    if not seen["local"]:
        await unit.write(Write("remote", settings.registers.remote, [0]))


async def _read_all(unit: Unit, settings: SwitchSettings) -> dict[str, int]:
    """In one request if the registers lie side by side."""
    addresses = {name: at for name, at in settings.registers if at is not None}
    first, last = min(addresses.values()), max(addresses.values())
    del addresses["target"]  # it may be write-only
    if last - first <= len(addresses) and (run := await unit.read(Read(first, last - first + 1))):
        return {name: run[at - first] for name, at in addresses.items()}
    seen = {}
    for name, at in addresses.items():
        if (reply := await unit.read(Read(at, 1))) is None:
            raise TransportError(f"it refuses to give its {name} register")
        seen[name] = reply[0]
    return seen


def _signed(word: int) -> int:
    return word - 0x10000 if word & 0x8000 else word
