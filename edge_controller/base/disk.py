"""Writes that a power cut cannot tear."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TypeVar

from pydantic import BaseModel, ValidationError

Entry = TypeVar("Entry", bound=BaseModel)


def replace(path: Path, text: str) -> None:
    """It is on the disk when this returns, or as it was."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(".tmp")
    with draft.open("w", encoding="utf-8") as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)


def append(path: Path, new: Sequence[BaseModel]) -> None:
    """A line of JSON for each. It is one write, so that several processes can share the file."""
    if not new:
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    lines = "".join(f"{entry.model_dump_json()}\n" for entry in new).encode()
    with path.open("ab+") as file:
        if file.tell() and os.pread(file.fileno(), 1, file.tell() - 1) != b"\n":
            lines = b"\n" + lines  # a torn line must not take the next one with it
        file.write(lines)
        file.flush()
        os.fsync(file.fileno())


def entries(path: Path, kind: type[Entry]) -> Iterator[Entry]:
    """What was appended, less any torn line."""
    try:
        lines = path.read_bytes().removeprefix(b"\xef\xbb\xbf").splitlines()
    except (FileNotFoundError, NotADirectoryError):
        return
    for line in lines:
        try:
            yield kind.model_validate_json(line)
        except ValidationError:
            continue
