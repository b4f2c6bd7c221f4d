"""The arguments and questions that several of the gateway's commands have."""

import sys
from pathlib import Path

import click

FILE = click.Path(path_type=Path, readable=False)

site_argument = click.argument("path", metavar="SITE.toml", type=FILE)
json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON document.")
broker_argument = click.argument("where", metavar="OPERATOR.toml|URL")
wait_option = click.option(
    "--wait",
    "wait_s",
    metavar="SECONDS",
    type=click.IntRange(1, 600),
    default=5,
    show_default=True,
    help="How long to wait for the sites' answers.",
)


def answer_to(question: str) -> str:
    """Empty if nobody is there."""
    # click's own prompt writes to standard output, which may be holding JSON.
    click.echo(f"{question} ", nl=False, err=True)
    return sys.stdin.readline().strip()


def confirmed(question: str) -> bool:
    return answer_to(f"{question} [y/N]").lower() in ("y", "yes")
