"""Each meter's kW on one day. `docs/study/meters.md` says what is accepted."""

from collections import defaultdict
from dataclasses import dataclass
from datetime import date

import numpy as np

from edge_controller.base.errors import InputError
from edge_controller.base.tables.numbers import DecimalCommaError, Numbers
from edge_controller.base.tables.stamps import DAY_S
from edge_controller.base.text import printable, some
from sim_plant.ieee1547 import Array
from sim_plant.meters import power
from sim_plant.meters.keys import Meters
from sim_plant.meters.long_file import read_long_file
from sim_plant.meters.nem12 import is_nem12, read_nem12
from sim_plant.meters.power import Curve
from sim_plant.meters.store import Store, is_dated
from sim_plant.profiles.tables import open_table

LIMIT_MB = 8000
_LONG_GAP_S = 900.0
_PEAK_STEP_S = 900.0
_SPELLED = {"w": "W", "kw": "kW", "mw": "MW", "wh": "Wh", "kwh": "kWh", "mwh": "MWh"}
_TWICE = "A night hour comes twice, as when the clocks go back, and its mean is taken"
_WILD = "A wild value is left out"
_GAP = "A straight line, or the nearest value, fills a gap"
_EXPORT = "Export counts as negative load, on top of the solar in [pv]"


@dataclass(frozen=True, slots=True, kw_only=True)
class MeterDay:
    kw: dict[str, Curve]  # by meter, from that day's midnight
    silent: list[str]  # the meters with no reading on it
    about: str  # one line on how the file was understood


def read_meters(keys: Meters, day: date | None) -> MeterDay:
    """A file of one day serves for any `day`."""
    try:
        return _File(keys, keys.date or day).day()
    except ValueError as error:
        raise _refusal(keys, error) from None


def peak_day(keys: Meters) -> date | None:
    """On which the meters' sum is highest. None if the file has one day, or no dates."""
    try:
        return _File(keys, None).peak_day()
    except ValueError as error:
        raise _refusal(keys, error) from None


def _refusal(keys: Meters, error: ValueError) -> InputError:
    return InputError(f"{keys.file}{',' if str(error).startswith('row ') else ':'} {error}.")


def _stored(keys: Meters, day: date | None, numbers: Numbers) -> Store:
    store = Store(keys, day)
    try:
        with open_table(keys.file, LIMIT_MB, keys.sheet) as rows:
            (read_nem12 if is_nem12(rows.head) else read_long_file)(rows, store, numbers)
    except DecimalCommaError:
        return _stored(keys, day, Numbers(","))
    if not store.units or not any(stream.stamps for stream in store.streams.values()):
        raise ValueError(f"it has no readings in {keys.unit or 'kW or kWh'}. Check unit and column")
    return store


class _File:
    def __init__(self, keys: Meters, wanted: date | None) -> None:
        self._keys, self._wanted = keys, wanted
        store = self._store = _stored(keys, wanted, Numbers(keys.decimal))
        self._numbers = store.day_numbers()
        self._shift_s = store.shift_s(self._numbers)
        self._signs = self._channel_signs()
        self._origin = self._day_number()
        self._remarks: dict[str, dict[str, None]] = defaultdict(dict)  # and the meters of each
        self._step_s: list[float] = []

    def peak_day(self) -> date | None:
        if self._origin is not None:
            return None
        first = int(self._numbers.min()) - 1
        days = int(np.ptp(self._numbers)) + 3
        grid_s = np.arange(0, days * DAY_S, _PEAK_STEP_S)
        total_kw = np.zeros(len(grid_s))
        for curve in self._kw(first).values():
            span = slice(*np.searchsorted(grid_s, curve.times_s[[0, -1]] + (0, 1)))
            total_kw[span] += curve.at(grid_s[span])
        # A day that only the last midnight reaches is no day to run.
        whole = [np.count_nonzero(day) for day in total_kw.reshape(days, -1)]
        peaks_kw = total_kw.reshape(days, -1).max(axis=1)
        best = max(range(days), key=lambda k: (2 * whole[k] > max(whole), peaks_kw[k]))
        return date.fromordinal(first + best)

    def day(self) -> MeterDay:
        if self._origin is None:
            raise ValueError(
                f"it covers {self._span}. Choose a day under [time], "
                f"such as date = {self.peak_day()}"
            )
        meters = dict.fromkeys(meter for meter, _ in self._store.streams)
        found = {}
        for meter, curve in self._kw(self._origin).items():
            first, last = np.searchsorted(curve.times_s, (0, DAY_S)).tolist()
            if first < last:
                found[meter] = curve.only(slice(max(first - 1, 0), last + 1))
        if not found:
            raise ValueError(
                f"it covers {self._span}, and has no reading on {self._wanted or 'that day'}. "
                "Change time.date, or check shift_h"
            )
        silent = [meter for meter in meters if meter not in found]
        return MeterDay(kw=found, silent=silent, about=self._about(found))

    @property
    def _span(self) -> str:
        first, last = int(self._numbers.min()), int(self._numbers.max())
        if is_dated(first):
            return f"{date.fromordinal(first)} to {date.fromordinal(last)}"
        return f"days {first + 1} to {last + 1} of the year"

    def _day_number(self) -> int | None:
        """None while a day is still to be chosen."""
        store, numbers = self._store, self._numbers
        if store.is_one_day(numbers):
            return int((sum(store.span_s(numbers)) / 2 + self._shift_s) // DAY_S)
        if self._wanted:
            return store.number_of(self._wanted, numbers)
        return None if is_dated(numbers[0]) else max(int(numbers.min()), 0)

    def _channel_signs(self) -> dict[str, int]:
        store = self._store
        signs = {channel: store.sign(channel) for _, channel in store.streams}
        if len({meter for meter, _ in store.streams}) == len(store.streams):  # one each
            signs = {channel: 1 if sign is None else sign for channel, sign in signs.items()}
        if None in signs.values() or 1 not in signs.values():
            listed = printable(some([repr(channel[:40]) for channel in signs]))
            raise ValueError(f"its channels are {listed}. Name the one of the load with channel")
        left_out = (0,) if self._keys.export else (0, -1)
        return {channel: sign for channel, sign in signs.items() if sign and sign not in left_out}

    def _kw(self, origin: int) -> dict[str, Curve]:
        """From the midnight of that day number."""
        store, readings = self._store, {}
        for (meter, channel), stream in store.streams.items():
            if channel in self._signs and stream.stamps:
                times_s = store.times_s(stream, self._numbers - origin)
                readings[meter, channel] = self._ordered(
                    meter, times_s, np.frombuffer(stream.values)
                )
        if store.cumulative is None:
            store.cumulative = store.is_energy and power.are_counters(readings.values())
        if store.cumulative is None:
            raise ValueError(
                "its values could be a counter's readings, or the energy in each interval. "
                "Give cumulative = true or false"
            )
        if store.cumulative and not store.is_energy:
            raise ValueError("its values are powers, which do not add up. Remove cumulative")
        channels = defaultdict(list)
        for (meter, channel), curve in readings.items():
            if len((curve := self._power(meter, curve)).times_s):
                times_s = curve.times_s + self._shift_s
                channels[meter].append(Curve(times_s, self._signs[channel] * curve.values))
        return {meter: power.added(curves) for meter, curves in channels.items()}

    def _ordered(self, meter: str, times_s: Array, values: Array) -> Curve:
        if self._origin is not None:  # the file's first days were kept only in case
            near = np.abs(times_s + self._shift_s - DAY_S / 2) <= 1.5 * DAY_S
            times_s, values = times_s[near], values[near]
        curve, repeated_s = power.in_order(times_s, values)
        today_s = repeated_s[(repeated_s + self._shift_s) // DAY_S == 0]
        if len(today_s) and not power.is_a_change_of_clocks(today_s):
            raise ValueError(
                f"meter {meter[:40]!r} has two values at {_clock(today_s[-1] % DAY_S)}. Keep one, "
                "or tell them apart with a column headed channel"
            )
        if len(today_s):
            self._remarks[_TWICE][meter] = None
        return curve

    def _power(self, meter: str, curve: Curve) -> Curve:
        store, known = self._store, ~np.isnan(curve.values)
        if len(curve.times_s) > 1:
            steps_s = power.steps_s(curve.times_s)
            self._step_s.append(float(steps_s[len(steps_s) // 2]))
        elif store.is_energy and not self._keys.step_s:
            return curve.only(slice(0))  # a lone reading does not show how long it took
        if store.cumulative:
            found = power.counted_kw(curve.only(known))
        elif store.is_energy:
            found = Curve(curve.times_s, 3600 * curve.values / (self._keys.step_s or steps_s))
            found = found.only(known)
        else:
            found = curve.only(known)
        tame = power.without_spikes(found)
        if len(tame.values) < len(found.values):
            self._remarks[_WILD][meter] = None
        return Curve(tame.times_s, tame.values.clip(0)) if self._keys.export is False else tame

    def _about(self, found: dict[str, Curve]) -> str:
        keys, store, step_s = self._keys, self._store, float(np.median(self._step_s or [0]))
        first_s = max(min(curve.times_s[0] for curve in found.values()), 0)
        last_s = min(max(curve.times_s[-1] for curve in found.values()), DAY_S)
        for meter, curve in found.items():
            gaps_s = np.diff(np.concatenate(([first_s], curve.times_s.clip(0, DAY_S), [last_s])))
            if gaps_s.max() > max(_LONG_GAP_S, 1.5 * np.median(gaps_s), 1.5 * step_s):
                self._remarks[_GAP][meter] = None
            if curve.values.min() < 0:
                self._remarks[_EXPORT][meter] = None
        units = " and ".join(_SPELLED[unit] for unit in store.units)
        kind = "counters of " * bool(store.cumulative) + units
        every = f"{step_s / 60:g} min" if step_s >= 60 else f"{step_s:g} s"
        dated = self._origin is not None and is_dated(self._origin)
        on = f" on {date.fromordinal(self._origin or 1)}" if dated else ""
        sentences = [
            f"{keys.file.name}: {len(found):,} meter{'s' * (len(found) > 1)} from {store.source}, "
            f"as {kind} every {every}, {_clock(first_s)} to {_clock(last_s)}{on}"
        ]
        if channels := [*dict.fromkeys(channel for _, channel in store.streams if channel)]:
            taken = [channel for channel in channels if channel in self._signs]
            others = [channel for channel in channels if channel not in self._signs]
            sentences.append(
                f"Channels: {some(taken)}" + f", and not {some(others)}" * bool(others)
            )
        if keys.zone:
            sentences.append(f"Its times are turned into {keys.zone}")
        elif keys.shift_h is not None:
            sentences.append(f"Its times are moved by {keys.shift_h:+g} h")
        elif store.in_utc:
            sentences.append("Its times are UTC: if local time differs, give zone or shift_h")
        sentences += [f"{said}, at {some([*meters])}" for said, meters in self._remarks.items()]
        return printable(". ".join(sentences) + ".")


def _clock(time_s: float) -> str:
    return f"{int(time_s) // 3600:02}:{int(time_s) // 60 % 60:02}"
