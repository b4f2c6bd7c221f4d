"""The keys of profiles and of meters' files, as options of `hil-rig init`."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from datetime import date
from pathlib import Path
from typing import Any

import click

from edge_controller.base import settings
from edge_controller.base.errors import InputError
from edge_controller.base.tables.keys import Profile
from sim_plant.meters.keys import Meters

_TABLES: dict[str, type[Profile | Meters]] = {"pv": Profile, "load": Profile, "meters": Meters}
_FIELDS = {
    name: Profile.model_fields.get(name) or Meters.model_fields[name]
    for name in (*Profile.model_fields, *Meters.model_fields)
    if name not in ("file", "mapping")
}


def file_options(command: Callable[..., None]) -> Callable[..., None]:
    for name, field in reversed(_FIELDS.items()):
        text = f"{'' if name in Profile.model_fields else 'For --meters: '}{field.description}."
        option = click.option(
            _flag(name), multiple=True, metavar="VALUE", help=text[0].upper() + text[1:]
        )
        command = option(command)
    return command


def tables_from(
    files: Mapping[str, Path | None], options: Mapping[str, Sequence[str]]
) -> tuple[dict[str, Any], date | None]:
    """Each file's table, and the day for them all. A prefix, as `pv:`, keeps a value to one."""
    keys: dict[str, dict[str, object]] = {kind: {} for kind, file in files.items() if file}
    day = None
    for name, values in options.items():
        takers = [kind for kind, table in _TABLES.items() if name in table.model_fields]
        for written in sorted(values, key=lambda text: text.partition(":")[0] in takers):
            kind, colon, rest = written.partition(":")
            kinds, text = ([kind], rest) if colon and kind in takers else (takers, written)
            value = _typed(name, text)
            if name == "date" and kinds is takers:
                day = settings.check({"file": "-", name: value}, _flag(name), Profile).date
            elif not keys.keys() & kinds:
                needed = " or ".join(f"--{kind}" for kind in kinds)
                raise InputError(f"{_flag(name)} is about a file. Give {needed} too.")
            else:
                for kind in keys.keys() & kinds:
                    keys[kind][name] = value
    checked = {k: settings.check({"file": "-"} | keys[k], f"--{k}", _TABLES[k]) for k in keys}
    return {k: table.model_copy(update={"file": files[k]}) for k, table in checked.items()}, day


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _typed(name: str, text: str) -> object:
    """What cannot be converted stays text, for the key's own check to explain."""
    kind = _FIELDS[name].annotation
    if kind in (float, float | None):
        with suppress(ValueError):
            return float(text)
    return {"true": True, "false": False}.get(text.lower(), text) if kind == bool | None else text
