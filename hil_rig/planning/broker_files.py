"""A login for each site and the operator, and a Mosquitto that lets each speak only as itself."""

from collections.abc import Collection

from edge_controller.fleet.operator_file import USERNAME
from hil_rig.planning import acl
from hil_rig.planning.folder import Folder
from hil_rig.planning.logins import SECRET, with_a_login, write_passwords
from hil_rig.planning.mosquitto import CONFIGURATION, write_configuration
from hil_rig.planning.outcome import Outcome
from hil_rig.planning.record import Options, Record
from hil_rig.planning.tls_files import REVOCATIONS, TlsFiles

_ACL = "broker/acl"


def write_broker_files(
    folder: Folder,
    record: Record,
    before: Options,
    listed: Collection[str],
    renew: bool,
    outcome: Outcome,
) -> None:
    """`before` and `listed` are the last plan's options, and the operator's sites."""
    options, rotate, old = record.options, outcome.rotated, folder.text(_ACL)
    peers = {name: site["peers"] for name, site in outcome.sites.items() if "peers" in site}
    known = acl.users_in(old)
    # The first release's way to revoke was to delete a site's block, and leave its login.
    barred = {*listed, *with_a_login(folder, peers)} - {*known, *rotate} if old else set()
    for name in [name for name in peers if name in barred]:
        del peers[name]
        outcome.note(
            f"Taken out of {_ACL} by hand, and left out. Use --revoke, or --rotate to let it in",
            name,
        )
    names = [USERNAME, *peers]
    if options.url.tls:
        tls = TlsFiles(folder, record, rotate, renew, outcome)
        tls.write_authority()
        tls.write_broker(options.url.at.host, moved=options.url.at.host != before.url.at.host)
        if options.login == "certificate":
            tls.write_clients(names, known, record.revoked)
    if options.login == "password":
        write_passwords(folder, names, rotate, record.revoked, outcome)
    folder.write(_ACL, acl.rules(old, peers, record.revoked), SECRET)
    write_configuration(folder, record, before, outcome)

    changed = folder.changes.keys()
    # On SIGHUP, Mosquitto checks each connection's password and rights anew, but no certificate.
    withdrawn = REVOCATIONS in changed and rotate
    if folder.saved(CONFIGURATION) is None:
        outcome.broker_needs = "start"
    elif withdrawn or changed & {CONFIGURATION, "broker/broker.crt", "broker/ca.crt"}:
        outcome.broker_needs = "restart"
    elif changed & {_ACL, "broker/passwords", REVOCATIONS}:
        outcome.broker_needs = "reload"
