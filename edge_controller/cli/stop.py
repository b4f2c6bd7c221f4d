"""`edge-controller stop` and `resume`."""

import json
from collections.abc import Callable, Sequence
from dataclasses import asdict

import click

from edge_controller.base.cli import run_until_signal
from edge_controller.base.errors import InputError, RunError
from edge_controller.base.fields import NAME
from edge_controller.base.text import printable
from edge_controller.cli.options import broker_argument, json_option, wait_option
from edge_controller.fleet import orders
from edge_controller.fleet.operator_file import OperatorFile, load_operator
from edge_controller.fleet.overview import natural
from edge_controller.limits.stop import LONGEST_RAMP_S


def _order_options(command: Callable[..., None]) -> Callable[..., None]:
    for option in (
        json_option,
        wait_option,
        click.option("--all", "everyone", is_flag=True, help="Every site on the broker."),
        click.option("--site", "sites", metavar="NAME", multiple=True, help="A site. Repeatable."),
        broker_argument,
    ):
        command = option(command)
    return command


@click.command("stop")
@_order_options
@click.option(
    "--ramp",
    "ramp_s",
    metavar="SECONDS",
    type=click.IntRange(0, LONGEST_RAMP_S),
    default=0,
    help="Release gradually, and not at once.",
)
@click.option("--dry-run", is_flag=True, help="Only say where the voltage would go.")
def stop_command(
    where: str,
    sites: tuple[str, ...],
    everyone: bool,
    wait_s: int,
    as_json: bool,
    ramp_s: int,
    dry_run: bool,
) -> None:
    """Make sites release their inverters.

    They stay in shadow mode until they are resumed.
    """
    settings = _checked(where, sites, everyone)
    if dry_run:
        _show(run_until_signal(orders.foresee(settings, sites, wait_s)), as_json)
    else:
        _show(run_until_signal(orders.give(settings, sites, True, float(ramp_s), wait_s)), as_json)


@click.command("resume")
@_order_options
def resume_command(
    where: str, sites: tuple[str, ...], everyone: bool, wait_s: int, as_json: bool
) -> None:
    """Lift a stop. Each site returns to the mode in its own file."""
    settings = _checked(where, sites, everyone)
    _show(run_until_signal(orders.give(settings, sites, False, 0.0, wait_s)), as_json)


def _checked(where: str, sites: Sequence[str], everyone: bool) -> OperatorFile:
    if bool(sites) == everyone:
        raise InputError("Give either --site NAME or --all.")
    settings = load_operator(where)
    for site in sites:
        if not NAME.fullmatch(site) or (settings.sites and site not in settings.sites):
            raise InputError(
                f"There is no site {printable(site)[:64]!r} in {where}. Correct the name, or add "
                "it to sites."
            )
    return settings


def _show(answers: Sequence[orders.Answer], as_json: bool) -> None:
    answers = sorted(answers, key=lambda answer: (not answer.ok, natural(answer.site)))
    if as_json:
        click.echo(json.dumps({"sites": list(map(asdict, answers))}, indent=2))
    for answer in () if as_json else answers:
        click.echo(
            f"{answer.site}: {answer.state}." + f" Warning: {answer.warning}" * bool(answer.warning)
        )
    if not answers:
        raise RunError("No site answered. An order stands, and each obeys it when it connects.")
    if not all(answer.ok for answer in answers):
        raise SystemExit(1)
