"""A login for each site and the operator, and a Mosquitto that lets each speak only as itself."""

import base64
import getpass
import hashlib
import secrets
from collections.abc import Iterator
from pathlib import Path

import tomli_w

from edge_controller.base.address import BrokerUrl
from edge_controller.fleet.operator_file import USERNAME
from edge_controller.mqtt import topics
from hil_rig.planning.certificates import Authority
from hil_rig.planning.site_files import Document

_HASH_ROUNDS = 101  # Mosquitto's own; the passwords are too long to guess
_LARGEST_PACKET = 16384


def write_broker_files(
    documents: dict[str, Document], url: BrokerUrl, by_certificate: bool, out: Path
) -> None:
    """It adds each site's login to its document."""
    tables = {
        name: document["peers"] for name, document in documents.items() if "peers" in document
    }
    authority, hashes = Authority(), []

    def log_in(name: str, folder: Path, stem: str) -> dict[str, str]:
        keys = {}
        if url.tls:
            keys["ca_file"] = _write(folder, "ca.crt", authority.certificate)
        if by_certificate:
            certificate, key = authority.for_client(name)
            keys["cert_file"] = _write(folder, f"{stem}.crt", certificate)
            return keys | {"key_file": _write(folder, f"{stem}.key", key, secret=True)}
        password = secrets.token_urlsafe(24)
        hashes.append(f"{name}:{_hashed(password)}\n")
        return keys | {"password_file": _write(folder, f"{stem}.password", password, secret=True)}

    for name, table in tables.items():
        table |= log_in(name, out, f"logins/{name}")
    operator = {
        "url": str(url),
        **log_in(USERNAME, out / "operator", "operator"),
        "sites": [*tables],
    }
    _write(out / "operator", "operator.toml", tomli_w.dumps(operator))
    folder = (out / "broker").resolve()
    _write(folder, "acl", "\n".join(_rights(tables)), secret=True)
    if not by_certificate:
        _write(folder, "passwords", "".join(hashes), secret=True)
    if url.tls:
        certificate, key = authority.for_server(url.at.host)
        _write(folder, "ca.crt", authority.certificate)
        _write(folder, "broker.crt", certificate)
        _write(folder, "broker.key", key, secret=True)
        _write(out / "operator", "ca.key", authority.key, secret=True)
    _write(folder, "mosquitto.conf", "\n".join(_configuration(url, by_certificate, folder)))


def _configuration(url: BrokerUrl, by_certificate: bool, folder: Path) -> Iterator[str]:
    yield "# Mosquitto needs whole paths. If this folder moves, change them, and its owner below."
    yield f"user {getpass.getuser()}"
    yield f"listener {url.at.port} {url.at.host * url.at.is_loopback}".rstrip()
    if url.tls:
        yield from (f"cafile {folder}/ca.crt", f"certfile {folder}/broker.crt")
        yield from (f"keyfile {folder}/broker.key", "tls_version tlsv1.2")
    if by_certificate:
        yield from ("require_certificate true", "use_identity_as_username true")
    else:
        yield f"password_file {folder}/passwords"
    yield from ("allow_anonymous false", f"acl_file {folder}/acl")
    yield from (f"max_packet_size {_LARGEST_PACKET}", "set_tcp_nodelay true")
    yield "# So that a stop reaches a gateway that was off, even after the broker has crashed."
    yield from ("persistence true", f"persistence_location {folder}/", "autosave_interval 5", "")


def _rights(tables: dict[str, dict[str, str]]) -> Iterator[str]:
    yield from (f"user {USERNAME}", f"topic readwrite {topics.OPERATOR}/#")
    heard = topics.EVERY_SUMMARY, topics.EVERY_ANSWER, topics.EVERY_MINUTES
    yield from (*(f"topic read {topic}" for topic in heard), "")
    for name, table in tables.items():
        group, wider = table["group"], table.get("coordinator_group", table["group"])
        writes = [(group, f"{kind}/{name}") for kind in ("request", "status", "answer", "minutes")]
        writes.append((wider, f"to/+/{name}"))
        reads = [topics.in_group(group, "request/+"), topics.in_group(wider, f"to/{name}/+")]
        reads += [topics.STOP_ALL, topics.stop_of(name), topics.ROLL_CALL]
        reads += [topics.change_of(name), topics.ask_minutes_of(name)]
        yield f"user {name}"
        yield from (f"topic write {topics.in_group(*topic)}" for topic in writes)
        yield from (*(f"topic read {topic}" for topic in reads), "")


def _hashed(password: str) -> str:
    """As mosquitto_passwd writes it."""
    salt = secrets.token_bytes(12)
    digest = hashlib.pbkdf2_hmac("sha512", password.encode(), salt, _HASH_ROUNDS)
    return (
        f"$7${_HASH_ROUNDS}${base64.b64encode(salt).decode()}${base64.b64encode(digest).decode()}"
    )


def _write(folder: Path, name: str, text: str, secret: bool = False) -> str:
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.touch(0o600 if secret else 0o644)
    path.write_text(text, encoding="utf-8")
    return name
