"""Change values in a site file, and keep the rest as it was saved: comments, encoding, owner."""

import codecs
import os
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError
from tomlkit.items import Table

from edge_controller.base import settings
from edge_controller.base.errors import InputError, RunError
from edge_controller.base.textfile import open_text
from edge_controller.cli.probe_report import Findings, site_values
from edge_controller.site.file import SiteFile

_ORDERS = {  # the codecs that read a mark would write this machine's
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}


class Draft:
    """A site file that is being changed."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with open_text(path, settings.LIMIT_MB, "surrogateescape") as file:
            text = file.read().lstrip("\ufeff")
            self._newline = "\r\n" if file.newlines == "\r\n" else "\n"
            self._encoding, self._mark = file.encoding.removesuffix("-sig"), b""
        saved = path.read_bytes()
        if mark := next(filter(saved.startswith, _ORDERS), None):
            self._encoding, self._mark = _ORDERS[mark], mark
        try:
            self.document: Any = tomlkit.parse(text if text.endswith("\n") else f"{text}\n")
        except (TOMLKitError, RecursionError):
            self._check(text)  # for the better message
            raise InputError(f"{path}: its layout cannot be kept. Edit it by hand.") from None

    def checked(self) -> SiteFile:
        return self._check(self.document.as_string())

    def as_bytes(self) -> bytes:
        text: str = self.document.as_string().replace("\n", self._newline)
        return self._mark + text.encode(self._encoding, "surrogateescape")

    def save(self) -> None:
        self.checked()
        path = self.path.resolve()
        found = path.stat()
        write_file(path, self.as_bytes(), found.st_mode & 0o777, found.st_uid, found.st_gid)

    def _check(self, text: str) -> SiteFile:
        text = text.encode(errors="surrogateescape").decode(errors="replace")
        return settings.parse(text, self.path, SiteFile, skip_own_law=True)


def put(table: Any, key: str, value: object) -> None:
    """A new key goes above the comments that end a table, since they are about the next one."""
    body = table.value.body if isinstance(table, Table) and key not in table else []
    ending = []
    while body and body[-1][0] is None and not isinstance(value, dict):
        if not body[-1][1].as_string():  # it stands for a deleted key, and keeps its place
            break
        ending.append(body.pop())
    table[key] = value
    body.extend(reversed(ending))


def write_file(path: Path, content: bytes, mode: int, uid: int = -1, gid: int = -1) -> None:
    """It is on the disk, with its owner and mode, when this returns, or as it was."""
    draft = None
    try:
        handle, draft = tempfile.mkstemp(dir=path.parent, prefix=".draft-")
        with os.fdopen(handle, "wb") as file:
            file.write(content)
            file.flush()
            with suppress(PermissionError):  # only root can give a file away
                os.fchown(handle, -1, gid)
                os.fchown(handle, uid, -1)
            os.fchmod(handle, mode)
            os.fsync(handle)
        Path(draft).replace(path)
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
    except OSError as error:
        if draft:
            Path(draft).unlink(missing_ok=True)
        raise RunError(f"{path}: cannot write it ({error.strerror}), so it is as it was.") from None


def check_writable(path: Path) -> None:
    """Before the work whose result would be lost."""
    path = path.resolve()
    if not path.is_file() or not all(os.access(place, os.W_OK) for place in (path, path.parent)):
        raise InputError(f"{path}: this user cannot write to it and its folder. Use sudo.")
    Draft(path)


def write_findings(path: Path, results: Sequence[Findings]) -> str:
    """Those of each probe that did not fail. Returns a sentence about it."""
    draft, names = Draft(path), []
    passed = {found.name: site_values(found) for found in results if not found.failure}
    for table in draft.document.get("inverter", ()):
        if values := passed.get(table.get("name")):
            names.append(f'"{table["name"]}"')
            for key, value in values.items():
                put(table, key, value)
    if not names:
        return f"{path} is unchanged."
    draft.save()
    return f"Wrote the values for {', '.join(names)} into {path}."
