"""A note on disk, for what a crash must not lose."""

from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ValidationError

from edge_controller.base import disk
from edge_controller.base.text import in_a_file_name
from edge_controller.site.device_tables import InverterSettings, SwitchSettings
from edge_controller.site.file import SiteFile


class StateFileError(Exception):
    """The note cannot be read or kept. The text says what to do."""


class _Note(BaseModel):
    version: Literal[1]
    entries: dict[str, int]


class StateFile:
    def __init__(self, path: Path) -> None:
        self.path = path

    def load(self) -> dict[str, int]:
        try:
            return _Note.model_validate_json(self.path.read_bytes()).entries
        except (FileNotFoundError, NotADirectoryError):
            return {}
        except (OSError, ValidationError):
            raise StateFileError(
                f"{self.path} cannot be read. Check the device's own settings, and delete it"
            ) from None

    def save(self, entries: dict[str, int]) -> None:
        """It is on the disk when this returns, or as it was."""
        try:
            if not entries:
                self.path.unlink(missing_ok=True)
                return
            disk.replace(self.path, _Note(version=1, entries=entries).model_dump_json())
        except OSError as error:
            raise StateFileError(
                f"{self.path} cannot be written ({error.strerror}). "
                "Set control.state_dir to a folder that the daemon can write to"
            ) from None


def load_held(file: StateFile) -> tuple[dict[str, int], Exception | None]:
    """What an earlier run left on an inverter, or else why that is not known."""
    try:
        return file.load(), None
    except StateFileError:
        return {}, StateFileError(
            f"{file.path} cannot be read, so our set-points cannot be told from "
            "others'. Run edge-controller release --all"
        )


def part_of(entries: dict[str, int], name: str) -> dict[str, int]:
    return {k.removeprefix(f"{name}."): v for k, v in entries.items() if k.startswith(f"{name}.")}


def device_state_file(
    site: SiteFile, subject: str, device: InverterSettings | SwitchSettings
) -> StateFile:
    """The note is found again if either the device's names or its address stay the same."""
    names = f"{subject}-{in_a_file_name(f'{site.path.stem}-{device.name}')}@"
    address = f"@{in_a_file_name(f'{device.url.place}-{device.unit}-{device.place[2]}')}.json"
    patterns = (f"{subject}-*{address}", f"{names}*.json")
    earlier = [path for pattern in patterns for path in sorted(site.state_dir.glob(pattern))]
    return StateFile(earlier[0] if earlier else site.state_dir / (names + address[1:]))


def site_state_file(site: SiteFile, subject: str) -> StateFile:
    return StateFile(site.state_dir / f"{subject}-{in_a_file_name(site.path.stem)}.json")
