"""A note on disk of the inverter's own modes that we switched off, so that a crash loses none."""

import os
import re
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ValidationError

from edge_controller.site import InverterSettings


class JournalError(Exception):
    """The note cannot be read or kept. The text says what to do."""


class _Note(BaseModel):
    version: Literal[1]
    switches: dict[str, int]  # each as it was, by model and point


class Journal:
    def __init__(self, folder: Path, inverter: InverterSettings) -> None:
        name = re.sub(r"[^\w.]+", "-", f"{inverter.url.place}-{inverter.unit}-{inverter.device}")
        self._path = folder / f"displaced-{name.strip('-')[-200:]}.json"

    def load(self) -> dict[str, int]:
        try:
            return _Note.model_validate_json(self._path.read_bytes()).switches
        except (FileNotFoundError, NotADirectoryError):
            return {}
        except (OSError, ValidationError):
            raise JournalError(
                f"{self._path} cannot be read. Check the inverter's own var modes, and delete it"
            ) from None

    def save(self, switches: dict[str, int]) -> None:
        """It is on the disk when this returns, or as it was."""
        try:
            if not switches:
                self._path.unlink(missing_ok=True)
                return
            self._path.parent.mkdir(parents=True, exist_ok=True)
            draft = self._path.with_suffix(".tmp")
            with draft.open("w") as file:
                file.write(_Note(version=1, switches=switches).model_dump_json())
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self._path)
            folder = os.open(self._path.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)
        except OSError as error:
            raise JournalError(
                f"{self._path} cannot be written ({error.strerror}). "
                "Set control.state_dir to a folder that the daemon can write to"
            ) from None
