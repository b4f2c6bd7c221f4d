"""The inventory: a CSV file that says how to reach each real inverter."""

import difflib
import ipaddress
import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any
from unicodedata import normalize

from edge_controller.base import settings
from edge_controller.base.errors import InputError
from edge_controller.base.tables.numbers import Numbers
from edge_controller.base.tables.rows import is_remark, open_rows
from edge_controller.site.device_tables import InverterSettings
from sim_plant.grid.placement import Site, plain_name

Inventory = dict[str, dict[str, Any]]  # by the scenario's name: the keys of its [[inverter]] table

_LIMIT_MB = 20
_MOST_MISTAKES = 20
_NEEDED = {
    "name": "each inverter's name in the scenario",
    "nominal_v": "the nominal voltage in volts, such as 230 or 240",
}
_KEYS = {key.replace("_", ""): key for key in InverterSettings.model_fields}
_KEYS |= {"unitid": "unit", "nominalvoltage": "nominal_v", "nominalvv": "nominal_v"}
_WHOLE: tuple[str, ...] = (
    "unit",
    "base",
    "device",
    "write_function",
    "command_sign",
    "measured_sign",
)
_WHOLE += ("max_writes_per_day",)
_UNITS = {"_v": {"v": 1, "kv": 1000}, "_s": {"s": 1}}
_UNITS |= {"w_max": {"w": 1, "kw": 1000}, "va_max": {"va": 1, "kva": 1000}}
_FLAGS = ("displace_var_mode", "timer", "cap_discharge")
_TRUTH = dict.fromkeys(("true", "yes", "y", "1", "1.0", "x", "wahr", "ja", "vrai", "oui"), True)
_TRUTH |= dict.fromkeys(("false", "no", "n", "0", "0.0", "falsch", "nein", "faux", "non"), False)
_EMPTY = ("", "-", "n/a", "#n/a")
_SPACE = " \t\n\xa0\u200b\ufffd"  # the last is a legacy code page's no-break space


def read_inventory(
    path: Path, sites: Sequence[Site], revoked: Collection[str] = ()
) -> tuple[Inventory, list[str]]:
    """With the columns that it passed over, as it does a revoked site's row. Raises InputError."""
    with open_rows(path, _LIMIT_MB) as table:
        filled = [(number, row) for number, row in table.numbered if not is_remark(row)]
    start = next((k for k, (_, row) in enumerate(filled) if "url" in map(_key, row)), None)
    if start is None:
        raise InputError(f"{path}: it needs a header such as name,url,unit,nominal_v. Add it.")
    header = filled[start][1]
    keys = _keys(f"{path}, row {filled[start][0]}", header)
    rows = [(number, row) for number, row in filled[start + 1 :] if _is_a_device(keys, row)]
    reader = _Reader(keys, sites, _decimal_mark(keys, rows, table.delimiter))
    mistakes: list[str] = []
    for number, row in rows:
        if plain_name(dict(zip(keys, row, strict=False)).get("name", "").strip()) in revoked:
            continue
        try:
            reader.read(f"{path}, row {number}", number, row)
        except InputError as error:
            mistakes += str(error).splitlines()
        if len(mistakes) >= _MOST_MISTAKES:
            break
    if mistakes or not rows:
        raise InputError(
            "\n".join(mistakes) or f"{path}: it lists no inverter. Add a row for each."
        )
    unused = [cell.strip() for cell, key in zip(header, keys, strict=True) if not key]
    return reader.inventory, [cell for cell in unused if cell]


class _Reader:
    def __init__(self, keys: list[str], sites: Sequence[Site], mark: str | None) -> None:
        self._keys, self._mark = keys, mark
        self._sites = {site.name: site for site in sites}
        self._rows: dict[object, int] = {}  # where each name and public address was first seen
        self.inventory: Inventory = {}

    def read(self, where: str, number: int, row: list[str]) -> None:
        if "".join(row[len(self._keys) :]).strip(_SPACE):
            raise InputError(
                f"{where}: it has more cells than the header. Write decimals with a point, and "
                "put quotes round a cell that has a comma."
            )
        cells = dict(zip(self._keys, row, strict=False))
        table: dict[str, Any] = {}
        for key, cell in ({"name": ""} | cells).items():
            try:
                if key == "name":
                    table[key] = self._name(cell, number)
                elif key and (text := cell.strip(_SPACE)).lower() not in _EMPTY:
                    table[key] = _value(key, text, self._mark)
            except ValueError as error:
                raise InputError(f"{where}: {key} is {cell.strip()[:40]!r}, {error}.") from None
        device = settings.check(table, where, InverterSettings)
        if _is_public(device) and self._rows.setdefault(device.place, number) != number:
            raise InputError(
                f"{where}: url and unit are those of row {self._rows[device.place]}, and that "
                "address is public, so two gateways would steer one inverter. Correct one."
            )
        self.inventory[table.pop("name")] = table

    def _name(self, cell: str, number: int) -> str:
        if not cell.strip(_SPACE):
            raise ValueError("but each row needs one. Give the inverter's name in the scenario")
        forms = (normalize("NFC", cell), normalize("NFD", cell))  # a Mac may split an accent off
        spellings = [plain_name(form.strip(ends)) for form in forms for ends in (None, _SPACE)]
        name = next((name for name in spellings if name in self._sites), None)
        if name is None:
            near = difflib.get_close_matches(spellings[1][:64], self._sites) or [*self._sites][:3]
            raise ValueError(
                f"but the scenario has no such inverter. Give one of its names, such as "
                f"{', '.join(near)}, or add it to the scenario's [pv]"
            )
        if not self._sites[name].controlled:
            raise ValueError("but the scenario gives it no gateway. Add it to pv.controlled")
        if self._rows.setdefault(name, number) != number:
            raise ValueError(
                f"as in row {self._rows[name]}. Keep one row. A second inverter goes into the "
                "site's file, as another [[inverter]] table"
            )
        return name


def _key(cell: str) -> str:
    return _KEYS.get(_word(cell), "")


def _word(cell: str) -> str:
    return re.sub(r"[^a-z0-9]", "", cell.lower())


def _keys(where: str, header: list[str]) -> list[str]:
    """Other columns are passed over, but a misspelt one would leave a default in force unseen."""
    keys = [_key(cell) for cell in header]
    if "name" not in keys:
        keys = ["name" if _word(c) in ("site", "sitename") else _key(c) for c in header]
    absent = [word for word, key in _KEYS.items() if key not in keys]
    for cell, key in zip(header, keys, strict=True):
        if key and keys.count(key) > 1:
            raise InputError(f"{where}: two columns are {key}. Keep one.")
        if not key and (near := difflib.get_close_matches(_word(cell)[:64], absent, 1, 0.75)):
            raise InputError(
                f"{where}: is the column {cell.strip()[:40]!r} meant as {_KEYS[near[0]]}? "
                "Rename it, to that or to something less like it."
            )
    for key in _NEEDED:
        if key not in keys:
            raise InputError(f"{where}: there is no column {key}. Add it, with {_NEEDED[key]}.")
    return keys


def _is_a_device(keys: list[str], row: list[str]) -> bool:
    """Not a repeated header, a row of units or totals, or one with only a remark."""
    cells = {key: cell.strip(_SPACE).lower() for key, cell in zip(keys, row, strict=False) if key}
    if cells.get("url"):
        return cells["url"] != "url"
    units = _word(cells.get("nominal_v", "")) in ("v", "volts")
    return any(cells.values()) and not units and not re.match(r"totals?\b", cells.get("name", ""))


def _value(key: str, text: str, mark: str | None) -> object:
    if key in _FLAGS:
        if text.lower() not in _TRUTH:
            raise ValueError("but it must be yes or no. Correct it, or leave it empty")
        return _TRUTH[text.lower()]
    if key == "phases":
        return re.findall(r"[^\W_]", text.upper())
    if key == "map":
        return text.replace("\\", "/")
    if key not in _WHOLE and not _units(key):
        return text if key == "url" else text.lower()
    readings = _readings(key, text)
    if not readings:
        raise ValueError("which is not a number. Correct it")
    if len(set(readings.values())) > 1 and not mark:
        raise ValueError("which could be thousands or decimals. Write it with no separator")
    number = readings.get(mark or ".", next(iter(readings.values())))
    return int(number) if key in _WHOLE and number.is_integer() else number


def _units(key: str) -> Mapping[str, int]:
    return next((units for end, units in _UNITS.items() if key.endswith(end)), {})


def _readings(key: str, text: str) -> dict[str, float]:
    """What the cell says, by each decimal mark that it can have."""
    digits = text.lower().rstrip("kvaws")
    factor = {"": 1, **_units(key)}.get(text.lower()[len(digits) :])
    found: dict[str, float] = {}
    for mark in ".,":
        numbers = Numbers(mark)
        with suppress(ValueError):
            if factor and (number := numbers.read(digits.strip(_SPACE))) is not None:
                found |= {} if numbers.unit else {mark: round(number * factor, 9)}
    return found


def _decimal_mark(keys: list[str], rows: list[tuple[int, list[str]]], delimiter: str) -> str | None:
    """That of the cells which leave no doubt, for those such as 5,000 which do."""
    cells = {(k, cell) for _, row in rows for k, cell in zip(keys, row, strict=False) if _units(k)}
    readings = (_readings(key, cell.strip(_SPACE)) for key, cell in cells)
    marks = {mark for found in readings if len(found) == 1 for mark in found}
    if not marks and delimiter == "," and not any("," in cell for _, cell in cells):
        return "."
    return marks.pop() if len(marks) == 1 else None


def _is_public(device: InverterSettings) -> bool:
    """A private address, a host's name or a serial port is another device at each site."""
    try:
        return ipaddress.ip_address(getattr(device.url.place, "host", "")).is_global
    except ValueError:
        return False
