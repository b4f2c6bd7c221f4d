"""`edge-controller fleet`."""

import json
import sys
import time
from contextlib import ExitStack, closing, suppress
from typing import Any

import click

from edge_controller.base.address import parse_listen
from edge_controller.base.cli import StoppedError, run_until_signal
from edge_controller.base.errors import InputError
from edge_controller.base.text import printable
from edge_controller.cli.options import broker_argument, json_option, wait_option
from edge_controller.fleet import orders
from edge_controller.fleet.operator_file import load_operator
from edge_controller.fleet.overview import Fleet


@click.command("fleet")
@broker_argument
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
@wait_option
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
