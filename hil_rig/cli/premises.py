"""What a study rests on, said before it starts."""

import click

from hil_rig.study.premises import doubts, premises
from sim_plant.plant import Plant


def tell_premises(plant: Plant) -> None:
    for line in (*premises(plant), *plant.scenario.understood):
        click.echo(line, err=True)
    for line in doubts(plant):
        click.echo(f"Warning: {line}", err=True)
    time = plant.scenario.time
    if not plant.sun.shines_between(time.start, time.end) and not plant.scenario.pv.profiles:
        click.echo("Warning: pv.profile has no sun between time.start and time.end.", err=True)
