"""`hil-rig plan`. Heavy imports come late, as in the other commands."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import click

from edge_controller.base.errors import InputError
from edge_controller.laws import LAWS
from hil_rig.cli.options import FILE, LawChoice, broker_at, tell
from sim_plant.scenario import load_scenario

_LOG = "plan.log"


@click.command("plan")
@click.argument("path", metavar="[SCENARIO.toml]", type=FILE, required=False)
@click.option("--law", type=LawChoice(LAWS), help="The law to plan for. A new folder needs it.")
@click.option("--out", required=True, type=FILE, help="A new or empty folder, or one to update.")
@click.option("--inventory", metavar="SITES.csv", type=FILE, help="The real inverters.")
@click.option(
    "--port", type=click.IntRange(1, 65535), help="As for sim-plant serve; 5020 at first."
)
@click.option(
    "--broker",
    metavar="mqtts://HOST:PORT",
    help="Give every site this broker. By default, those with peers get mqtt://127.0.0.1:1883.",
)
@click.option(
    "--login",
    type=click.Choice(["password", "certificate"]),
    help="How each site proves who it is; by password unless given.",
)
@click.option(
    "--mode",
    type=click.Choice(["shadow", "control"]),
    help="The mode of new sites; shadow unless given, which writes nothing to the inverters.",
)
@click.option(
    "--remote/--no-remote", default=None, help="Let the operator change the sites from the desk."
)
@click.option("--update", is_flag=True, help="Plan again in a folder, with its earlier options.")
@click.option("--revoke", metavar="NAME", multiple=True, help="Shut this site out for good.")
@click.option(
    "--rotate",
    metavar="NAME",
    multiple=True,
    help="Replace the keys of a site, @operator, @broker or @authority.",
)
@click.option("--renew", is_flag=True, help="Extend the certificates that end within a year.")
@click.option("--dry-run", is_flag=True, help="Say what would change, and write nothing.")
def plan_command(
    path: Path | None,
    out: Path,
    mode: str | None,
    update: bool,
    revoke: tuple[str, ...],
    rotate: tuple[str, ...],
    renew: bool,
    dry_run: bool,
    **options: Any,
) -> None:
    """Write a site file and a bundle for each gateway.

    It adds the broker's and the operator's files. With no inventory, the site files point at
    sim-plant serve. An update keeps the logins and your edits, and says who needs a new file.
    With no scenario, it keeps the plan's numbers too.
    """
    given = {key: value for key, value in options.items() if value is not None}
    if "broker" in given:
        given["broker"] = str(broker_at(given["broker"]))
    if not update and (revoke or rotate or renew):
        raise InputError("--revoke, --rotate and --renew change a planned folder. Add --update.")
    if not update and not (path and "law" in given):
        raise InputError("A new plan needs SCENARIO.toml and --law. Give both, or --update.")
    if not path and (needy := [*given, *["mode"] * bool(mode)]):
        raise InputError(f"--{needy[0]} means planning again. Give SCENARIO.toml too.")
    scenario = load_scenario(path) if path else None
    from hil_rig.planning.folder import opened
    from hil_rig.planning.update import Request, plan_into
    from hil_rig.study.premises import doubts, premises
    from sim_plant.plant import Plant

    with opened(out) as folder:
        if not dry_run and folder.finish():
            tell(f"Finished an earlier plan that was cut short. {out / _LOG} says what it changed.")
        if not update and out.exists() and any(out.iterdir()):
            raise InputError(f"{out} is not empty. Give --out a new folder, or add --update.")
        plant = Plant(scenario) if scenario else None
        rests_on = [*premises(plant), *(f"Warning: {d}" for d in doubts(plant))] if plant else []
        request = Request(
            plant=plant, options=given, mode=mode, revoke=revoke, rotate=rotate, renew=renew
        )
        outcome = plan_into(folder, request, update)
        lines = list(outcome.of_an_update(out) if update else outcome.of_a_new_folder(out))
        if not folder.changes:
            lines = [f"Nothing has changed in {out}. {_LOG} has what the last updates asked for."]
        elif dry_run:
            lines.insert(0, "This is a dry run, and nothing is written. It would say:")
        else:
            entry = [f"{datetime.now(UTC):%Y-%m-%d %H:%M:%S} UTC", *rests_on]
            entry += [*outcome.warnings(), *lines]
            folder.write(_LOG, folder.text(_LOG) + "\n".join(entry) + "\n\n")
            folder.commit()
    click.echo("\n".join([*rests_on, *outcome.warnings(), *lines]))
