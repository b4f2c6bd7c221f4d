"""EnergyPlus and TMY3 weather files: typical years, whose hour 1 ends at 01:00."""

from collections.abc import Iterator

from edge_controller.base.tables.rows import Rows, is_remark, rows_of
from edge_controller.base.tables.stamps import split_stamp

Numbered = Iterator[tuple[int, list[str]]]

_EPW_LIGHT = {13: "GHI (W/m2)", 14: "DNI (W/m2)", 15: "DHI (W/m2)"}
_EPW_MISSING = "9999"
_WHEN = ["Month", "Day", "Hour", "Minute"]


def from_epw(rows: Rows) -> Rows | None:
    first = next((row for row in rows.head if any(row)), [""])
    if first[0] != "LOCATION" or len(first) < 9:
        return None
    periods = next((row for row in rows.head if row[:1] == ["DATA PERIODS"]), [])
    an_hour = int(periods[2]) if periods[2:] and periods[2].isdecimal() else 1
    step_min = 60 / max(an_hour, 1)

    def table() -> Numbered:
        yield 1, ["Time Zone", first[8]]
        yield 1, ["Longitude", first[7]]
        yield 1, [*_WHEN, *_EPW_LIGHT.values()]
        for number, row in rows.numbered:
            if len(row) > max(_EPW_LIGHT) and all(cell.strip().isdecimal() for cell in row[:5]):
                end_min = int(row[4]) or 60 if an_hour > 1 else 60
                when = [row[1], row[2], str(int(row[3]) - 1), f"{end_min - step_min / 2:.0f}"]
                light = ["" if row[k].startswith(_EPW_MISSING) else row[k] for k in _EPW_LIGHT]
                yield number, [*when, *light]

    return rows_of(table(), "EPW")


def from_tmy3(rows: Rows) -> Rows | None:
    starts = [k for k, row in enumerate(rows.head[:5]) if row[:1] == ["Date (MM/DD/YYYY)"]]
    if not starts or not any(name.startswith("ETR") for name in rows.head[starts[0]]):
        return None
    station = rows.head[0] if starts[0] else []

    def table() -> Numbered:
        yield 1, ["Time Zone", *station[3:4]]
        yield 1, [*_WHEN, *rows.head[starts[0]][2:]]
        for number, row in rows.numbered:
            if number > starts[0] + 1 and not is_remark(row):
                month, day, *_ = *row[0].split("/"), ""
                clock = split_stamp("".join(row[1:2]))
                hour = str(round(clock[1] / 3600 - 1) % 24) if clock else ""
                yield number, [month, day, hour, "30", *row[2:]]

    return rows_of(table(), "TMY3")
