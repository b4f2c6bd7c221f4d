"""`edge-controller fleet`, `stop` and `resume`."""

import json
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import asdict
from typing import Any

import click

from edge_controller.base.address import parse_listen
from edge_controller.base.cli import StoppedError, run_until_signal
from edge_controller.base.errors import InputError, RunError
from edge_controller.base.fields import NAME
from edge_controller.base.text import printable
from edge_controller.cli.options import json_option
from edge_controller.fleet import orders
from edge_controller.fleet.operator_file import OperatorFile, load_operator
from edge_controller.fleet.overview import Fleet, natural
from edge_controller.limits.stop import LONGEST_RAMP_S

_broker_argument = click.argument("where", metavar="OPERATOR.toml|URL")
_wait_option = click.option(
    "--wait",
    "wait_s",
    metavar="SECONDS",
    type=click.IntRange(1, 600),
    default=5,
    show_default=True,
    help="How long to wait for the sites' answers.",
)


def _order_options(command: Callable[..., None]) -> Callable[..., None]:
    for option in (
        json_option,
        _wait_option,
        click.option("--all", "everyone", is_flag=True, help="Every site on the broker."),
        click.option("--site", "sites", metavar="NAME", multiple=True, help="A site. Repeatable."),
        _broker_argument,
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


@click.command("fleet")
@_broker_argument
@click.option("--listen", metavar="[HOST]:PORT", help="Also serve it as a page, on loopback.")
@click.option(
    "--every",
    "every_s",
    metavar="SECONDS",
    type=click.IntRange(1, 3600),
    default=5,
    show_default=True,
    help="How often to ask the sites.",
)
@click.option("--once", is_flag=True, help="Ask once. Exit with 1 if a site needs looking at.")
@_wait_option
@json_option
def fleet_command(
    where: str, listen: str | None, every_s: int, once: bool, wait_s: int, as_json: bool
) -> None:
    """Show every site on a broker, until stopped. --json implies --once."""
    settings = load_operator(where)
    fleet = Fleet(settings.sites)
    if once or as_json:
        if listen:
            raise InputError("--listen keeps it running. Leave out --once and --json.")
        run_until_signal(orders.ask_fleet(settings, fleet, wait_s))
        document = fleet.document(time.monotonic())
        click.echo(json.dumps(document, indent=2) if as_json else _table(document))
        raise SystemExit(0 if document["sites"] and all(s["ok"] for s in document["sites"]) else 1)

    try:
        at = parse_listen(listen) if listen else None
    except ValueError as error:
        raise InputError(f"--listen {error}.") from None
    from edge_controller.fleet.page import follow, latest, serve_fleet

    with ExitStack() as stack, suppress(StoppedError):
        footer = ""
        if at:
            server = stack.enter_context(closing(serve_fleet(at, fleet, every_s)))
            click.echo(footer := f"The page is at {server.url}")
        run_until_signal(
            follow(settings, fleet, every_s, lambda: _redraw(latest(fleet, every_s), footer))
        )


def _redraw(document: dict[str, Any], footer: str) -> None:
    if sys.stdout.isatty():
        click.clear()
    click.echo(f"{_table(document)}\n{footer}")


def _table(document: dict[str, Any]) -> str:
    rows = [["site", "mode", "law", "pu", "kW", "kvar", "cap", "state"]]
    for site in document["sites"]:
        forms = {"v_pu": "{:.3f}", "p_kw": "{:.1f}", "q_kvar": "{:.1f}", "cap_pu": "{:.0%}"}
        numbers = [
            "-" if site[key] is None else form.format(site[key]) for key, form in forms.items()
        ]
        words = [printable(site[key] or "-")[:64] for key in ("site", "mode", "law")]
        rows.append([*words, *numbers, printable(site["state"])])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join(
            c.rjust(widths[k]) if 3 <= k < 7 else c.ljust(widths[k]) for k, c in enumerate(row)
        )
        for row in rows * bool(document["sites"])
    ]
    return "\n".join([document["headline"], *document["notices"], *map(str.rstrip, lines)])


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
