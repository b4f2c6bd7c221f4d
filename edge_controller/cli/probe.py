"""The commissioning step test. `docs/pilot/commissioning.md` says what it does and reports."""

from collections.abc import Callable
from contextlib import closing

from edge_controller.cli.probe_budget import CAP_WRITES, VAR_WRITES
from edge_controller.cli.probe_report import Findings, trace_of
from edge_controller.cli.probe_steps import VAR_STEP_PU, WATT_STEP_PU, Steps
from edge_controller.cli.recording import RecordedUnit
from edge_controller.cli.stepper import Inverter, ProbeError, Stepper
from edge_controller.drivers.connection import Connector
from edge_controller.drivers.mapped.connection import MappedConnection
from edge_controller.drivers.modbus.bus import Buses, TransportError
from edge_controller.drivers.modbus.polled import unit_for
from edge_controller.drivers.modbus.unit import RefusedError
from edge_controller.drivers.sunspec.scanned import find
from edge_controller.site.device_tables import InverterSettings
from edge_controller.site.file import SiteFile
from sunspec_maps import dump
from sunspec_maps.trace import Place, requests_of

_PLAN = f"""\
The probe writes to each inverter in turn, in shadow mode too. It steps the vars by \
{VAR_STEP_PU:.0%} of the rating
and lowers the watts by {2 * WATT_STEP_PU:.0%}. Then it puts every setting back as it was.
That takes about a minute for each, or several where the readings come late.
It never lifts a limit that another master has set."""


def plan(site: SiteFile) -> str:
    """What to tell the user before asking."""
    least, most = (count + CAP_WRITES for count in VAR_WRITES)
    costs = [
        f'If "{inverter.name}" keeps set-points in flash, that takes {least} to {most} of its '
        f"{inverter.max_writes_per_day} writes a day,\n"
        f"and {CAP_WRITES} more if its limit switch is off."
        for inverter in site.inverter
        if inverter.max_writes_per_day
    ]
    return "\n".join([_PLAN, *costs])


async def probe(site: SiteFile, say: Callable[[str], None]) -> list[Findings]:
    with closing(Buses()) as buses:
        return [await _probe(site, settings, buses, say) for settings in site.inverter]


async def _probe(
    site: SiteFile, settings: InverterSettings, buses: Buses, say: Callable[[str], None]
) -> Findings:
    found, anonymous = Findings(settings.name), None
    unit = RecordedUnit(buses.to(settings.url), settings.unit, settings.profile_for(None, None))
    try:
        inverter = await Connector(site, settings, unit, proving=True).connect()
        assert isinstance(inverter, Inverter)
        anonymous = _anonymous(inverter, unit)
        unit.exchanges.clear()  # those of the scan are for a dump to give
        meter = await find(unit_for(site.meter, buses), site.meter) if site.meter else None
        stepper = Stepper(unit, inverter, meter)
        steps = Steps(site, settings, stepper, found, lambda s: say(f"{settings.name}: {s}..."))
        await steps.run()
    except (TransportError, RefusedError, ProbeError) as error:
        found.failure = f"it could not be probed, because {error}."
    if anonymous and unit.exchanges:
        title, harmless = anonymous
        requests = list(requests_of(unit.exchanges, harmless))
        found.trace = trace_of(found, site, settings, title, requests)
    return found


def _anonymous(inverter: Inverter, unit: RecordedUnit) -> tuple[str, set[Place]]:
    """Its title, and the registers that a trace may show. A battery may be a device of its own."""
    devices = [] if inverter.base is None else unit.chain_at(inverter.base).devices
    harmless = dump.harmless_in(devices)
    if not isinstance(inverter, MappedConnection):
        return dump.title_of(inverter.device.device), harmless
    sunspec = inverter.device.sunspec
    title = dump.title_of(sunspec.device) if sunspec else inverter.registers.title
    return title, harmless | dump.harmless_by_map(inverter.registers)
