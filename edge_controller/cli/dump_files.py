"""The files that a user may send us: a probe's trace, and a scan's dump that takes one in."""

import json
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from edge_controller.base.errors import InputError
from edge_controller.base.json_file import read_json
from edge_controller.base.text import printable
from edge_controller.cli.scan import Scanned
from sunspec_maps import dump, trace
from sunspec_maps.trace import Trace


def check_new(path: Path, flag: str) -> None:
    """Before the work whose result would be lost."""
    if os.path.lexists(path):
        raise InputError(f"{path} exists already. Give {flag} a new name, or delete it.")
    if not os.path.isdir(path.parent) or not os.access(path.parent, os.W_OK):  # noqa: PTH112
        raise InputError(f"{path}: its folder is missing or cannot be written to. Check the path.")


def trace_paths(path: Path, count: int) -> list[Path]:
    """One for each inverter, numbered if there are several."""
    paths = [path.parent / f"{path.stem}-{n}{path.suffix}" for n in range(1, count + 1)]
    for each in paths if count > 1 else [path]:
        check_new(each, "--trace")
    return paths if count > 1 else [path]


def save_trace(path: Path, saved: Trace | None) -> str:
    """Returns a sentence about it, as `save_dump` does."""
    if saved is None:
        return f"{path} was not saved, since the probe ended before its first reading."
    _save(path, saved.to_document())
    return f"Saved {path}. To send it to us, give it to scan --dump DUMP.json --trace {path}."


def load_trace(path: Path) -> Trace:
    document = read_json(path, dump.LIMIT_MB, "edge-controller probe --trace")
    if isinstance(document, dict) and "registers" in document:
        raise InputError(
            f"{path} is a dump. Give --trace a file from edge-controller probe --trace."
        )
    try:
        return trace.from_document(document)
    except ValueError as error:
        raise InputError(f"{path}: {error}.") from None


def save_dump(path: Path, scanned: Scanned, traced: Trace | None) -> str:
    found, titles = scanned.dump, [each.anonymous_title for each in scanned.devices]
    assert found  # the scan was asked for it
    if traced and (traced.device not in titles or traced.unit_id != found.unit):
        raise InputError(
            f"The trace is of {printable(traced.device)} on unit {traced.unit_id}, and this is "
            f"{printable(titles[0])} on unit {found.unit}. Scan the inverter that was probed."
        )
    _save(path, dump.to_document(replace(found, trace=traced), titles[0]))
    return f"Saved {path}."


def _save(path: Path, document: dict[str, Any]) -> None:
    """With a line for each request, so that a user can look through it before sending it."""
    text = json.dumps(document).replace(' {"at_s":', '\n{"at_s":')
    try:
        path.write_text(text + "\n")
    except OSError as error:
        raise InputError(f"{path}: cannot write it ({error.strerror}). Check the path.") from None
