"""One archive for each gateway, which `edge-controller install` takes."""

import gzip
import io
import tarfile
import tomllib
from collections.abc import Mapping
from pathlib import Path, PurePosixPath

from edge_controller.base.errors import InputError
from edge_controller.base.textfile import decoded
from edge_controller.cli.bundle import SITE_FILE, read_bundle
from edge_controller.site.law_loader import file_of
from hil_rig.planning.folder import Folder
from hil_rig.planning.logins import SECRET
from hil_rig.planning.outcome import Outcome
from hil_rig.planning.site_files import Document

_LOGIN_KEYS = ("ca_file", "cert_file", "key_file", "password_file")


def bundle_of(name: str) -> str:
    return f"bundles/{name}.tar.gz"


def write_bundles(folder: Folder, saved: Mapping[str, Document], outcome: Outcome) -> None:
    """And find out what each gateway needs. `saved` has the site files as they were."""
    for name, site in outcome.sites.items():
        files = {
            file: folder.read(file) for file in named_files(site) if ".." not in file.split("/")
        }
        found = {file: content for file, content in files.items() if content is not None}
        if missing := [file for file in named_files(site) if file not in found]:
            folder.remove(bundle_of(name))
            outcome.note(
                "No bundle, since the folder lacks a file. Put it there, or --rotate a login",
                *(f"{name} ({file})" for file in missing),
            )
            continue
        whole = found | {SITE_FILE: folder.read(f"{name}.toml") or b""}
        had = _unpacked(folder, name)
        if had != whole:
            folder.write(bundle_of(name), packed(whole), SECRET)
        if had == whole or name in outcome.new:
            continue
        # With no bundle, as from the first release, the gateway has what the folder had.
        had = had or {file: folder.saved(file) or b"" for file in found}
        old = _parsed(had[SITE_FILE]) if SITE_FILE in had else saved.get(name, {})
        if any(had.get(file) != content for file, content in found.items()):
            outcome.need_a_bundle.append(name)
        elif old != site:
            only_the_plan = old | {"plan": None} == site | {"plan": None}
            sendable = only_the_plan and "plan" in site and site.get("remote", {}).get("plan")
            (outcome.need_the_plan if sendable else outcome.need_a_bundle).append(name)


def _unpacked(folder: Folder, name: str) -> dict[str, bytes]:
    try:
        return read_bundle(folder.path / bundle_of(name))
    except InputError:
        return {}


def _parsed(content: bytes) -> Document:
    try:
        return tomllib.loads(decoded(content))
    except ValueError:
        return {}


def named_files(document: Document) -> list[str]:
    """Those that go with the site file. One with a whole path is the gateway's own."""
    law = file_of(document.get("control", {}).get("law", ""), Path())
    paths = [document.get("peers", {}).get(key) for key in _LOGIN_KEYS]
    paths += [document.get("forecast", {}).get("path"), law and str(law)]
    paths += [table.get("map") for table in document.get("inverter", ())]
    named = [PurePosixPath(path.replace("\\", "/")) for path in paths if path]
    return sorted({str(path) for path in named if not path.is_absolute()})


def packed(files: Mapping[str, bytes]) -> bytes:
    """The same files give the same bytes."""
    archive = io.BytesIO()
    with tarfile.open(fileobj=archive, mode="w") as tar:
        for name, content in sorted(files.items()):
            member = tarfile.TarInfo(name)
            member.size = len(content)
            member.mode = 0o600 if name.endswith((".key", ".password")) else 0o644
            tar.addfile(member, io.BytesIO(content))
    with io.BytesIO() as out:
        with gzip.GzipFile(fileobj=out, mode="wb", mtime=0) as zipped:
            zipped.write(archive.getvalue())
        return out.getvalue()
