"""AEMO's NEM12: a 200 record for each NMI and channel, and a 300 record for each of its days.

nemreader makes an object of every reading in the file, and only three days of it are needed here.
"""

import math
from array import array
from itertools import pairwise

from edge_controller.base.tables.numbers import Numbers
from edge_controller.base.tables.rows import Rows
from edge_controller.base.tables.stamps import DAY_S
from sim_plant.meters.store import MOST_READINGS, Store, Stream

_MARKET_OFFSET_S = 10 * 3600  # Australian Eastern Standard Time, all year


def is_nem12(head: list[list[str]]) -> bool:
    """Portals often leave out the 100 record."""
    kinds = [row[0] for row in head if len(row) > 8]
    return ("200", "300") in pairwise(kinds) and any(
        row[0] == "300" and len(row) > 24 for row in head if row
    )


def read_nem12(rows: Rows, store: Store, numbers: Numbers) -> None:
    store.source, store.cumulative = "NEM12", False
    reader = _Reader(store, numbers)
    records = {"200": reader.channel, "300": reader.day, "400": reader.quality}
    for number, row in rows.numbered:
        if row and (read := records.get(row[0].strip())):
            try:
                read(row)
            except IndexError:
                raise ValueError(f"row {number}: it is cut short. Export the file anew") from None
            except ValueError as error:
                raise ValueError(f"row {number}: {error}") from None


class _Reader:
    def __init__(self, store: Store, numbers: Numbers) -> None:
        self._store, self._numbers = store, numbers
        self._stream, self._factor, self._count = Stream(), 0.0, 0
        self._days: dict[tuple[int, float], slice] = {}  # where each stream has each day
        self._day = slice(0, 0)
        self._total, self._moved_s = 0, store.to_utc_s(_MARKET_OFFSET_S)

    def channel(self, row: list[str]) -> None:
        nmi, suffix, unit, minutes = row[1], row[4], row[7], row[8].strip()
        if not minutes.isdecimal() or not int(minutes) or 1440 % int(minutes):
            raise ValueError(f"{minutes[:20]!r} is no interval in minutes. Export the file anew")
        self._factor, self._count = self._store.factor(unit), 1440 // int(minutes)
        if self._factor:
            self._stream = self._store.stream(nmi, suffix)

    def day(self, row: list[str]) -> None:
        self._day, day, count = slice(0, 0), row[1].strip(), self._count
        if not self._factor:
            return
        if (midnight := self._store.midnight(f"{day[:4]}-{day[4:6]}-{day[6:]}")) is None:
            return
        quality = row[2 + count].strip()
        if not quality[:1].isalpha():
            raise ValueError(f"it does not have {count} values and a quality. Export the file anew")
        read = (None if quality == "N" else self._numbers.read(cell) for cell in row[2 : 2 + count])
        values = array("d", (math.nan if each is None else each * self._factor for each in read))
        stream = self._stream
        if earlier := self._days.get((id(stream), midnight)):  # a revision replaces it
            self._blank(earlier.start, earlier.stop)
        self._day = slice(len(stream.values), len(stream.values) + count)
        self._days[id(stream), midnight] = self._day
        stream.values.extend(values)
        start = midnight + self._moved_s
        stream.stamps.extend(start + (k + 0.5) * DAY_S / count for k in range(count))
        self._total += count
        if self._total > MOST_READINGS:
            raise ValueError(f"that makes over {MOST_READINGS:,} readings. Give time.date")

    def quality(self, row: list[str]) -> None:
        """Null data is written as zeros."""
        if row[3].strip() == "N" and row[1].isdecimal() and row[2].isdecimal():
            start, stop = self._day.start, self._day.stop
            self._blank(start + max(int(row[1]) - 1, 0), min(start + int(row[2]), stop))

    def _blank(self, start: int, stop: int) -> None:
        for k in range(start, stop):
            self._stream.values[k] = math.nan
