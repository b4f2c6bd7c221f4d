"""Hand every device of a site back to its own settings."""

import asyncio
from contextlib import closing

from edge_controller.links import switch
from edge_controller.links.bus import Buses, LinkError
from edge_controller.links.device import steering_for
from edge_controller.links.driver import find
from edge_controller.links.polled import unit_for
from edge_controller.links.unit import RefusedError, Unit
from edge_controller.site import SiteFile
from edge_controller.site_devices import InverterSettings, SwitchSettings


async def release(site: SiteFile) -> list[tuple[bool, str]]:
    """For each device, whether it worked and a line that says so."""
    with closing(Buses()) as buses:
        pairs = [(device, unit_for(device, buses)) for device in site.steered().values()]
        return await asyncio.gather(*(_release(site, *pair) for pair in pairs))


async def _release(
    site: SiteFile, device: InverterSettings | SwitchSettings, unit: Unit
) -> tuple[bool, str]:
    try:
        if isinstance(device, SwitchSettings):
            await switch.release(unit, device)
            return True, f"{device.name}: released."
        driver = await find(unit, device)
        if not driver.controls.channels:
            return True, f"{device.name}: it can only be monitored, so it holds no set-point."
        await steering_for(site, device).release(driver, everything=True)
    except (LinkError, RefusedError) as error:
        return False, (
            f"{device.name} ({device.url}, unit {device.unit}): not released, because "
            f"{error}. Try again, or clear its set-points in its own interface."
        )
    return True, f"{device.name}: released."
