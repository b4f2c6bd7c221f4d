"""The `sim-plant` command."""

import asyncio
import itertools
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager, AsyncExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from edge_controller.base.address import Endpoint, Line
from edge_controller.base.cli import Commands, StoppedError, run_until_signal
from edge_controller.base.errors import InputError
from sim_plant.devices.replay import load_dump
from sim_plant.faults.wire import WireFaults
from sim_plant.modbus.protocol import Units
from sim_plant.modbus.servers import serve_at
from sim_plant.scenario import load_scenario

if TYPE_CHECKING:
    from sim_plant.farm import Farm

_FILE = click.Path(path_type=Path, readable=False)
_MOST_RTU_UNITS = 247


@dataclass(frozen=True, slots=True, kw_only=True)
class _Wire:
    """The options that say where to listen."""

    host: str
    port: int
    rtu: str | None
    baud: int
    parity: str
    stop_bits: int
    echo: bool

    def serving(
        self, units: Units, faults: WireFaults | None = None
    ) -> AbstractAsyncContextManager[str]:
        """All the units on one port. Yields the URL for a gateway."""
        line = Line(baud=self.baud, parity=self.parity, stop_bits=self.stop_bits, echo=self.echo)
        if self.rtu in (None, "tcp"):
            at = Endpoint(self.host, self.port)
            return serve_at(units, at, line if self.rtu else None, faults=faults)
        return serve_at(units, None if self.rtu == "pty" else self.rtu, line, faults=faults)


def _wire_options(command: Callable[..., None]) -> Callable[..., None]:
    for option in (
        click.option(
            "--echo", is_flag=True, help="RTU: send each request back, as some adapters do."
        ),
        click.option("--stop-bits", type=click.IntRange(1, 2), default=1, help="RTU: stop bits."),
        click.option(
            "--parity",
            type=click.Choice(["N", "E", "O"]),
            default="N",
            help="RTU: none, even or odd.",
        ),
        click.option(
            "--baud", type=click.IntRange(300, 1_000_000), default=9600, help="RTU: bits a second."
        ),
        click.option(
            "--rtu",
            metavar="pty|tcp|DEVICE",
            help="Serve Modbus RTU: on a new pty, over TCP on --port, or on a serial port.",
        ),
        click.option("--host", default="127.0.0.1", help="The address to listen on."),
        click.option(
            "--port",
            type=click.IntRange(0, 65535),
            default=5020,
            help="The first TCP port. 0 takes free ones.",
        ),
    ):
        command = option(command)
    return command


@click.group(cls=Commands, context_settings={"show_default": True})
@click.version_option(package_name="voltwarden")
def main() -> None:
    """Stand in for inverters: a simulated feeder, or a real device's registers, over Modbus."""


@main.command()
@click.argument("path", metavar="SCENARIO.toml", type=_FILE)
@_wire_options
def serve(path: Path, **options: Any) -> None:
    """Run a scenario on the wall clock until stopped.

    Inverter k, from 0, is unit 1 on --port plus k. With --rtu it is unit k + 1 on one bus.
    """
    scenario = load_scenario(path).changed("time", settle_s=0.0)  # nothing is scored: no slow rise
    from sim_plant.farm import Farm  # here, so that `replay` runs without the sim extra
    from sim_plant.grid.statement import bases_and_frequency
    from sim_plant.makers import wear_in_words
    from sim_plant.plant import Plant

    plant = Plant(scenario)
    for line in (*bases_and_frequency(plant.feeder), *(f"Warning: {d}" for d in plant.doubts)):
        click.echo(line, err=True)
    farm = Farm(plant)
    with suppress(StoppedError):
        run_until_signal(_serve(farm, _Wire(**options)))
    click.echo(wear_in_words(farm.flash_writes), err=True)


@main.command()
@click.argument("path", metavar="DUMP.json", type=_FILE)
@_wire_options
def replay(path: Path, **options: Any) -> None:
    """Serve a register dump under its own unit id, until stopped."""
    unit, device = load_dump(path)

    async def serve_dump() -> None:
        async with _Wire(**options).serving({unit: device}) as url:
            click.echo(f"Serving {path} at {url}, unit {unit}. Ctrl-C stops it.")
            await asyncio.Event().wait()

    with suppress(StoppedError):
        run_until_signal(serve_dump())


async def _serve(farm: "Farm", wire: _Wire) -> None:
    plant = farm.plant
    later: list[str] = []
    async with AsyncExitStack() as servers:
        if wire.rtu:
            if len(plant.sites) > _MOST_RTU_UNITS:
                raise InputError(
                    f"One bus takes {_MOST_RTU_UNITS} units, and the scenario has "
                    f"{len(plant.sites)} inverters. Leave out --rtu."
                )
            faults = WireFaults(plant.faults, {k: s.name for k, s in enumerate(plant.sites, 1)})
            url = await servers.enter_async_context(
                wire.serving(dict(enumerate(farm.inverters, 1)), faults)
            )
            places = [(url, k + 1) for k in range(len(plant.sites))]
        else:
            first = Endpoint(wire.host, wire.port)
            places = [
                (url, 1) for url in await servers.enter_async_context(farm.serving(first, {}))
            ]
            for unit, switch in enumerate(plant.switchgear, 1):
                later.append(f"{places[-1][0]}  unit {unit}  {switch.kind} {switch.name}")
        for site, vendor, (url, unit) in zip(plant.sites, plant.vendors, places, strict=False):
            rating = f"{site.kva:g} kVA  {site.terminal.nominal_v:g} V"
            maker = f"  {vendor.name}" * (vendor.name != "generic")
            click.echo(f"{url}  unit {unit}  {site.name}  node {site.node}  {rating}{maker}")
        for line in later:
            click.echo(line)
        volts = sorted({site.terminal.nominal_v for site in plant.sites})
        nominal = " and ".join(f"{each:g} V" for each in volts)
        click.echo(f"Serving {len(plant.sites)} inverters at a nominal {nominal}. Ctrl-C stops it.")
        if any(fault.part in ("mqtt", "gateway") for fault in plant.scenario.fault):
            click.echo("Warning: only hil-rig run makes MQTT and gateway faults.", err=True)
        last = plant.scenario.steps - 1
        for index in itertools.count():
            await farm.step(min(index, last))
            if index == last:
                click.echo("The scenario has ended. The sun now stands still.")


if __name__ == "__main__":
    main()
