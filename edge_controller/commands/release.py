"""Hand every inverter of a site back to its own settings."""

import asyncio
from contextlib import closing

from edge_controller.links.bus import Buses, LinkError
from edge_controller.links.device import steering_for, unit_for
from edge_controller.links.driver import find
from edge_controller.links.unit import RefusedError, Unit
from edge_controller.site import InverterSettings, SiteFile


async def release(site: SiteFile) -> list[tuple[bool, str]]:
    """For each inverter, whether it worked and a line that says so."""
    with closing(Buses()) as buses:
        units = [unit_for(inverter, buses) for inverter in site.inverter]
        return await asyncio.gather(
            *(_release(site, *pair) for pair in zip(site.inverter, units, strict=True))
        )


async def _release(site: SiteFile, inverter: InverterSettings, unit: Unit) -> tuple[bool, str]:
    try:
        driver = await find(unit, inverter)
        if not driver.controls.channels:
            return True, f"{inverter.name}: it can only be monitored, so it holds no set-point."
        await steering_for(site, inverter).release(driver, everything=True)
    except (LinkError, RefusedError) as error:
        return False, (
            f"{inverter.name} ({inverter.url}, unit {inverter.unit}): not released, because "
            f"{error}. Try again, or clear its set-points in its own interface."
        )
    return True, f"{inverter.name}: released."
