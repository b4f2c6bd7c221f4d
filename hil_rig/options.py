"""The arguments that several of the rig's commands take."""

from pathlib import Path

import click

from sim_plant.scenario import Scenario
from voltwarden_common.errors import InputError

FILE = click.Path(path_type=Path, readable=False)

scenario_argument = click.argument("path", metavar="SCENARIO.toml", type=FILE)
seconds_option = click.option(
    "--seconds", type=click.IntRange(min=1), help="Stop this long after the start."
)
as_json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON document.")


def shortened(scenario: Scenario, seconds: int | None) -> Scenario:
    if seconds is None:
        return scenario
    time = scenario.time
    if scenario.steps_in(min(seconds, 86400)) <= scenario.steps_in(time.settle_s):
        raise InputError(
            f"--seconds is {seconds}, but the first {time.settle_s:g} s of {scenario.path} "
            "(time.settle_s) are not scored. Give more."
        )
    return scenario.changed("time", end=time.start + min(seconds, time.end - time.start))
