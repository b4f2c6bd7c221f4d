"""NEM12, in which Australian meters' data comes: a row for each day and channel."""

import logging
from collections.abc import Iterator

from edge_controller.base.tables.rows import Rows, is_remark, rows_of
from edge_controller.base.tables.scan import RowError

_FLOWS = {"E": "import", "B": "export"}  # by the first letter of the channel's suffix
_MARKET_ZONE_H = 10  # the whole market keeps Australian Eastern Standard Time
_NULL = "N"


def from_nem12(rows: Rows) -> Rows | None:
    kinds = [row[0] for row in rows.head if not is_remark(row)]
    if kinds[:2] not in (["100", "200"], ["200", "300"]) or "300" not in kinds:
        return None
    return rows_of(_table(rows), "NEM12")


def _table(rows: Rows) -> Iterator[tuple[int, list[str]]]:
    yield 1, ["Time Zone", str(_MARKET_ZONE_H)]
    yield 1, ["Channel", "Time", "Power", "Unit"]
    for number, channel, day in _days(rows):
        nmi, suffix, unit = channel[1], channel[4], channel[7]
        if suffix[:1] in _FLOWS:
            name = f"{nmi} {suffix} {_FLOWS[suffix[0]]}"
            for middle, power in _readings(number, channel, day):
                yield number, [name, middle, power, unit.upper().removesuffix("H")]


def _days(rows: Rows) -> Iterator[tuple[int, list[str], list[list[str]]]]:
    """Each 300 record with its 400s, after its row's number and its channel's 200 record."""
    channel: list[str] = []
    start, day = 0, []
    for number, written in rows.numbered:
        row = [cell.strip() for cell in written] or [""]
        if row[0] == "400":
            day.append(row)
            continue
        if day:
            yield start, channel, day
        start, day = number, [row] if row[0] == "300" else []
        if row[0] == "200":
            channel = [*row, *[""] * 9][:9]
    if day:
        yield start, channel, day


def _readings(number: int, channel: list[str], day: list[list[str]]) -> Iterator[tuple[str, str]]:
    from nemreader.nem_reader import parse_nem12_rows  # late, since it loads pandas

    logging.getLogger("nemreader").setLevel(logging.CRITICAL)
    count = 1440 // int(channel[8]) if channel[8].isdecimal() and int(channel[8]) else 0
    # A spreadsheet rounds the stamps that end a row to 2.02506E+13, and we have no use for them.
    values = [cell.replace(",", ".") for cell in day[0][: count + 3]]
    events = [[*row, "", ""][:6] for row in day[1:]]
    try:
        found = parse_nem12_rows([channel, [*values, "", "", "", ""], *events, ["900"]])
        readings = found.readings[channel[1]][channel[4]]
    except (ValueError, ZeroDivisionError):
        readings = []
    if not readings or not values[-1][:1].isalpha():
        raise RowError(number, "it is not a day of this channel's readings. Download it again")
    for reading in readings:
        length = reading.t_end - reading.t_start
        known = reading.read_value is not None and not reading.quality_method.startswith(_NULL)
        power = str(reading.read_value * 3600 / length.total_seconds()) if known else ""
        yield f"{reading.t_start + length / 2}", power
