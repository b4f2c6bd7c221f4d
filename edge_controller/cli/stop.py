"""`edge-controller stop`, `resume` and `forget`."""

import json
from collections.abc import Callable, Sequence
from dataclasses import asdict

import click

from edge_controller.base.cli import run_until_signal
from edge_controller.base.errors import InputError, RunError
from edge_controller.base.text import some
from edge_controller.cli.options import broker_argument, json_option, wait_option
from edge_controller.fleet import orders
from edge_controller.fleet.desk import open_desk
from edge_controller.fleet.overview import natural
from edge_controller.fleet.roll import Roll, check_names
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
    roll = _checked(where, sites, everyone)
    if dry_run:
        _show(run_until_signal(orders.foresee(roll, sites, wait_s)), roll, as_json)
    else:
        _show(
            run_until_signal(orders.give(roll, sites, True, float(ramp_s), wait_s)), roll, as_json
        )


@click.command("resume")
@_order_options
def resume_command(
    where: str, sites: tuple[str, ...], everyone: bool, wait_s: int, as_json: bool
) -> None:
    """Lift a stop. Each site returns to its own mode."""
    roll = _checked(where, sites, everyone)
    _show(run_until_signal(orders.give(roll, sites, False, 0.0, wait_s)), roll, as_json)


@click.command("forget")
@broker_argument
@click.argument("sites", metavar="NAME...", nargs=-1, required=True)
def forget_command(where: str, sites: tuple[str, ...]) -> None:
    """Stop expecting a gateway that is gone for good.

    If it is heard again, it is expected again.
    """
    desk = open_desk(where)
    try:
        listed, known = desk.listed(), {*desk.sites(), *desk.forgotten()}
        for site in sites:
            if site in listed:
                raise InputError(
                    f"{site} is still planned. Run hil-rig plan --update --revoke {site} first, "
                    f"or take it out of sites in {where}."
                )
            if site not in known:
                raise InputError(f"This desk has not seen {site!r:.64}. Correct the name.")
        desk.forget(sites)
    except OSError as error:
        raise RunError(f"{error.filename}: {error.strerror}. Check that file.") from None
    click.echo(f"Forgot {', '.join(sites)}.")


def _checked(where: str, sites: Sequence[str], everyone: bool) -> Roll:
    if bool(sites) == everyone:
        raise InputError("Give either --site NAME or --all.")
    check_names(roll := Roll(open_desk(where)), sites, where)
    return roll


def _show(answers: Sequence[orders.Answer], roll: Roll, as_json: bool) -> None:
    answers = sorted(answers, key=lambda answer: (not answer.ok, natural(answer.site)))
    if as_json:
        click.echo(json.dumps({"sites": list(map(asdict, answers))}, indent=2))
    for answer in () if as_json else answers:
        click.echo(
            f"{answer.site}: {answer.state}." + f" Warning: {answer.warning}" * bool(answer.warning)
        )
    if not answers:
        raise RunError(
            "No site answered. Any order that was given stands, for each when it connects."
        )
    if roll.problem:
        raise RunError(f"A site may be missing from that list. {roll.problem}")
    if failed := [answer.site for answer in answers if not answer.ok]:
        raise RunError(f"{len(failed)} of {len(answers)} sites need looking at: {some(failed)}.")
