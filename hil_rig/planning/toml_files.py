"""Read and rewrite the folder's TOML files, with the user's comments, layout and encoding."""

import tomllib
from typing import Any

import tomli_w
from tomlkit.exceptions import TOMLKitError

from edge_controller.base import settings
from edge_controller.base.errors import InputError
from edge_controller.base.settings import Table
from edge_controller.cli.site_edit import Draft, put
from hil_rig.planning.folder import Folder
from hil_rig.planning.merge import are_named_tables, by_name
from hil_rig.planning.site_files import Document


def read_toml(folder: Folder, name: str) -> Document:
    """A missing file is empty."""
    text = folder.text(name).encode(errors="surrogateescape").decode(errors="replace")
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError):
        settings.parse(text, folder.shown / name, Table)  # for its message
        raise


def write_toml(folder: Folder, name: str, old: Document, new: Document) -> None:
    """`old` is what the file on the disk holds."""
    saved = folder.saved(name)
    if saved is not None and old == new:
        return
    if saved is None or saved == tomli_w.dumps(old).encode():  # and this is ten times as quick
        folder.write(name, tomli_w.dumps(new))
        return
    draft = Draft(folder.path / name)
    try:
        _patch(draft.document, old, new)
        text = draft.document.as_string().encode(errors="surrogateescape").decode(errors="replace")
        sound = tomllib.loads(text) == new
    except (TOMLKitError, ValueError):
        sound = False
    if not sound:
        raise InputError(
            f"{folder.shown / name}: its layout cannot be kept. Write each table in one piece, "
            "under its own [heading]."
        )
    folder.write(name, draft.as_bytes())


def _patch(table: Any, old: Document, new: Document) -> None:
    for key in old | new:
        before: Any = old.get(key)
        after: Any = new.get(key)
        if after is None:
            del table[key]
        elif before == after:
            continue
        elif isinstance(before, dict) and isinstance(after, dict) and _keeps_order(before, after):
            _patch(table[key], before, after)
        elif are_named_tables(before) and are_named_tables(after):
            _patch_tables(table[key], before, after)
        elif _only_gains_and_loses(before, after):  # each item may have a comment
            for number in reversed([k for k, name in enumerate(before) if name not in after]):
                del table[key][number]
            table[key].extend(name for name in after if name not in before)
        else:
            put(table, key, after)


def _only_gains_and_loses(old: object, new: object) -> bool:
    if not isinstance(old, list) or not isinstance(new, list):
        return False
    if not all(isinstance(item, str) for item in (*old, *new)):
        return False
    return new == [item for item in old if item in new] + [item for item in new if item not in old]


def _keeps_order(old: Document, new: Document) -> bool:
    """A patch adds keys at the end, but the order of a plan's devices has a meaning."""
    patched = [key for key in old | new if key in new]
    return patched == [*new] or not all(isinstance(value, dict) for value in new.values())


def _patch_tables(tables: Any, old: list[Document], new: list[Document]) -> None:
    wanted = dict(by_name(new))
    for number, before in reversed(list(enumerate(old))):
        if after := wanted.pop(before["name"], None):
            _patch(tables[number], before, after)
        else:
            del tables[number]
    for table in wanted.values():
        tables.append(table)
