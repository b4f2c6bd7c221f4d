"""Switch an inverter's own var modes off, where the site file allows it, and back on."""

import asyncio
import math
import time

from edge_controller.control.signals import InverterSetPoint
from edge_controller.drivers.modbus.bus import TransportError
from edge_controller.drivers.modbus.unit import RefusedError
from edge_controller.drivers.sunspec.scanned import MovedError, ScannedDevice
from edge_controller.site.state_file import StateFile, StateFileError
from sunspec_maps.controls import Write
from sunspec_maps.discovery import reread
from sunspec_maps.own_modes import VAR_MODES, OwnMode, names, switched_on

_RETRY_S = 3600.0  # a mode's switch may be kept in flash
_RESTORE_RETRY_S = 300.0


class VarModes:
    def __init__(self, file: StateFile) -> None:
        self._file = file
        self.may_displace = self.displaced = False
        self.problem: Exception | None = None  # with switching one back on
        self._unsure = True  # an earlier run may have displaced one, and crashed
        self._vars_held = False
        self._barred: str | None = None
        self._read_at_s = self._retry_at_s = self._restore_at_s = -math.inf

    def rescanned(self) -> None:
        self._read_at_s, self._vars_held = time.monotonic(), False

    def barred(self, driver: ScannedDevice) -> str | None:
        """Why no var set-point may be written, if so."""
        modes = switched_on(driver.device, VAR_MODES)
        if not modes or not driver.controls.vars:
            return None
        if not self.may_displace:
            return (
                f"its own {' and '.join(names(modes))} mode is on, which may be the "
                "utility's order. If the utility agrees, set displace_var_mode = true"
            )
        return self._barred if time.monotonic() < self._retry_at_s else None

    async def before(
        self, driver: ScannedDevice, wanted: InverterSetPoint, asleep: bool, every_s: float
    ) -> None:
        """Make way for a var set-point. The switches are read again that often."""
        if not asleep and time.monotonic() - self._read_at_s > every_s:
            await refresh(driver)
            self._read_at_s = time.monotonic()
        if not asleep and not self.may_displace:  # a crashed run may have been allowed to
            await self._try_to_restore(driver)
        elif wanted.q_var is not None:
            await self._make_way(driver)

    async def after(
        self, driver: ScannedDevice, wanted: InverterSetPoint, asleep: bool, vars_held: bool
    ) -> None:
        self._vars_held = vars_held
        if (wanted.q_var is None or self.barred(driver)) and (self.displaced or not asleep):
            await self._try_to_restore(driver)

    async def restore(self, driver: ScannedDevice) -> None:
        """Switch on what is saved. It is forgotten only once the inverter shows it on."""
        if not self._unsure:
            return
        saved = await asyncio.to_thread(self._file.load)
        modes = [m for m in VAR_MODES if m.key in saved and m.model_id in driver.device.blocks]
        if modes:
            await _switch_on(driver, {mode: saved.pop(mode.key) for mode in modes})
            await asyncio.to_thread(self._file.save, saved)
        if saved:
            raise RefusedError("it does not show the var mode that we switched off")
        self._unsure = self.displaced = False
        self.problem = None

    async def _make_way(self, driver: ScannedDevice) -> None:
        if not switched_on(driver.device, VAR_MODES) or self.barred(driver):
            return
        try:
            if self.displaced and self._vars_held:  # and not by a restart
                raise RefusedError("its own var mode was switched on again, and is left on")
            await self._displace(driver)
        except (RefusedError, StateFileError) as error:
            self._barred, self._retry_at_s = str(error), time.monotonic() + _RETRY_S

    async def _displace(self, driver: ScannedDevice) -> None:
        await refresh(driver)
        blocks, modes = driver.device.blocks, switched_on(driver.device, VAR_MODES)
        was = {mode: blocks[mode.model_id].raw(mode.switch)[0] for mode in modes}
        earlier = await asyncio.to_thread(self._file.load)
        await asyncio.to_thread(self._file.save, earlier | {mode.key: was[mode] for mode in was})
        self._unsure = self.displaced = True  # an unconfirmed write may have been carried out
        for mode in was:
            await _switch(driver, mode, was[mode] & ~1)

    async def _try_to_restore(self, driver: ScannedDevice) -> None:
        if time.monotonic() >= self._restore_at_s:
            try:
                await self.restore(driver)
            except (RefusedError, StateFileError) as error:
                self.problem, self._restore_at_s = error, time.monotonic() + _RESTORE_RETRY_S


async def refresh(driver: ScannedDevice) -> None:
    """Read the switches again, since the utility can change them at any time."""
    blocks = driver.device.blocks
    for model_id in sorted({mode.model_id for mode in VAR_MODES} & blocks.keys()):
        block = await driver.unit.follow(reread(blocks[model_id]))
        if block is None:
            raise MovedError
        if driver.unit.faltered:
            raise TransportError("it refuses to give its modes")
        blocks[model_id].registers[:] = block.registers


async def _switch_on(driver: ScannedDevice, values: dict[OwnMode, int]) -> None:
    await refresh(driver)
    for mode, value in values.items():
        if mode not in switched_on(driver.device, VAR_MODES):
            await _switch(driver, mode, value & 0xFFFF)
    for wait_s in (0, 0.3, 1.0):  # a read-back may lag by a second
        await asyncio.sleep(wait_s)
        await refresh(driver)
        if values.keys() <= set(switched_on(driver.device, VAR_MODES)):
            return
    raise RefusedError(f"its {next(iter(values)).name} mode did not come back on")


async def _switch(driver: ScannedDevice, mode: OwnMode, value: int) -> None:
    block = driver.device.blocks[mode.model_id]
    await driver.unit.write(Write(mode.switch, block.address_of(mode.switch), [value]))
    block.set(**{mode.switch: value})
