"""One day of a profile, in per unit. `docs/study/profiles.md` says what is accepted."""

import bisect
import logging
import statistics
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from datetime import date
from itertools import pairwise

from edge_controller.base.errors import InputError
from edge_controller.base.tables import days
from edge_controller.base.tables.energy import usual_step_s
from edge_controller.base.tables.keys import Profile
from edge_controller.base.tables.layout import Layout, find_layout
from edge_controller.base.tables.levels import MOST_PU, Levels, to_levels
from edge_controller.base.tables.names import called, possible
from edge_controller.base.tables.numbers import DecimalCommaError, Numbers, mark_groups_thousands
from edge_controller.base.tables.rows import Rows, open_rows
from edge_controller.base.tables.scan import RowError, Sample, Scan, day_number, scan, sensors_in
from edge_controller.base.tables.series import Series
from edge_controller.base.tables.stamps import DAY_S
from edge_controller.base.tables.zones import NOON_WITHIN_H, Shift, noon_h, to_local

__all__ = ["LIMIT_MB", "DayError", "Profile", "read_profile"]

LIMIT_MB = 8000  # a year of one-second rows with timestamps is about 1000
_LEAST_PU = -0.1  # sensors read a little below zero at night
_LONG_GAP_S = 900.0

log = logging.getLogger(__name__)
Opener = Callable[[Profile], AbstractContextManager[Rows]]


class DayError(InputError):
    """The file has several days, and none of them was asked for."""

    def __init__(self, text: str, peaks: dict[date, float]) -> None:
        super().__init__(text)
        self.peaks = peaks  # the highest value on each of its days


@dataclass(frozen=True, slots=True, kw_only=True)
class _Wanted:
    profile: Profile
    kind: str
    day: date | None
    start_s: float | None
    must_choose: bool


def _as_text(profile: Profile) -> AbstractContextManager[Rows]:
    return open_rows(profile.file, LIMIT_MB)


def read_profile(
    profile: Profile,
    kind: str,
    day: date | None = None,
    *,
    opener: Opener = _as_text,
    start_s: float | None = None,
    must_choose: bool = False,
) -> Series:
    """`kind` is "pv" or "load". A file of one day serves for any `day`.

    `start_s` is when the run starts. Of many days with no dates the first is taken, unless the
    caller `must_choose`.
    """
    wanted = _Wanted(
        profile=profile,
        kind=kind,
        day=profile.date or day,
        start_s=start_s,
        must_choose=must_choose,
    )
    try:
        try:
            return _read(wanted, opener, Numbers(profile.decimal))
        except DecimalCommaError:
            return _read(wanted, opener, Numbers(","))
    except RowError as error:
        raise InputError(f"{profile.file}, {error}.") from None
    except ValueError as error:
        raise InputError(f"{profile.file}: {error}.") from None


def _read(wanted: _Wanted, opener: Opener, numbers: Numbers) -> Series:
    profile = wanted.profile
    with opener(profile) as rows:
        layout = find_layout(rows.head, profile.column, wanted.kind)
        if not layout.times and not profile.step_s:
            raise ValueError("it has no column of times. Add one, or give step_s")
        sensor = None
        if layout.sensor is not None:
            with opener(profile) as again:
                sensor = _sensor(sensors_in(again, layout), layout, wanted)
        found = scan(rows, layout, numbers, profile.step_s, sensor, wanted.day)
    if cell := numbers.doubtful(sorted(found.cells), rows.delimiter):
        if not mark_groups_thousands(found.cells):
            raise ValueError(f'{cell} is ambiguous. Give decimal = "," or decimal = "."')
        if "." in cell:
            raise DecimalCommaError
    if sum(len(day.samples) for day in found.days.values()) < 2:
        raise ValueError("it needs at least two rows with a time and a value. Add them")
    line = days.lay_out(found, profile.dates or layout.dates, wanted.day)
    _refuse_bare_times(layout, found, line.samples)
    samples, clashes = days.without_repeats(line.samples)
    whole = max(found.days.values(), key=lambda day: len(day.samples))
    step_s = usual_step_s(
        sorted({s[0]: s for s in whole.samples}.values()) if found.thinned else samples
    )
    levels = to_levels(
        samples,
        profile=profile,
        kind=wanted.kind,
        name=f"{sensor or ''} {layout.value_name}",
        unit=found.unit,
        of_a_sensor=bool(sensor) and layout.value_name.lower() == "state",
        step_s=step_s,
        thinned=found.thinned,
        repeated={first[0] for first, _ in clashes},
    )
    shift = _shift(wanted, layout, found, line)
    by_s = shift.seconds + layout.times.late_s
    noon = _checked_noon(wanted, line, levels, by_s, shift)
    # A file with no dates has no day before or after to move into.
    number, chosen = _day(wanted, line, levels, by_s if line.dated else 0.0)
    midnight_s = (number - line.origin) * DAY_S
    went_back = days.refuse_clashes(clashes, midnight_s - by_s * line.dated, line.dated)
    near = _near(levels, midnight_s - by_s, whole_file=not chosen)
    source = " of ".join(repr(name[:80]) for name in (layout.value_name, sensor) if name)
    said = [
        f"{levels.what}{' from ' * bool(source)}{source}, every {_length(step_s)}",
        *levels.said,
        _counted(found.missing, "row") + " with no value" if found.missing else "",
        shift.said,
        noon,
        "the hour that the clocks repeat is taken once" * went_back,
        chosen,
    ]
    title = f"{profile.file.name} ({rows.form})" if rows.form else profile.file.name
    series = Series(
        [round(time_s - midnight_s + by_s, 6) for time_s, _, _ in near],
        [max(value / levels.base, 0.0) for _, value, _ in near],
        about=f"{title}: {'; '.join(filter(None, said))}.",
    )
    _warn_of_gaps(profile, series, near)
    return series


def _sensor(sensors: dict[str, str], layout: Layout, wanted: _Wanted) -> str | None:
    """Of a file whose rows belong to several, the one that is meant."""
    column = None if layout.named else wanted.profile.column
    names = list(sensors)
    among = [names[k] for k in called(names, column)] if column else names
    among = [column] if column in sensors else among
    if len(among) > 1:
        found = [among[k] for k in possible([sensors[name] for name in among], wanted.kind)]
    else:
        found = among
    if len(found) == 1 or not sensors:
        return next(iter(found), None)
    listed = ", ".join(repr(name[:80]) for name in (found or names)[:12])
    trouble = f"no column or sensor is called {column!r}. It has" if not among else "it has rows of"
    raise ValueError(f"{trouble} {listed}. Give column, with the name of one")


def _refuse_bare_times(layout: Layout, found: Scan, samples: list[Sample]) -> None:
    bare = layout.times.count is not None and not layout.times.unit_s and len(found.days) == 1
    if bare and samples[-1][0] - samples[0][0] <= 1440 and samples[0][0] < 1440:
        raise ValueError(
            "its times could be seconds, minutes or hours. Head them time_s, time_min or time_h"
        )


def _shift(wanted: _Wanted, layout: Layout, found: Scan, line: days.Timeline) -> Shift:
    """Stamps that name their offset are in UTC by now, so it is added again."""
    profile, written_s = wanted.profile, days.offset_s(found, wanted.day)
    if profile.shift_h is not None:
        said = f"{profile.shift_h:+g} h added to its times" if profile.shift_h else ""
        return Shift(written_s + 3600 * profile.shift_h, said)
    middle = line.origin + int(line.samples[len(line.samples) // 2][0] // DAY_S)
    day = date.fromordinal(middle) if line.dated else date.max
    day = day if days.is_one_day(line.samples, False) else wanted.day or day
    shift = to_local(layout, {each.offset_s for each in found.days.values()}, day, profile.zone)
    return shift if shift.said else Shift(written_s, "")


def _checked_noon(
    wanted: _Wanted, line: days.Timeline, levels: Levels, by_s: float, shift: Shift
) -> str:
    """A noon that is hours off is refused, unless the user has plainly allowed for it."""
    middle_h = noon_h(levels.samples) if wanted.kind == "pv" else None
    if middle_h is None or abs((middle_h := (middle_h + by_s / 3600) % 24) - 12) <= NOON_WITHIN_H:
        return ""
    said = f"the middle of its sunshine is at {int(middle_h):02}:{int(middle_h % 1 * 60):02}"
    start_h = 12 if wanted.start_s is None else wanted.start_s / 3600
    runs_then = abs(start_h - 12) > 4 and abs((start_h - middle_h + 12) % 24 - 12) <= NOON_WITHIN_H
    if wanted.profile.shift_h is not None or wanted.profile.zone or runs_then or not line.dated:
        return said
    hours = round(
        12 - middle_h + (0 if shift.still_utc or not shift.said else shift.seconds / 3600)
    )
    cause = "Its times are in UTC" if shift.still_utc else "Its times may be in UTC"
    raise ValueError(
        f"{said}. {cause}. Give the hours to add for local time, about shift_h = {hours}"
        + ', or the zone, such as zone = "Australia/Sydney"' * shift.still_utc
        + ". With shift_h = 0 they stay as they are"
    )


def _day(wanted: _Wanted, line: days.Timeline, levels: Levels, by_s: float) -> tuple[int, str]:
    """Its number, and a word on it if it is one of several."""
    samples = line.samples
    asked = day_number(wanted.day, line.dated) if wanted.day else None
    first, last = (line.origin + int((samples[k][0] + by_s) // DAY_S) for k in (0, -1))
    if days.is_one_day(samples, line.dated and asked is not None and first <= asked <= last):
        return line.origin + int(((samples[0][0] + samples[-1][0]) / 2 + by_s) // DAY_S), ""
    peaks: dict[int, float] = {}
    for time_s, value, _ in levels.samples:
        number = line.origin + int((time_s + by_s) // DAY_S)
        peaks[number] = max(value, peaks.get(number, value))
    if asked is None and not line.dated and not wanted.must_choose:
        return max(first, 0), f"the first of its {len(peaks)} days, since time.date is not given"
    if asked is not None and asked in peaks:
        year = " of a typical year" * line.typical
        return asked, f"the day is {wanted.day:{'%d %B' if year else '%Y-%m-%d'}}{year}"
    new_year = 0 if line.dated else date((wanted.day or date(2025, 1, 1)).year, 1, 1).toordinal()
    # A day that the file only touches would leave a study in the dark.
    noons_s = {n: (n - line.origin + 0.5) * DAY_S - by_s for n in peaks}
    whole = {n: p for n, p in peaks.items() if samples[0][0] <= noons_s[n] <= samples[-1][0]}
    dates = {
        date.fromordinal(new_year + number): peak
        for number, peak in (whole or peaks).items()
        if line.dated or 0 <= number < 365
    }
    span = f"days {first + 1} to {last + 1} of the year"
    span = f"{date.fromordinal(first)} to {date.fromordinal(last)}" if line.dated else span
    if wanted.day:
        key = "its date" if wanted.profile.date else "time.date, or give this profile its own date"
        trouble = f"it covers {span}, and has no row on {wanted.day}. Change {key}"
    else:
        best = max(dates, key=dates.__getitem__, default=None)
        trouble = f"it covers {span}. Choose a day under [time], such as date = {best}"
    raise DayError(f"{wanted.profile.file}: {trouble}.", dates)


def _near(levels: Levels, midnight_s: float, whole_file: bool) -> list[Sample]:
    """That day's samples, and those of the days on either side. Each must be a level."""
    samples = levels.samples
    if not whole_file:
        start, end = (bisect.bisect(samples, (midnight_s + k * DAY_S,)) for k in (-1, 2))
        samples = samples[start:end]
    for _, value, row in samples:
        if value < _LEAST_PU * levels.base:
            raise RowError(
                row,
                f"{value:g} is negative. Give solar and load as positive numbers, and neither "
                "net of the other: column may name a better one",
            )
        if value > MOST_PU * levels.base:
            raise RowError(
                row,
                f"{value:g} is over twice {levels.base:g}, which counts as 1. "
                "Correct it, or give unit or peak",
            )
    return samples


def _length(step_s: float) -> str:
    return f"{round(step_s / 60, 1):g} min" if step_s >= 60 else f"{step_s:.3g} s"


def _counted(count: int, thing: str) -> str:
    return f"{count} {thing}{'s' * (count != 1)}"


def _warn_of_gaps(profile: Profile, series: Series, samples: list[Sample]) -> None:
    steps_s = [later - earlier for earlier, later in pairwise(series.times_s)]
    longest_s = max(_LONG_GAP_S, 5 * statistics.median(steps_s or [0]))
    for k, step_s in enumerate(steps_s):
        today = series.times_s[k + 1] > 0 and series.times_s[k] < DAY_S
        lit = max(series.values_pu[k : k + 2]) > 0.05
        if step_s > longest_s and today and lit and samples[k][1] != samples[k + 1][1]:
            log.warning(
                "%s, row %d: a gap of %.0f minutes follows it. A straight line stands in.",
                *(profile.file, samples[k][2], step_s / 60),
            )
            return
