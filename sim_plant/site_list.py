"""A CSV file with a row for each inverter."""

import difflib
import re
from dataclasses import dataclass
from pathlib import Path

from edge_controller.base.errors import InputError
from edge_controller.base.tables.numbers import DecimalCommaError, Numbers, is_number
from edge_controller.base.tables.rows import is_remark
from sim_plant.profiles.tables import open_table

LIMIT_MB = 20
_LARGEST_KVA = 100_000
_NAMES = {"node": "bus", "bus1": "bus", "kw": "kva", "site": "name"}
# A spreadsheet writes its own language's true and false.
_YES = ("yes", "y", "true", "1", "1.0", "", "ja", "wahr", "oui", "vrai")
_NO = ("no", "n", "false", "0", "0.0", "nein", "falsch", "non", "faux")
_IN_KVA = {"": 1.0, "kva": 1.0, "kw": 1.0, "va": 0.001, "w": 0.001, "mva": 1000.0, "mw": 1000.0}


@dataclass(frozen=True, slots=True, kw_only=True)
class Listed:
    where: str  # for messages
    name: str
    place: str
    on_a_load: bool
    kva: float
    controlled: bool
    profile: Path | None


def read_site_list(path: Path) -> list[Listed]:
    with open_table(path, LIMIT_MB) as rows:
        filled = [(number, row) for number, row in rows.numbered if not is_remark(row)]
    headers = (k for k, (_, row) in enumerate(filled) if _is_header([*map(_column, row)]))
    if (start := next(headers, None)) is None:
        raise InputError(f"{path}: it needs a header with one column kva, and bus or load. Add it.")
    names, body = [_column(cell) for cell in filled[start][1]], filled[start + 1 :]
    _check_columns(path, filled[start][1])
    body = [(number, row) for number, row in body if not _is_no_inverter(names, row)]
    if not body:
        raise InputError(f"{path}: it lists no inverter. Add a row for each.")
    numbers = Numbers(None)
    try:
        listed = [_listed(path, number, names, row, numbers) for number, row in body]
    except DecimalCommaError:
        numbers = Numbers(",")
        listed = [_listed(path, number, names, row, numbers) for number, row in body]
    if cell := numbers.doubtful((row[names.index("kva")] for _, row in body), rows.delimiter):
        raise InputError(f"{path}: {cell} is ambiguous. Write it with fewer or no decimals.")
    return listed


def _check_columns(path: Path, header: list[str]) -> None:
    """Other columns are passed over, but a misspelt one would change the result unseen."""
    names = [_column(cell) for cell in header]
    absent = [known for known in ("controlled", "profile") if known not in names]
    for cell, name in zip(header, names, strict=True):
        if near := difflib.get_close_matches(name, absent, n=1, cutoff=0.75):
            raise InputError(f"{path}: is the column {cell[:30]!r} meant as {near[0]}? Rename it.")


def _is_no_inverter(names: list[str], row: list[str]) -> bool:
    """A row of units, of dashes, or of totals."""
    cells = dict(zip(names, (cell.strip().lower() for cell in row), strict=False))
    placed = cells.get("bus") or cells.get("load")
    total = not placed and any(re.match(r"total|sum", cell) for cell in cells.values())
    rule = not "".join(cells.values()).strip("-")
    return total or rule or cells.get("kva", "").strip("[()]") in ("kva", "kw")


def _column(cell: str) -> str:
    word = re.sub(r"[\W_]", "", cell.lower())
    return "kva" if word.endswith("kva") else _NAMES.get(word, word)


def _is_header(names: list[str]) -> bool:
    return names.count("kva") == 1 and 1 in (names.count("bus"), names.count("load"))


def _listed(path: Path, number: int, names: list[str], row: list[str], numbers: Numbers) -> Listed:
    where = f"{path}, row {number}"
    cells = {name: cell.strip() for name, cell in zip(names, row, strict=False)}
    controlled = cells.get("controlled", "").lower()
    profile = path.parent / cells["profile"].replace("\\", "/") if cells.get("profile") else None
    try:
        if "".join(row[len(names) :]).strip():
            raise ValueError("it has more cells than the header. Write decimals with a point")
        numbers.unit = ""
        size = numbers.read(cells["kva"]) if is_number(cells.get("kva", "")) else None
        kva = (size or 0) * _IN_KVA.get(numbers.unit, 0)
        if not 0 < kva <= _LARGEST_KVA:
            raise ValueError(
                f"kva must be a number above 0, and at most {_LARGEST_KVA}. Correct it"
            )
        if controlled not in _YES + _NO:
            raise ValueError(f"controlled is {controlled[:30]!r}. Write yes or no")
    except ValueError as error:
        raise InputError(f"{where}: {error}.") from None
    return Listed(
        where=where,
        name=cells.get("name", ""),
        place=cells.get("bus") or cells.get("load", ""),
        on_a_load=not cells.get("bus"),
        kva=kva,
        controlled=controlled in _YES,
        profile=profile,
    )
