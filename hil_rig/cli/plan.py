"""`hil-rig plan`. Heavy imports come late, as in the other commands."""

import shutil
from collections import Counter
from pathlib import Path

import click

from edge_controller.base.errors import InputError
from edge_controller.laws import LAWS
from edge_controller.site.law_loader import file_of
from hil_rig.benches.outputs import writing
from hil_rig.cli.options import FILE, LawChoice, broker_at, scenario_argument
from sim_plant.scenario import load_scenario

_BROKER = "mqtt://127.0.0.1:1883"


@click.command("plan")
@scenario_argument
@click.option("--law", required=True, type=LawChoice(LAWS), help="The law to plan for.")
@click.option("--out", required=True, type=FILE, help="A new or empty folder.")
@click.option("--port", type=click.IntRange(1, 65535), default=5020, help="As for sim-plant serve.")
@click.option(
    "--broker",
    metavar="mqtts://HOST:PORT",
    help=f"Give every site this broker. By default, those with peers get {_BROKER}.",
)
@click.option(
    "--login",
    type=click.Choice(["password", "certificate"]),
    default="password",
    help="How each site proves who it is.",
)
@click.option(
    "--mode",
    type=click.Choice(["shadow", "control"]),
    default="shadow",
    help="The sites' mode. Shadow writes nothing to the inverters.",
)
@click.option("--remote", is_flag=True, help="Let the operator change the sites from the desk.")
@click.option("--inventory", metavar="SITES.csv", type=FILE, help="The real inverters.")
def plan_command(
    path: Path,
    law: str,
    out: Path,
    port: int,
    broker: str | None,
    login: str,
    mode: str,
    remote: bool,
    inventory: Path | None,
) -> None:
    """Write a site file for each gateway.

    It adds the broker's and the operator's files. The site files point at sim-plant serve.
    For real devices, change each url and nominal_v.
    """
    url, scenario = broker_at(broker or _BROKER), load_scenario(path)
    if login == "certificate" and not url.tls:
        raise InputError("Certificates need TLS. Give --broker mqtts://HOST:8883.")
    from edge_controller.fleet.planned import FILE_NAME, Planned
    from hil_rig.planning import bundles, site_files
    from hil_rig.planning.broker_files import write_broker_files
    from hil_rig.planning.inventory import read_inventory
    from hil_rig.planning.remote import planned_site, remote_table
    from sim_plant.plant import Plant

    plant = Plant(scenario)
    if port + len(plant.sites) > 65535:
        raise InputError(f"{len(plant.sites)} inverters do not fit above {port}. Lower --port.")
    urls = [f"tcp://127.0.0.1:{port + k}" for k in range(len(plant.sites) + 1)]
    wiring = site_files.Wiring(urls=urls, broker=str(url), mode=mode)
    listed = read_inventory(inventory, plant.sites)[0] if inventory else {}
    without = [s.name for s in plant.sites if s.controlled and listed and s.name not in listed]
    documents = site_files.site_documents(plant, law, wiring, without)
    for document in documents.values():
        for table in document.get("inverter", ()):
            table |= listed.get(table["name"], {})
    if without:
        click.echo(f"{len(without)} inverters are not in the inventory, and get no gateway.")
    site_files.make_empty_folder(out, "--out")
    with writing(out, "--out"):
        for document in documents.values():
            if broker:  # so that the operator can watch and stop it
                document.setdefault("peers", {"url": wiring.broker, "group": wiring.group})
            if file := file_of(law, Path()):  # so that it goes to the gateways with the folder
                shutil.copyfile(file, out / file.name)
                document["control"]["law"] = f"{file.name}:{law.rpartition(':')[2]}"
            if forecast := document.get("forecast"):  # so that the folder can be moved
                forecast["path"] = Path(
                    shutil.copyfile(forecast["path"], out / "forecast.csv")
                ).name
            if remote and "peers" in document:
                document["remote"] = remote_table(document)
        if talks := any("peers" in document for document in documents.values()):
            write_broker_files(documents, url, login == "certificate", out)
            sites = {name: planned_site(d) for name, d in documents.items() if "peers" in d}
            (out / "operator" / FILE_NAME).write_text(Planned(sites=sites).model_dump_json())
        (out / "bundles").mkdir()
        for file in site_files.write_site_files(documents, out):
            files = {n: (out / n).read_bytes() for n in bundles.named_files(documents[file.stem])}
            bundle = out / "bundles" / f"{file.stem}.tar.gz"
            bundle.touch(0o600)
            bundle.write_bytes(bundles.packed(files | {bundles.SITE_FILE: file.read_bytes()}))
    roles = Counter(document["control"].get("role", "site") for document in documents.values())
    counts = ", ".join(f"{count} {role}" for role, count in roles.items())
    click.echo(f"Wrote {len(documents)} files to {out}, in {mode} mode: {counts}.")
    for name, document in documents.items():
        if driven := [*document.get("tap_changer", ()), *document.get("capacitor", ())]:
            click.echo(
                f"{name}.toml drives {len(driven)} of the taps and capacitors. Delete the table of "
                "any that the utility does not allow, or set plan.switchgear."
            )
    if talks:
        click.echo(f"Start the broker with: mosquitto -c {out / 'broker' / 'mosquitto.conf'}")
        click.echo(f"Watch the sites with: edge-controller fleet {out / 'operator/operator.toml'}")
