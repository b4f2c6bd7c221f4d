"""Plan into a folder: an empty one, or one that was planned before."""

import difflib
import os
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from edge_controller.base import settings
from edge_controller.base.errors import InputError
from edge_controller.fleet.operator_file import USERNAME, OperatorFile
from edge_controller.site.file import SiteFile
from edge_controller.site.law_loader import file_of
from hil_rig.planning.broker_files import write_broker_files
from hil_rig.planning.bundles import bundle_of, write_bundles
from hil_rig.planning.desk_files import OPERATOR, write_desk_files
from hil_rig.planning.folder import Folder
from hil_rig.planning.outcome import Outcome, some_of
from hil_rig.planning.record import RECORD, Options, Record, load_record, worked_out
from hil_rig.planning.replan import Replan
from hil_rig.planning.site_files import Document
from hil_rig.planning.tls_files import AUTHORITY, BROKER
from hil_rig.planning.toml_files import read_toml, write_toml
from sim_plant.plant import Plant


@dataclass(frozen=True, slots=True, kw_only=True)
class Request:
    plant: Plant | None  # with none, the sites keep their numbers
    options: dict[str, Any]  # those that were given
    mode: str | None = None
    revoke: Sequence[str] = ()
    rotate: Sequence[str] = ()
    renew: bool = False


def plan_into(folder: Folder, request: Request, update: bool) -> Outcome:
    """The changes wait in the folder, for its commit."""
    operator = read_toml(folder, OPERATOR)
    if operator:
        settings.check(operator, folder.shown / OPERATOR, OperatorFile)
    listed = set(operator.get("sites", ()))
    given = _from_the_folder(request.options, folder)
    record, saved = _open(folder, operator) if update else (Record(options=Options(**given)), {})
    before, outcome = record.options, Outcome(sites=dict(saved))
    if update and folder.saved(RECORD) is None:
        outcome.note(f"The folder had no record. Its files say --law {before.law}")
    record.options = before.model_copy(update=given)
    _check_options(before, record.options, outcome)
    for name in record.sites.keys() - saved.keys():
        outcome.sites[name] = record.sites[name]
        outcome.note(
            "Its file was missing, and is as planned again. To drop it, use --revoke", name
        )

    _revoke(folder, record, request.revoke, listed, outcome)
    outcome.rotated = [*dict.fromkeys(_rotated(name, record, outcome) for name in request.rotate)]
    if request.plant:
        replan = Replan(folder, record, before, outcome)
        replan.run(request.plant, request.options.get("law"), request.mode or "shadow")
        if not outcome.sites and not update:
            raise InputError("The scenario gives no inverter a gateway. Set pv.controlled.")
    elif outcome.revoked:
        outcome.note("The other sites' numbers still count on it. Update with the scenario too")
    outcome.sites = dict(sorted(outcome.sites.items()))
    for name, site in outcome.sites.items():
        if site != saved.get(name):
            _check(folder, name, site, "as it would be planned")
        write_toml(folder, f"{name}.toml", saved.get(name, {}), site)
        if request.mode and site.get("control", {}).get("mode", "shadow") != request.mode:
            outcome.note(
                "--mode is for new sites. These keep theirs; see edge-controller set", name
            )
    if operator or any("peers" in site for site in outcome.sites.values()):
        write_broker_files(folder, record, before, listed, request.renew, outcome)
        write_desk_files(folder, record, before, operator, outcome)
    write_bundles(folder, saved, outcome)
    folder.write(RECORD, record.model_dump_json())
    return outcome


def _from_the_folder(options: dict[str, Any], folder: Folder) -> dict[str, Any]:
    """With its files named as seen from there."""
    found = dict(options)
    if inventory := options.get("inventory"):
        if not inventory.exists():
            raise InputError(f"{inventory}: there is no such file. Check --inventory.")
        found["inventory"] = os.path.relpath(inventory.resolve(), folder.path)
    if file := file_of(options.get("law", ""), Path()):
        found["law"] = f"{file.name}:{options['law'].rpartition(':')[2]}"
    return found


def _open(folder: Folder, operator: Document) -> tuple[Record, dict[str, Document]]:
    """The record, and each site's file as it is. A copy under another name is no site's file."""
    record, sites = load_record(folder), {}
    known = {*operator.get("sites", ()), *(record.sites if record else ())}
    for path in sorted(folder.path.glob("[!.]*.toml")):
        site = read_toml(folder, path.name)
        table = site.get("site")
        if path.stem in known or (isinstance(table, dict) and table.get("name") == path.stem):
            if not isinstance(table, dict) or table.get("name") != path.stem:
                raise InputError(
                    f'{folder.shown / path.name}: site.name must stay "{path.stem}", since its '
                    "login and its peers know it by that. Put it back."
                )
            _check(folder, path.stem, site)
            sites[path.stem] = site
    if not record and not sites:
        raise InputError(
            f"{folder.shown} holds no plan. Check --out, or leave out --update to make one."
        )
    return record or worked_out(folder, sites, operator), sites


def _check(folder: Folder, name: str, site: Document, when: str = "") -> None:
    source = f"{folder.shown / name}.toml" + f", {when}" * bool(when)
    if when:  # a map that has yet to be written was checked with the inventory
        tables = [dict(table) for table in site.get("inverter", ())]
        for table in tables:
            if "map" in table and folder.read(table["map"]) != folder.saved(table["map"]):
                del table["map"]
        site = site | ({"inverter": tables} if tables else {})
    settings.check(site, source, SiteFile, skip_own_law=True)


def _check_options(before: Options, options: Options, outcome: Outcome) -> None:
    if options.login != before.login:
        raise InputError(
            f"This folder's sites log in by {before.login}, and an update keeps every login. "
            "Leave out --login, or plan into a new folder."
        )
    if options.login == "certificate" and not options.url.tls:
        raise InputError("Certificates need TLS. Give --broker mqtts://HOST:8883.")
    if options.remote and not options.url.tls and not options.url.at.is_loopback:
        outcome.note(
            "The operator's password goes in clear, and whoever reads it can change every site. "
            "Give --broker mqtts://HOST:8883, unless the network is private"
        )
    if options.inventory and not options.broker:
        outcome.note("With no --broker, the desk can neither see nor stop a real gateway")


def _revoke(
    folder: Folder, record: Record, asked: Sequence[str], listed: set[str], outcome: Outcome
) -> None:
    for given in asked:
        name = _found("--revoke", given, {*outcome.sites, *listed, *record.revoked})
        if name not in record.revoked:
            record.revoked.append(name)
            outcome.revoked.append(name)
    for name in record.revoked:
        site = outcome.sites.pop(name, {})
        if site.get("control", {}).get("role", "site") != "site":
            outcome.note("Its sites fall back for good. To replace a stolen one, --rotate", name)
        if username := site.get("peers", {}).get("username"):
            outcome.note(
                "Its file names a login of your own. Take that out of the broker", username
            )
        if (content := folder.saved(f"{name}.toml")) is not None:
            folder.write(f"revoked/{name}.toml", content)
        folder.remove(f"{name}.toml")
        folder.remove(bundle_of(name))
        record.sites.pop(name, None)


def _rotated(given: str, record: Record, outcome: Outcome) -> str:
    if given.lower() in record.revoked:
        raise InputError(f"{given} is revoked for good. A gateway there needs another name.")
    logins = {name for name, site in outcome.sites.items() if "peers" in site}
    others = {USERNAME, *((BROKER, AUTHORITY) if record.options.url.tls else ())}
    if given not in logins and f"@{given}" in others:
        return f"@{given}"
    return _found("--rotate", given, logins | others if logins else ())


def _found(option: str, given: str, names: Collection[str]) -> str:
    if name := next((name for name in (given, given.strip().lower()) if name in names), None):
        return name
    near = some_of(difflib.get_close_matches(given[:64], names) or sorted(names))
    fix = f"Give one such as {near}." if near else "Its sites have no broker."
    raise InputError(f"{option}: this folder has no login {given[:64]!r}. {fix}")
