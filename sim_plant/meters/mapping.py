"""A file that says which meter is on which load."""

import itertools
import re
from collections.abc import Callable
from pathlib import Path

from edge_controller.base.errors import InputError
from edge_controller.base.tables.rows import is_remark
from sim_plant.meters.columns import METER, words
from sim_plant.profiles.tables import open_table

LIMIT_MB = 200
_MOST_COLUMNS = 100
_HEADS = (r"(opendss |dss )?load( name| id)?", r"bus( name| id|1)?|node")

Knows = Callable[[str], object]


def read_mapping(
    path: Path, is_meter: Knows, is_place: Knows
) -> tuple[list[tuple[str, str]], bool]:
    """Each meter with its place, and whether those are buses.

    Where the header does not tell the columns, their cells do.
    """
    with open_table(path, LIMIT_MB) as table:
        rows = [[cell.strip() for cell in row] for _, row in table.numbered if not is_remark(row)]
    width = min(max(map(len, rows), default=0), _MOST_COLUMNS)
    rows = [(row + [""] * width)[:width] for row in rows]
    start = next((k for k, row in enumerate(rows) if _is_header(row)), None)
    names = [""] * width if start is None else [words(cell) for cell in rows[start]]
    body = rows if start is None else [row for row in rows[start + 1 :] if row != rows[start]]
    meters = [k for k in range(width) if METER.search(names[k])]
    headed = ([k for k in range(width) if re.fullmatch(head, names[k])] for head in _HEADS)
    places = next(filter(None, headed), [])
    meters = [k for k in meters or range(width) if any(is_meter(row[k]) for row in body)]
    places = [k for k in places or range(width) if any(is_place(row[k]) for row in body)]
    found = [
        [(row[meter], row[place]) for row in body if row[meter] and row[place]]
        for meter, place in itertools.product(meters, places)
        if meter != place
    ]
    if not found:
        raise InputError(
            f"{path}: it joins none of the meters to a load of the model. It needs the columns "
            "meter and load, with the names as the readings and the model have them."
        )
    if any(other != found[0] for other in found):
        raise InputError(
            f"{path}: several columns could be the meter's or the load's. Head one meter and one "
            "load, and give the others other names."
        )
    # Rows above the first that names either are titles, or a header in other words.
    pairs = itertools.dropwhile(lambda pair: not (is_meter(pair[0]) or is_place(pair[1])), found[0])
    return list(pairs), bool(re.fullmatch(_HEADS[1], names[places[0]]))


def _is_header(row: list[str]) -> bool:
    names = [words(cell) for cell in row]
    placed = any(re.fullmatch("|".join(_HEADS), name) for name in names)
    return placed and sum(map(bool, names)) > 1
