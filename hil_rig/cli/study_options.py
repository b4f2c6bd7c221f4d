"""The options that `compare` and `hosting` share."""

import math
from collections.abc import Callable
from typing import Any

import click

from edge_controller.laws import COORDINATED, FIELD_LAWS
from hil_rig.cli.options import as_json_option, scenario_argument, seconds_option

OUR_LAWS = (*FIELD_LAWS, COORDINATED)


class _Percent(click.FloatRange):
    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> float:
        number: float = super().convert(value, param, ctx)
        if math.isnan(number):
            self.fail("it is not a number.", param, ctx)
        return number


def study_options(command: Callable[..., None]) -> Callable[..., None]:
    for option in (
        as_json_option,
        click.option(
            "--jobs", type=click.IntRange(1, 1024), help="Runs at once; by default, one a core."
        ),
        click.option("--scheduler", metavar="tcp://HOST:8786", help="Run on this Dask cluster."),
        click.option(
            "--placements",
            type=click.IntRange(1),
            default=1,
            help="Draw the customers with solar this many times.",
        ),
        click.option(
            "--day",
            "days",
            multiple=True,
            type=click.DateTime(["%Y-%m-%d"]),
            help="A day to take from the profiles. It can be repeated.",
        ),
        click.option(
            "--seeds",
            type=click.IntRange(1),
            default=1,
            help="Draw clouds, noise and losses this many times.",
        ),
        seconds_option,
        click.option(
            "--max-curtailed-pct",
            type=_Percent(0, 100),
            default=5.0,
            help="The goal for the worst-hit site's lost energy.",
        ),
        click.option(
            "--max-out-pct",
            type=_Percent(0, 100),
            default=1.0,
            help="The goal for the time in which any site is out of limits.",
        ),
        scenario_argument,
    ):
        command = option(command)
    return command
