"""--since and --until, for the commands that read a history."""

from datetime import date, datetime

import click

from edge_controller.base.errors import InputError

_DAY = click.DateTime(["%Y-%m-%d"])

since_option = click.option("--since", type=_DAY, help="The first day, by the gateway's clock.")
until_option = click.option("--until", type=_DAY, help="The last day.")


def local_days(since: datetime | None, until: datetime | None) -> tuple[int, int]:
    """The first and the last, counted from 1970."""
    first, last = since.date() if since else date.min, until.date() if until else date.max
    if first > last:
        raise InputError(f"--since {first} is after --until {last}. Swap them.")
    return (first - date(1970, 1, 1)).days, (last - date(1970, 1, 1)).days
