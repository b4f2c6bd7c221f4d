"""Switch an inverter's own var modes off, where the site file allows it, and back on."""

import asyncio

from edge_controller.links.driver import Driver, MovedError
from edge_controller.links.journal import Journal
from edge_controller.links.unit import RefusedError
from sunspec_maps.controls import Write
from sunspec_maps.discovery import reread
from sunspec_maps.own_modes import VAR_MODES, OwnMode, switched_on


async def refresh(driver: Driver) -> None:
    """Read the switches again, since the utility can change them at any time."""
    blocks = driver.device.blocks
    for model_id in sorted({mode.model_id for mode in VAR_MODES} & blocks.keys()):
        block = await driver.unit.follow(reread(blocks[model_id]))
        if block is None:
            raise MovedError
        blocks[model_id] = block


async def displace(driver: Driver, journal: Journal) -> None:
    await refresh(driver)
    blocks = driver.device.blocks
    was = {m: blocks[m.model_id].raw(m.switch)[0] for m in switched_on(driver.device, VAR_MODES)}
    earlier = await asyncio.to_thread(journal.load)
    await asyncio.to_thread(journal.save, earlier | {mode.key: was[mode] for mode in was})
    for mode in was:
        await _switch(driver, mode, was[mode] & ~1)


async def restore(driver: Driver, journal: Journal) -> list[OwnMode]:
    """Switch on what the journal holds. It is forgotten only once the inverter shows it on."""
    noted = await asyncio.to_thread(journal.load)
    modes = [m for m in VAR_MODES if m.key in noted and m.model_id in driver.device.blocks]
    if not modes:
        return []
    await refresh(driver)
    for mode in modes:
        if mode not in switched_on(driver.device, VAR_MODES):
            await _switch(driver, mode, noted[mode.key] & 0xFFFF)
    for wait_s in (0, 0.3, 1.0):  # a read-back may lag by a second
        await asyncio.sleep(wait_s)
        await refresh(driver)
        if set(modes) <= set(switched_on(driver.device, VAR_MODES)):
            rest = {key: noted[key] for key in noted.keys() - {mode.key for mode in modes}}
            await asyncio.to_thread(journal.save, rest)
            return modes
    raise RefusedError(f"its {modes[0].name} mode did not come back on")


async def _switch(driver: Driver, mode: OwnMode, value: int) -> None:
    block = driver.device.blocks[mode.model_id]
    await driver.unit.write(Write(mode.switch, block.address_of(mode.switch), [value]))
    block.set(**{mode.switch: value})
