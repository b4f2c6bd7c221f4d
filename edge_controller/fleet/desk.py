"""What the operator's commands keep between runs. `docs/pilot/changing.md` has the files."""

import getpass
import os
from collections.abc import Collection, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal
from urllib.parse import quote

from pydantic import BaseModel, Field, ValidationError

from edge_controller.base import disk
from edge_controller.base.errors import InputError
from edge_controller.base.fields import Name
from edge_controller.fleet.operator_file import OperatorFile, load_operator
from edge_controller.fleet.planned import FILE_NAME, Planned
from edge_controller.site.remote_table import Values


def _user() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):
        return str(os.getuid())


class _Entry(BaseModel):
    version: Literal[1] = 1
    time: datetime = Field(default_factory=lambda: datetime.now(UTC).replace(microsecond=0))
    site: Name


class _Sighting(_Entry):
    forgotten: bool = False


class Event(_Entry):
    """One step of a change, at one site."""

    by: str = Field(default_factory=_user)
    group: str | None = None
    change: str
    undoes: str | None = None
    command: str = ""  # a digest of what was asked, and of whom
    result: Literal["sent", "changed", "unchanged", "refused"]
    asked: Values = {}
    overrides: Values | None = None  # of its file, as the site then reported them
    detail: str = ""


class Desk:
    """Its methods raise OSError if its folder cannot be read or written."""

    def __init__(self, settings: OperatorFile, folder: Path) -> None:
        self.settings, self.folder = settings, folder
        self._seen, self._changes = folder / "seen.jsonl", folder / "changes.jsonl"

    def planned(self) -> Planned:
        if not (path := self.folder / FILE_NAME).exists():
            return Planned()
        try:
            return Planned.model_validate_json(path.read_bytes())
        except (OSError, ValidationError):
            raise InputError(f"{path} cannot be read. Run hil-rig plan --update.") from None

    def listed(self) -> set[str]:
        return {*self.settings.sites, *self.planned().sites}

    def sites(self) -> list[str]:
        """Every site that is planned or was ever seen, unless the operator has forgotten it."""
        known = dict.fromkeys(self.planned().revoked, False) | self._sightings()
        return sorted({*self.listed(), *(name for name in known if not known[name])})

    def forgotten(self) -> set[str]:
        """The broker may still keep a summary of these."""
        return {name for name, forgotten in self._sightings().items() if forgotten} - self.listed()

    def note_seen(self, names: Collection[str]) -> None:
        """It brings a forgotten site back, so leave out one that was not heard live."""
        known = self._sightings()
        disk.append(self._seen, [_Sighting(site=n) for n in sorted(names) if known.get(n, True)])

    def forget(self, names: Collection[str]) -> None:
        disk.append(self._seen, [_Sighting(site=name, forgotten=True) for name in names])

    def record(self, events: Sequence[Event]) -> None:
        disk.append(self._changes, events)

    def events(self) -> list[Event]:
        return list(disk.entries(self._changes, Event))

    def intended(self) -> dict[str, Values]:
        """Each planned site's settings, with the changes that were made from here.

        A plan that was sent is not among those, since a later one supersedes it.
        """
        overrides = {e.site: e.overrides for e in self.events() if e.overrides is not None}
        return {
            name: site.values | overrides.get(name, {}) | {"plan": site.values.get("plan")}
            for name, site in self.planned().sites.items()
        }

    def _sightings(self) -> dict[str, bool]:
        return {entry.site: entry.forgotten for entry in disk.entries(self._seen, _Sighting)}


def open_desk(where: str) -> Desk:
    """From the operator's file, or the URL of a broker with no login."""
    settings = load_operator(where)
    if "://" not in where:
        return Desk(settings, Path(where).parent)
    home = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state")
    return Desk(settings, home / "voltwarden" / quote(str(settings.url.at), safe=":"))
