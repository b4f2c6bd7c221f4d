"""Where each login is kept, and the passwords among them."""

import base64
import hashlib
import secrets
from collections.abc import Collection

from edge_controller.fleet.operator_file import USERNAME
from hil_rig.planning.folder import Folder
from hil_rig.planning.outcome import Outcome
from hil_rig.planning.record import Options

SECRET = 0o600
_HASHES = "broker/passwords"
_HASH_ROUNDS = 101  # Mosquitto's own; the passwords are too long to guess


def stem_of(name: str) -> str:
    return "operator/operator" if name == USERNAME else f"logins/{name}"


def login_keys(name: str, options: Options) -> dict[str, str]:
    """For a site's [peers], or the operator's file."""
    stem = stem_of(name).removeprefix("operator/")
    keys = {"ca_file": "ca.crt"} if options.url.tls else {}
    if options.login == "certificate":
        return keys | {"cert_file": f"{stem}.crt", "key_file": f"{stem}.key"}
    return keys | {"password_file": f"{stem}.password"}


def with_a_login(folder: Folder, names: Collection[str]) -> list[str]:
    """Those that were given one before."""
    hashed = _lines(folder)
    return [
        name
        for name in names
        if name in hashed or any(folder.saved(stem_of(name) + end) for end in (".password", ".crt"))
    ]


def write_passwords(
    folder: Folder,
    names: Collection[str],
    rotate: Collection[str],
    revoked: Collection[str],
    outcome: Outcome,
) -> None:
    """A password that the broker knows stays, even if its file is gone. So do other users'."""
    lines = _lines(folder)
    for name in revoked:
        lines.pop(name, None)
        folder.remove(f"{stem_of(name)}.password")
    for name in names:
        file = f"{stem_of(name)}.password"
        password = folder.text(file).strip()
        if name in rotate or not (password or name in lines):
            lines.pop(name, None)
            folder.write(file, password := secrets.token_urlsafe(24), SECRET)
        if name not in lines:
            lines[name] = f"{name}:{_hashed(password, secrets.token_bytes(12))}"
        elif password and not _fits(password, lines[name].partition(":")[2].strip()):
            outcome.note(
                f"{_HASHES} has another password than the login's file. Use --rotate", name
            )
    folder.write(_HASHES, "".join(f"{line}\n" for line in lines.values()), SECRET)


def _lines(folder: Folder) -> dict[str, str]:
    return {line.partition(":")[0]: line for line in folder.text(_HASHES).splitlines()}


def _hashed(password: str, salt: bytes) -> str:
    """As mosquitto_passwd writes it."""
    secret = password.encode(errors="surrogateescape")
    digest = hashlib.pbkdf2_hmac("sha512", secret, salt, _HASH_ROUNDS)
    return (
        f"$7${_HASH_ROUNDS}${base64.b64encode(salt).decode()}${base64.b64encode(digest).decode()}"
    )


def _fits(password: str, hashed: str) -> bool:
    """A hash of another kind is taken on trust."""
    if not hashed.startswith(f"$7${_HASH_ROUNDS}$"):
        return True
    try:
        return hashed == _hashed(password, base64.b64decode(hashed.split("$")[3]))
    except ValueError:
        return False
