"""`edge-controller commission`. `docs/pilot/commissioning.md` says what it does in each case."""

import asyncio
import math
import signal
import time
from collections.abc import Coroutine
from contextlib import closing
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import click

from edge_controller.base.cli import StoppedError, run_until_signal
from edge_controller.base.errors import InputError, RunError
from edge_controller.cli import probe, probe_report, scan_report
from edge_controller.cli.host import Host, pass_host
from edge_controller.cli.options import answer_to, confirmed
from edge_controller.cli.probe_steps import LEAST_POWER_PU
from edge_controller.cli.site_edit import Draft, put, write_findings
from edge_controller.cli.stepper import VOLTAGE_PU
from edge_controller.control.signals import Reading
from edge_controller.daemon.claims import claimed
from edge_controller.drivers.identify import identify
from edge_controller.drivers.mapped.scanned import MappedDevice
from edge_controller.drivers.modbus.bus import Buses, TransportError
from edge_controller.drivers.modbus.polled import unit_for
from edge_controller.drivers.modbus.unit import RefusedError
from edge_controller.drivers.sunspec.scanned import ScannedDevice, find
from edge_controller.site.device_tables import DeviceSettings, InverterSettings
from edge_controller.site.file import SiteFile
from edge_controller.site.loading import load_sites
from edge_controller.site.state_file import site_state_file
from sunspec_maps.device import Device
from sunspec_maps.discovery import Chain

T = TypeVar("T")
_GOOD_SUN_PU = 0.3  # with less, the probe has no room for its watt steps
_LOOKS = 120  # in a wait, and a minute apart at most
_WITHOUT = "or --no-probe to start in shadow without it"


class _Seen(NamedTuple):
    device: DeviceSettings
    text: str  # what it is, or why it does not answer
    reading: Reading | None

    @property
    def name(self) -> str:
        return f'"{self.device.name}"' if isinstance(self.device, InverterSettings) else "The meter"

    @property
    def v_pu(self) -> float | None:
        return max(filter(None, self.reading.voltages_pu if self.reading else ()), default=None)

    def lacks_sun(self, least_pu: float) -> bool:
        if not self.reading or not (rating := self.reading.rating):
            return False
        return (self.reading.p_w or 0) < least_pu * rating.w_max


@click.command("commission")
@click.option("--url", help="The inverter's address, if the site file has not the right one.")
@click.option("--unit", type=click.IntRange(0, 255), help="Its Modbus unit id, likewise.")
@click.option("--nominal-v", type=float, metavar="VOLTS", help="Its nominal voltage, likewise.")
@click.option("--yes", is_flag=True, help="Ask nothing.")
@click.option(
    "--wait",
    "wait_h",
    metavar="HOURS",
    type=click.FloatRange(0, 168),
    default=0,
    help="Wait this long for an answer and for sun.",
)
@click.option("--no-probe", is_flag=True, help="Scan, and start in shadow with no steps made.")
@pass_host
def commission_command(
    host: Host,
    url: str | None,
    unit: int | None,
    nominal_v: float | None,
    yes: bool,
    wait_h: float,
    no_probe: bool,
) -> None:
    """Scan and probe the installed site, and start it in shadow.

    It writes what it finds into the site file. If a step fails, it starts nothing new.
    """
    if math.isnan(wait_h):
        raise InputError("--wait is not a number. Give the hours, such as 24.")
    with host.set_up():
        if not host.site_file.exists():
            raise InputError(f"There is no {host.site_file}. Run edge-controller install first.")
        [site] = load_sites([host.site_file], skip_own_law=True)
        draft, was_running = Draft(host.site_file), host.is_running()
        _into_shadow(site, draft, was_running)
        if not no_probe and site_state_file(site, "stop").path.exists():
            raise RunError(
                f'The operator has stopped "{site.name}", and a probe would steer it. Ask for a '
                "resume, or give --no-probe."
            )
        _readdress(draft, {"url": url, "unit": unit, "nominal_v": nominal_v})
        _end_in_order()
        try:
            if was_running:
                click.echo("Stopping the service meanwhile: some inverters take one connection.")
                host.service("stop")
            click.echo("1. Scan")
            seen = _scan(draft, not yes, wait_h, needs_sun=not no_probe)
            if no_probe or not site.inverter:
                draft.save()
                again = " Run this again in the sun, before it goes to control."
                click.echo("2. No probe." + again * bool(site.inverter))
            else:
                click.echo("2. Probe")
                _probe(host, draft, seen, yes)
            host.check(host.site_file)
        except BaseException:
            if was_running:
                host.service("start")
            click.echo(f"The service {'runs again' if was_running else 'was not started'}.")
            raise
        click.echo("3. Start")
        _start(host)


def _end_in_order() -> None:
    """A connection that drops at a question must not leave the service stopped."""

    def stop(*_: object) -> None:
        raise StoppedError("Stopped before the end.")

    for number in (signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) == signal.SIG_DFL:
            signal.signal(number, stop)


def _run(work: Coroutine[Any, Any, T]) -> T:
    try:
        return run_until_signal(work)
    finally:
        _end_in_order()  # its loop has put the defaults back


def _into_shadow(site: SiteFile, draft: Draft, running: bool) -> None:
    in_the_file = draft.checked().control.mode
    if site.control.mode == "control" and (running or in_the_file == "shadow"):
        raise RunError(
            f'"{site.name}" is in control, and commissioning would end that. Put it in shadow '
            f"first, with edge-controller set at the desk, or in {site.path}."
        )
    if in_the_file == "control":
        click.echo('The site file says mode = "control". It will be "shadow".')
        put(draft.document["control"], "mode", "shadow")


def _readdress(draft: Draft, values: dict[str, str | float | None]) -> None:
    given = {key: value for key, value in values.items() if value is not None}
    inverters = draft.document.get("inverter", [])
    if given and len(inverters) != 1:
        raise InputError(
            f"--url, --unit and --nominal-v are for a site with one inverter, and this has "
            f"{len(inverters)}. Edit the [[inverter]] tables in {draft.path}."
        )
    for key, value in given.items():
        put(inverters[0], key, value)
    draft.checked()


def _scan(draft: Draft, may_ask: bool, wait_h: float, needs_sun: bool) -> list[_Seen]:
    while True:
        site = draft.checked()
        with claimed([site]):
            seen = _run(_look_until(site, 3600 * wait_h, needs_sun))
        silent = [each for each in seen if not each.reading]
        for each in seen:
            click.echo(each.text)
        if not silent:
            break
        fixable = may_ask and silent == seen[:1] and len(site.inverter) == 1
        if not fixable or not (url := answer_to("Another URL to try, or Enter to give up:")):
            raise RunError(
                "Nothing was changed. Check the address (--url), the unit id (--unit: 126 for SMA, "
                "71 for Kostal), and that Modbus is switched on in the device. Some inverters do "
                "not answer at night: --wait 24 waits for the morning."
            )
        unit = answer_to(f"Its unit id [{site.inverter[0].unit}]:")
        _readdress(draft, {"url": url, "unit": int(unit) if unit.isdecimal() else unit or None})
    for each in seen:
        if each.v_pu and not VOLTAGE_PU[0] < each.v_pu < VOLTAGE_PU[1]:
            raise RunError(
                f"{each.name} reads {each.v_pu:.2f} times its nominal_v, which cannot be right. "
                f"Nothing was changed. Give --nominal-v, or correct {draft.path}."
            )
    return seen


async def _look_until(site: SiteFile, wait_s: float, needs_sun: bool) -> list[_Seen]:
    devices = [device for device in site.devices().values() if isinstance(device, DeviceSettings)]
    deadline_s, said = time.monotonic() + wait_s, False
    while True:
        seen = [await _look(device) for device in devices]
        dark = needs_sun and any(each.lacks_sun(_GOOD_SUN_PU) for each in seen)
        if (all(each.reading for each in seen) and not dark) or time.monotonic() >= deadline_s:
            return seen
        if not said:
            click.echo(f"Waiting for {'sun' if dark else 'an answer'}, up to {wait_s / 3600:g} h.")
            said = True
        await asyncio.sleep(min(60, wait_s / _LOOKS))


async def _look(device: DeviceSettings) -> _Seen:
    with closing(Buses()) as buses:
        try:
            unit = unit_for(device, buses)
            found = await (
                identify(unit, device)
                if isinstance(device, InverterSettings)
                else find(unit, device)
            )
            reading = replace(await found.read(), rating=found.rating)
        except (TransportError, RefusedError) as error:
            return _Seen(device, f"{device.url}, unit {device.unit}: {error}.", None)
    seen = _Seen(device, scan_report.as_text(_described(found)), reading)
    share = f", so it reads {seen.v_pu:.3f} pu" if seen.v_pu else ""
    return seen._replace(text=f"{seen.text}\n  Nominal    {device.nominal_v:g} V{share}")


def _described(found: ScannedDevice | MappedDevice) -> scan_report.Found:
    sunspec, mapped = (
        (found, None) if isinstance(found, ScannedDevice) else (found.sunspec, found.registers)
    )
    device = sunspec.device if sunspec else Device()
    chain = Chain(sunspec.base, sunspec.base, [device]) if sunspec else None
    return scan_report.Found(found.unit.number, chain, device, mapped)


def _probe(host: Host, draft: Draft, seen: list[_Seen], yes: bool) -> None:
    for each in seen:
        if each.lacks_sun(LEAST_POWER_PU):
            raise RunError(
                f"{each.name} gives under {LEAST_POWER_PU:.0%} of its watts, too little to "
                f"probe. Nothing was changed. Give --wait 24 to wait for sun, {_WITHOUT}."
            )
    if not yes:
        click.echo(probe.plan(draft.checked()), err=True)
        if not confirmed("Are those the right devices and nominal voltages, and may it probe now?"):
            raise RunError(f"Nothing was changed. Answer y or give --yes to probe, {_WITHOUT}.")
    draft.save()
    [site] = load_sites([draft.path], skip_own_law=True)
    try:
        with claimed([site]):
            results = _run(probe.probe(site, click.echo))
    finally:
        host.hand_over_notes(site)
    click.echo("\n".join(map(probe_report.as_text, results)))
    click.echo(write_findings(draft.path, results))
    if any(found.failure for found in results):
        raise RunError(f"The probe failed. Mend the cause and run this again, {_WITHOUT}.")


def _start(host: Host) -> None:
    [site] = load_sites([host.site_file], skip_own_law=True)
    host.fit_unit(site)
    if not host.has_systemd:
        raise RunError(
            f"The site file is ready, but systemd is not running here. As the user {host.user}, "
            f"start: edge-controller run {site.path}"
        )
    host.service("enable", "--now")
    page = f" Its page is at http://{site.status.listen}/." if site.status else ""
    click.echo(f'"{site.name}" runs in {site.control.mode}, and will after each boot.{page}')
