"""Mosquitto's configuration, and a script that starts it wherever its folder is."""

import getpass
from contextlib import suppress
from pathlib import Path

from hil_rig.planning.folder import Folder
from hil_rig.planning.merge import merged
from hil_rig.planning.outcome import Outcome
from hil_rig.planning.record import Options, Record

CONFIGURATION = "broker/mosquitto.conf"
_LARGEST_PACKET = 16384  # a change or a batch of minutes, with its topic
_HEADING = (
    "# Mosquitto needs whole paths. After a move, hil-rig plan --update mends them.\n"
    "# start.sh needs no mending, and serves on another machine too."
)
_REMARKS = {"persistence": "# So that a stop reaches a gateway that was off, even after a crash."}
_START = r"""#!/bin/sh
# Start Mosquitto on the files beside this one, wherever they were planned, as their owner.
set -e
cd "$(dirname "$0")"
owner=$(ls -lL acl | awk '{print $3}')
sed -E -e "s/^user .*/user $owner/" \
    -e 's#^([a-z_]*file) .*/(ca\.crt|broker\.(crt|key)|revoked\.crl|passwords|acl)$#\1 \2#' \
    -e 's#^(persistence_location) .*/broker/$#\1 ./#' mosquitto.conf >.here.conf
# Each site takes an open file, and the usual limit is 1024.
ulimit -Sn 65536 2>/dev/null || ulimit -Sn "$(ulimit -Hn)"
PATH=$PATH:/usr/sbin exec mosquitto -c .here.conf "$@"
"""


def write_configuration(folder: Folder, record: Record, before: Options, outcome: Outcome) -> None:
    """The user's own lines and values stay."""
    lines = folder.text(CONFIGURATION).splitlines()
    ours = {key: value for key, value in reversed([*map(_split, lines)]) if key}
    new = _settings(record.options, folder.path / "broker", _owner(folder.path))
    last = record.configuration
    if not ours:
        lines, last = _HEADING.splitlines(), {}
    elif not last:  # the first release kept no record, and had no revocation list
        last = _settings(before, Path(ours.get("acl_file", "")).parent, ours.get("user", ""))
        last.pop("crlfile", None)
    wanted = merged(last, ours, new, [])
    if wanted != ours:
        folder.write(
            CONFIGURATION, "".join(f"{line}\n" for line in _edited(lines, ours, wanted, new))
        )
    record.configuration = new
    folder.write("broker/start.sh", _START, 0o755)
    for key in ("acl_file", "password_file", "crlfile", "certfile"):
        if key in new and wanted.get(key) != new[key]:
            outcome.note(f"{CONFIGURATION} names a file of your own, which you must keep up", key)


def _settings(options: Options, at: Path, owner: str) -> dict[str, str]:
    host, port = options.url.at
    found = {"user": owner, "listener": f"{port} {host * options.url.at.is_loopback}".rstrip()}
    if options.url.tls:
        found |= {"cafile": f"{at}/ca.crt", "certfile": f"{at}/broker.crt"}
        found |= {"keyfile": f"{at}/broker.key", "tls_version": "tlsv1.2"}
    if options.login == "certificate":
        found |= {"require_certificate": "true", "use_identity_as_username": "true"}
        found |= {"crlfile": f"{at}/revoked.crl"}
    else:
        found |= {"password_file": f"{at}/passwords"}
    found |= {"allow_anonymous": "false", "acl_file": f"{at}/acl"}
    found |= {"max_packet_size": str(_LARGEST_PACKET), "set_tcp_nodelay": "true"}
    return found | {
        "persistence": "true",
        "persistence_location": f"{at}/",
        "autosave_interval": "5",
    }


def _edited(
    lines: list[str], ours: dict[str, str], wanted: dict[str, str], planned: dict[str, str]
) -> list[str]:
    """A new key goes after the one that it follows in the plan, and so under the same listener."""
    lines, after = list(lines), len(lines)
    for key in planned | ours:
        place = next((k for k, line in enumerate(lines) if _split(line)[0] == key), None)
        if place is None and key in wanted:
            added = [*([_REMARKS[key]] if key in _REMARKS else ()), f"{key} {wanted[key]}"]
            lines[after:after] = added
            after += len(added)
        elif place is not None and key not in wanted:
            del lines[place]
            after = place
        elif place is not None:
            if wanted[key] != ours[key]:
                lines[place] = f"{key} {wanted[key]}"
            after = place + 1
    return lines


def _split(line: str) -> tuple[str, str]:
    key, _, value = line.strip().partition(" ")
    return ("", "") if key.startswith("#") else (key, value.strip())


def _owner(folder: Path) -> str:
    """Whoever can read the secrets, since Mosquitto gives up root before it does."""
    for path in (folder / "broker/acl", folder):
        with suppress(OSError, KeyError):
            return path.owner()
    return getpass.getuser()
