"""The readings as a file gives them, at 16 bytes each, and only near the day that is wanted."""

import re
from array import array
from dataclasses import dataclass, field
from datetime import date, datetime, time, timedelta
from unicodedata import normalize
from zoneinfo import ZoneInfo

import numpy as np

from edge_controller.base.tables.scan import day_number
from edge_controller.base.tables.stamps import DAY_S, Readings, read_date
from sim_plant.ieee1547 import Array
from sim_plant.meters.keys import Meters

MOST_READINGS = 50_000_000
_MOST_DAYS = 40_000
_CALENDAR_FROM = date(1900, 1, 1).toordinal()  # a smaller day number counts from the file's start
# Each date has a slot of stamps. A clock may read up to 99:59, and an offset be as large.
_SLOT_S, _BEFORE_S = 15 * DAY_S, 5 * DAY_S
_ORDERS = ("day-first", "month-first")
_IN_KILO = {"w": 0.001, "kw": 1.0, "mw": 1000.0}
_EXPORT = re.compile(r"^b\d$|export|received|generat|feed.?in|einspeis|inject|^a-$|^-a$|2\.8\.")
_IMPORT = re.compile(r"^e\d$|^$|import|delivered|consum|usage|bezug|^a\+$|^\+a$|1\.8\.")
_NO_WATTS = re.compile(r"^[a-z]\d$|reactive|var")


@dataclass(slots=True)
class Stream:
    """One channel of one meter, in kW or kWh. A missing value is NaN."""

    stamps: "array[float]" = field(default_factory=lambda: array("d"))
    values: "array[float]" = field(default_factory=lambda: array("d"))


class Store:
    def __init__(self, keys: Meters, wanted: date | None) -> None:
        self.keys, self.wanted = keys, wanted
        self.streams: dict[tuple[str, str], Stream] = {}  # by meter and channel
        self.source = ""  # where in the file the readings are, in words
        self.units: dict[str, None] = {}  # those that were met
        self.cumulative = keys.cumulative
        self.in_utc = False
        self._slots: dict[str | int, int] = {}  # by the date as written, or its number
        self._days: list[Readings] = []

    @property
    def is_energy(self) -> bool:
        return any(unit.endswith("h") for unit in self.units)

    def stream(self, meter: str, channel: str = "") -> Stream:
        return self.streams.setdefault((folded(meter), folded(channel)), Stream())

    def factor(self, written: str) -> float:
        """To kW or kWh, or 0 for readings of something else."""
        given = (self.keys.unit or "").lower()
        unit = written.strip().lower() or given
        if not unit:
            raise ValueError('it names no unit. Give unit = "kW" or "kWh"')
        if unit.removesuffix("h") not in _IN_KILO or (given and given[-1] != unit[-1]):
            return 0.0
        if self.units and self.is_energy != unit.endswith("h"):
            raise ValueError('it has both power and energy. Choose with unit = "kW" or "kWh"')
        self.units[unit] = None
        return _IN_KILO[unit.removesuffix("h")]

    def midnight(self, day: str | int) -> float | None:
        """The stamp at which that date begins, or None if its readings are not needed."""
        if day not in self._slots:
            if len(self._days) >= _MOST_DAYS:
                raise ValueError(f"it covers over {_MOST_DAYS} days. Check the unit of its times")
            readings = read_date(day) if isinstance(day, str) else (day, day)
            # The first days are kept in case they are all that there is.
            kept = len(self._days) < 3 or any(map(self._is_near, readings))
            self._slots[day] = len(self._days) if kept else -1
            self._days.append(readings)
        return None if self._slots[day] < 0 else float(self._slots[day] * _SLOT_S + _BEFORE_S)

    def to_utc_s(self, offset_s: float | None) -> float:
        """What to add to a time with that offset. With a zone to go to, stamps are kept in UTC."""
        if not self.keys.zone:
            return 0.0
        if offset_s is None:
            raise ValueError("its times name no zone, so zone cannot move them. Give shift_h")
        return -offset_s

    def shift_s(self, numbers: Array) -> float:
        """From the stamps to local time, with the offset that the zone has on the day."""
        if not self.keys.zone:
            return 3600 * (self.keys.shift_h or 0)
        try:
            zone = ZoneInfo(self.keys.zone)
        except (KeyError, ValueError, OSError):
            raise ValueError("its zone is unknown. Give one such as Australia/Sydney") from None
        day = self.wanted or date.fromordinal(max(int(np.median(numbers)), _CALENDAR_FROM))
        return (datetime.combine(day, time(12), zone).utcoffset() or timedelta()).total_seconds()

    def day_numbers(self) -> Array:
        """Of each date, in the order that they were met."""
        orders = [k for k in (0, 1) if self.keys.dates in (None, _ORDERS[k])]
        tried = [np.array([day[k] for day in self._days], float) for k in orders]
        whole = sorted((days for days in tried if not np.isnan(days).any()), key=np.ptp)
        if not whole:
            raise ValueError(
                "its dates do not all have the day and month in one order. Check dates"
            )
        # One day serves for any, and so needs no order.
        if len(whole) == 2 and (whole[0] != whole[1]).any() and not self.is_one_day(whole[0]):
            text = [*self._slots][int(np.argmax(whole[0] != whole[1]))]
            raise ValueError(f'{text} is ambiguous. Give dates = "day-first" or "month-first"')
        return whole[0]

    def is_one_day(self, numbers: Array) -> bool:
        """With some hours on either side, unless the wanted day is among them."""
        if np.ptp(numbers) > 2 or -1 in self._slots.values():
            return False
        first_s, last_s = self.span_s(numbers)
        named = self.wanted and self.number_of(self.wanted, numbers) in numbers
        return last_s - first_s <= (DAY_S if named else 1.25 * DAY_S)

    def span_s(self, numbers: Array) -> tuple[float, float]:
        times = (self.times_s(s, numbers) for s in self.streams.values() if s.stamps)
        ends_s = [end_s for times_s in times for end_s in (times_s.min(), times_s.max())]
        return float(min(ends_s)), float(max(ends_s))

    @staticmethod
    def times_s(stream: Stream, numbers: Array) -> Array:
        """From the midnight of day number 0."""
        slots, seconds = np.divmod(np.frombuffer(stream.stamps), _SLOT_S)
        times_s: Array = numbers[slots.astype(int)] * DAY_S + seconds - _BEFORE_S
        return times_s

    @staticmethod
    def number_of(day: date, numbers: Array) -> int:
        return day_number(day, is_dated(numbers[0]))

    def sign(self, channel: str) -> int | None:
        """1 for import, -1 for export, 0 for what is left out, and None for what is unknown."""
        chosen = self.keys.channel
        if chosen is not None and channel != folded(chosen):
            return 0
        if _EXPORT.search(channel):
            return -1
        if _IMPORT.search(channel) or chosen is not None:
            return 1
        return 0 if _NO_WATTS.search(channel) else None

    def _is_near(self, number: int | None) -> bool:
        if self.wanted is None or number is None:
            return self.wanted is None
        reach = 2 if self.keys.shift_h or self.keys.zone else 1
        return abs(number - day_number(self.wanted, is_dated(number))) <= reach


def folded(name: str) -> str:
    """In lower case, whatever its spaces, and however its accents are composed."""
    return " ".join(normalize("NFC", name).lower().split())


def is_dated(number: float) -> bool:
    return bool(number >= _CALENDAR_FROM)
