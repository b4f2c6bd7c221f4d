"""What a plan leaves for the desk: the operator's file, and what each site should have."""

from edge_controller.fleet.operator_file import USERNAME
from edge_controller.fleet.planned import Planned
from hil_rig.planning.folder import Folder
from hil_rig.planning.logins import login_keys
from hil_rig.planning.merge import merged
from hil_rig.planning.outcome import Outcome
from hil_rig.planning.record import PLANNED, Options, Record, load_planned
from hil_rig.planning.remote import planned_site
from hil_rig.planning.site_files import Document
from hil_rig.planning.toml_files import write_toml

OPERATOR = "operator/operator.toml"
_LOGIN = {f"operator/{name}" for name in ("operator.password", "operator.crt", "ca.crt")}


def write_desk_files(
    folder: Folder, record: Record, before: Options, ours: Document, outcome: Outcome
) -> None:
    """`ours` is the operator's file as it is. A site that the user added to it stays."""
    sites = {name: planned_site(site) for name, site in outcome.sites.items() if "peers" in site}
    planned = Planned(sites=sites, revoked=record.revoked)
    if planned != load_planned(folder):  # the order of its keys is no change
        folder.write(PLANNED, planned.model_dump_json())
    new = _login(record.options)
    login = merged(_login(before), ours, new, []) if ours else new
    listed = [name for name in ours.get("sites", ()) if name not in record.revoked]
    write_toml(folder, OPERATOR, ours, login | {"sites": [*dict.fromkeys([*listed, *sites])]})
    outcome.operator_changed = bool(ours and (login != ours or folder.changes.keys() & _LOGIN))


def _login(options: Options) -> Document:
    return {"url": str(options.url), **login_keys(USERNAME, options)}
