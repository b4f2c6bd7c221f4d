"""The arguments that several of the rig's commands take."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from edge_controller.base.address import (
    BrokerUrl,
    Endpoint,
    ModbusUrl,
    parse_broker_url,
    parse_modbus_url,
)
from edge_controller.base.errors import InputError, RunError
from edge_controller.site.law_loader import UnknownLawError, find_chain
from sim_plant.scenario import Scenario

if TYPE_CHECKING:
    from sim_plant.farm import Port

FILE = click.Path(path_type=Path, readable=False)

scenario_argument = click.argument("path", metavar="SCENARIO.toml", type=FILE)
seconds_option = click.option(
    "--seconds", type=click.IntRange(min=1), help="Stop this long after the start."
)
as_json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON document.")
wait_option = click.option(
    "--wait",
    "wait_s",
    metavar="SECONDS",
    type=click.IntRange(1, 86400),
    default=600,
    help="How long to wait for an external gateway.",
)


class LawChoice(click.Choice[str]):
    """One of those names, or a user's own law."""

    def get_metavar(self, param: click.Parameter, ctx: click.Context) -> str:
        return f"[{'|'.join(self.choices)}|FILE.py:CLASS]"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> str:
        if value not in self.choices:
            try:
                find_chain(value, Path())
            except UnknownLawError:
                self.fail(f"there is no law {value!r:.80}. Give {self._forms}.", param, ctx)
        return str(value)

    @property
    def _forms(self) -> str:
        return f"one of {', '.join(self.choices)}, or your own as my_law.py:MyLaw"


def report_failures(*by_law: Sequence[str]) -> None:
    """After the results: a law that failed at any site makes the exit status 1."""
    told = [
        alarms[0] + f" It failed at {len(alarms)} sites in all." * (len(alarms) > 1)
        for alarms in by_law
        if alarms
    ]
    if told:
        raise RunError("\n".join(told))


def tell(line: str) -> None:
    click.echo(line, err=True)


def broker_at(url: str) -> BrokerUrl:
    try:
        return parse_broker_url(url)
    except ValueError as error:
        raise InputError(f"--broker {error}.") from None


def modbus_url(text: str, option: str) -> ModbusUrl:
    try:
        return parse_modbus_url(text)
    except ValueError as error:
        raise InputError(f"{option}: the URL {error}.") from None


def port_at(text: str, option: str) -> "Port":
    """Where to serve an inverter. With no text, on a free port on loopback."""
    from sim_plant.farm import LOOPBACK, PTY, Port

    if text in ("", "pty"):
        return PTY if text else Port(Endpoint(LOOPBACK, 0))
    url = modbus_url(text, option)
    return Port(url.place, url.line)


def shortened(scenario: Scenario, seconds: int | None) -> Scenario:
    if seconds is None:
        return scenario
    time = scenario.time
    scenario = scenario.changed("time", end=time.start + min(seconds, time.end - time.start))
    if scenario.steps > scenario.steps_in(time.settle_s):
        return scenario
    settle_s = scenario.steps // 2 * scenario.step_s
    tell(
        f"Warning: --seconds {seconds} ends within the {time.settle_s:g} s of time.settle_s, so "
        f"the settling is cut to {settle_s:g} s and the rest is scored. A law may not have "
        "settled by then: judge it on a longer run."
    )
    return scenario.changed("time", settle_s=settle_s)
