"""Undo what we wrote to a site's devices, or clear every master's set-points."""

import asyncio
from contextlib import closing

from edge_controller.control.signals import Rating
from edge_controller.drivers import grid_device as switch
from edge_controller.drivers.connection import Connection, Connector
from edge_controller.drivers.modbus.bus import Buses, TransportError
from edge_controller.drivers.modbus.polled import unit_for
from edge_controller.drivers.modbus.unit import BusyError, RefusedError, Unit
from edge_controller.drivers.sunspec.connection import RESCAN_SOON_S
from edge_controller.site.device_tables import InverterSettings, SwitchSettings
from edge_controller.site.file import SiteFile

_WAITS_S = (0.5, 1.0, 2.0, None)  # after each try that met a busy or faltering device
_PLAINLY_PU = 0.05


class _CutShortError(TransportError):
    def __init__(self) -> None:
        super().__init__("it fails to give all of its models")


async def release(site: SiteFile, everything: bool) -> list[tuple[bool, str]]:
    """For each device, whether it worked and a line that says so."""
    with closing(Buses()) as buses:
        pairs = [(device, unit_for(device, buses)) for device in site.steered().values()]
        return await asyncio.gather(*(_try(site, *pair, everything) for pair in pairs))


async def _try(
    site: SiteFile, device: InverterSettings | SwitchSettings, unit: Unit, everything: bool
) -> tuple[bool, str]:
    for wait_s in _WAITS_S:
        try:
            if isinstance(device, InverterSettings):
                return True, f"{device.name}: {await _release(site, device, unit, everything)}"
            await switch.release(unit, device)
            return True, f"{device.name}: released."
        except (TransportError, RefusedError) as error:
            failure = error
        if wait_s is None or not isinstance(failure, BusyError | _CutShortError):
            break
        await asyncio.sleep(wait_s)
    return False, (
        f"{device.name} ({device.url}, unit {device.unit}): not released, because "
        f"{failure}. Try again, or clear its set-points in its own interface."
    )


async def _release(site: SiteFile, device: InverterSettings, unit: Unit, everything: bool) -> str:
    inverter = await Connector(site, device, unit).connect()
    if inverter.rescan_s == RESCAN_SOON_S:
        raise _CutShortError
    await inverter.release(everything)
    rating = inverter.rating
    if not rating or (rating.lowest_cap_pu >= 1 and not any(rating.var_range(1.0))):
        return "it can only be monitored, so it holds no set-point."
    if everything and (limit_pu := inverter.ceiling_pu):
        return f"released. It keeps a limit of {100 * limit_pu:.4g} %, which we never write to."
    if everything or not (left := await _left(inverter, rating)):
        return "released."
    return f"released. It keeps {left}, which we did not write. Give --all to clear that too."


async def _left(inverter: Connection, rating: Rating) -> str:
    left = ["a var set-point"] * inverter.foreign_vars
    if (limit_pu := inverter.ceiling_pu) is not None:
        try:
            p_pu = ((await inverter.read()).p_w or 0.0) / rating.w_max
        except TransportError:
            p_pu = 0.0
        unreal = " (its output is above that just now)" * (p_pu > limit_pu + _PLAINLY_PU)
        left.insert(0, f"a limit of {100 * limit_pu:.4g} %{unreal}")
    return " and ".join(left)
