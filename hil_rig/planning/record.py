"""What a plan's folder remembers, so that it can be planned again."""

from collections import Counter
from typing import Any, Literal

from pydantic import BaseModel, ValidationError

from edge_controller.base.address import BrokerUrl, parse_broker_url
from edge_controller.base.errors import InputError
from edge_controller.base.fields import Name
from edge_controller.fleet.planned import FILE_NAME, Planned
from hil_rig.planning.folder import Folder
from hil_rig.planning.site_files import Document

RECORD = "last-plan.json"
PLANNED = f"operator/{FILE_NAME}"
DEFAULT_BROKER = "mqtt://127.0.0.1:1883"


class Options(BaseModel):
    """Those of `hil-rig plan`. A file is relative to the folder."""

    law: str
    port: int = 5020
    broker: str | None = None
    login: Literal["password", "certificate"] = "password"
    remote: bool = False
    inventory: str | None = None

    @property
    def url(self) -> BrokerUrl:
        return parse_broker_url(self.broker or DEFAULT_BROKER)


class Record(BaseModel):
    version: Literal[1] = 1
    options: Options
    revoked: list[Name] = []
    inventory: dict[str, dict[str, Any]] = {}  # as it was last read
    serials: dict[str, list[int]] = {}  # of every certificate that each login can still use
    withdrawn: list[int] = []
    configuration: dict[str, str] = {}  # the broker's, before the user's changes
    sites: dict[Name, dict[str, Any]] = {}  # their files, likewise


def load_record(folder: Folder) -> Record | None:
    if (saved := folder.saved(RECORD)) is None:
        return None
    try:
        return Record.model_validate_json(saved.removeprefix(b"\xef\xbb\xbf"))
    except ValidationError:
        raise InputError(
            f"{folder.shown / RECORD} is damaged, or from a later release. Put it back from a "
            "backup. If you delete it, the options are worked out from the site files."
        ) from None


def worked_out(folder: Folder, sites: dict[str, Document], operator: Document) -> Record:
    """For a folder with no record, as the first release wrote them."""
    [(law, _)] = Counter(_law_of(site) for site in sites.values()).most_common(1)
    options = Options(
        law=law,
        broker=operator.get("url"),
        login="certificate" if "cert_file" in operator else "password",
        remote=any("remote" in site for site in sites.values()),
    )
    return Record(options=options, revoked=(load_planned(folder) or Planned()).revoked)


def load_planned(folder: Folder) -> Planned | None:
    try:
        return Planned.model_validate_json(folder.saved(PLANNED) or b"")
    except ValidationError:
        return None


def _law_of(site: Document) -> str:
    return str(site.get("control", {}).get("law", "local"))
