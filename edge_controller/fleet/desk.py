"""What the operator's commands keep between runs."""

from collections.abc import Collection
from pathlib import Path

from pydantic import ValidationError

from edge_controller.base.errors import InputError
from edge_controller.fleet.operator_file import OperatorFile, load_operator
from edge_controller.fleet.planned import FILE_NAME, Planned
from edge_controller.site.remote_table import Values


class Desk:
    def __init__(self, settings: OperatorFile, folder: Path | None) -> None:
        """With no folder, nothing is kept."""
        self.settings, self.folder = settings, folder

    def planned(self) -> Planned:
        if not self.folder or not (path := self.folder / FILE_NAME).exists():
            return Planned()
        try:
            return Planned.model_validate_json(path.read_bytes())
        except (OSError, ValidationError):
            raise InputError(f"{path} cannot be read. Run hil-rig plan --update.") from None

    def sites(self) -> list[str]:
        """Every site that is planned or was ever seen."""
        return sorted({*self.settings.sites, *self.planned().sites})

    def note_seen(self, names: Collection[str]) -> None:
        pass

    def intended(self) -> dict[str, Values]:
        """Each planned site's settings, with the changes that were made from here."""
        return {name: site.values for name, site in self.planned().sites.items()}


def open_desk(where: str) -> Desk:
    """From the operator's file, or the URL of a broker with no login."""
    return Desk(load_operator(where), None if "://" in where else Path(where).parent)
