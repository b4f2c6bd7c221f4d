"""The broker's files and the logins for a load test: those of `hil-rig plan`, with some changes."""

import base64
import hashlib
import re
import secrets
import ssl
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from hil_rig.planning.broker_files import write_broker_files
from hil_rig.planning.desk_files import write_desk_files
from hil_rig.planning.folder import Folder
from hil_rig.planning.logins import login_keys
from hil_rig.planning.outcome import Outcome
from hil_rig.planning.record import Options as PlanOptions
from hil_rig.planning.record import Record
from tests.support.processes import free_port

STEPS = ("traffic", "desk", "restart", "reload")
Login = tuple[ssl.SSLContext, str | None]  # and a password


@dataclass(frozen=True, kw_only=True)
class Options:
    sites: int = 10_000
    group: int = 40
    steps: Sequence[str] = STEPS
    seconds: float = 15.0
    patience_s: float = 120.0
    saved_in_s: float = 6.0
    certificates: bool = False
    curve: str = "X25519"  # OpenSSL's first choice, unless a machine is set up otherwise
    patterns: bool = False
    rounds: int | None = None
    # These three are the daemon's.
    keepalive_s: int = 15
    timeout_s: float = 5.0
    backoff_s: float = 8.0
    open_files: int | None = None
    settings: Sequence[str] = ()


def plan(folder: Path, options: Options) -> tuple[int, list[tuple[str, str, Login]]]:
    """The port, and each site's name, group and login. No feeder is needed for these."""
    kind = "certificate" if options.certificates else "password"
    planned = PlanOptions(law="neighbour", broker=f"mqtts://127.0.0.1:{free_port()}", login=kind)
    peers = {
        name: {"group": f"feeder-{k // options.group}"} | login_keys(name, planned)
        for k in range(options.sites)
        for name in [f"site-{k:05}"]
    }
    _write(Folder(folder), planned, peers)
    shared = _trusting(options.curve)

    def login(table: dict[str, str]) -> Login:
        if not options.certificates:
            return shared, (folder / table["password_file"]).read_text().strip()
        context = _trusting(options.curve)
        context.load_cert_chain(folder / table["cert_file"], folder / table["key_file"])
        return context, None

    sites = [(name, table["group"], login(table)) for name, table in peers.items()]
    _configure(folder / "broker" / "mosquitto.conf", options.settings)
    if options.patterns:
        _share_one_acl(folder / "broker" / "acl", *sites[0][:2])
    if options.rounds and not options.certificates:
        passwords = {name: password for name, _, (_, password) in sites}
        _hash_anew(folder / "broker" / "passwords", passwords, options.rounds)
    return planned.url.at.port, sites


def _write(folder: Folder, planned: PlanOptions, peers: dict[str, dict[str, str]]) -> None:
    control = {"law": planned.law, "mode": "control"}
    record = Record(options=planned)
    outcome = Outcome(sites={name: {"control": control, "peers": peers[name]} for name in peers})
    write_broker_files(folder, record, planned, (), False, outcome)
    write_desk_files(folder, record, planned, {}, outcome)
    for name, content in folder.changes.items():  # its own commit would sync each to the disk
        (path := folder.path / name).parent.mkdir(exist_ok=True)
        path.touch(0o600)
        path.write_bytes(content)


def _trusting(curve: str) -> ssl.SSLContext:
    """To check the broker's certificate would cost only us, and hold back the load."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    context.set_ecdh_curve(curve)
    return context


def _configure(path: Path, settings: Sequence[str]) -> None:
    keys = {line.split()[0] for line in settings}
    kept = [line for line in path.read_text().splitlines() if line.partition(" ")[0] not in keys]
    path.write_text("\n".join([*kept, *settings, ""]))


def _share_one_acl(path: Path, name: str, group: str) -> None:
    """The operator's rules, and one site's as a pattern for all."""
    blocks = re.split(r"^(?=user )", path.read_text(), flags=re.M)
    operator = next(block for block in blocks if block.startswith("user "))
    rules = next(block for block in blocks if block.startswith(f"user {name}\n"))
    rules = rules.partition("\n")[2].replace(name, "%u").replace(group, "+")
    path.write_text(re.sub("^topic", "pattern", rules, flags=re.M) + operator)


def _hash_anew(path: Path, passwords: dict[str, str], rounds: int) -> None:
    lines = [line for line in path.read_text().splitlines() if line.split(":")[0] not in passwords]
    for name, password in passwords.items():
        salt = secrets.token_bytes(12)
        digest = hashlib.pbkdf2_hmac("sha512", password.encode(), salt, rounds)
        words = (base64.b64encode(part).decode() for part in (salt, digest))
        lines.append(f"{name}:$7${rounds}${'$'.join(words)}")
    path.write_text("\n".join([*lines, ""]))
