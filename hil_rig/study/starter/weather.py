"""A first scenario's sun and load."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import date

from edge_controller.base.errors import InputError
from edge_controller.base.tables.profile import DayError, Profile
from edge_controller.base.tables.series import Series
from hil_rig.study.starter.draft import Starter
from sim_plant.meters.keys import Meters
from sim_plant.meters.read import peak_day, read_meters
from sim_plant.profiles.reader import read_profile

_MIDDAY_LOAD = 0.3
_YEAR_DAYS = 365.25
_AS_OPTIONS = "With init, each of a file's keys is an option: see hil-rig init --help."


@dataclass(frozen=True, slots=True, kw_only=True)
class Wanted:
    profiles: Mapping[str, Profile]  # under "pv" and "load"
    meters: Meters | None = None
    day: date | None = None
    variability: float | None = None


def choose_weather(starter: Starter, wanted: Wanted, shapes: str | None) -> Series | None:
    """It gives the sun, unless that is generated."""
    try:
        day, why, series, days = _read(wanted)
        if wanted.meters and not wanted.day and (metered := _metered(wanted.meters, day)) != day:
            day, why = metered, "a day that the meters have"
    except InputError as error:
        raise InputError(f"{error}\n{_AS_OPTIONS}") from None
    if day:
        starter.put("time.date", str(day), why)
    for kind, profile in wanted.profiles.items():
        if (own := days.get(kind, day)) != day:
            profile = profile.model_copy(update={"date": own})
            starter.findings.append(f"The scenario's day is {day}, but its {kind} is from {own}.")
        _put_file(starter, f"{kind}.profile", profile)
        starter.findings.append(series[kind].about)
    if wanted.meters:
        _put_file(starter, "load.meters", wanted.meters)
    if "pv" not in series:
        starter.put("pv.cloud_s", 60, "generated clouds; or give profile, a CSV file")
    if wanted.variability is not None:
        starter.put("pv.variability", wanted.variability, "clouds, added to coarse data")
    starter.put("pv.scale", 0.95, "assumed: the most available power, in per unit of kVA")
    if "load" in series or shapes:
        follows = "the profile" if "load" in series else f"the model's {shapes} shapes"
        starter.put("load.scale", 1.0, f"the loads follow {follows}")
    else:
        starter.put("load.scale", _MIDDAY_LOAD, "assumed: the light load of a sunny midday")
    return series.get("pv")


def _read(wanted: Wanted) -> tuple[date | None, str, dict[str, Series], dict[str, date]]:
    """The day and why; each profile; and the days taken from those that have several."""
    day, why, series, days = wanted.day, "", {}, {}
    for kind, profile in wanted.profiles.items():
        try:
            series[kind] = read_profile(profile, kind, wanted.day, must_choose=True)
        except DayError as error:
            if wanted.day or profile.date or not error.peaks:
                raise
            if not day:
                day = max(error.peaks, key=error.peaks.__getitem__)
                why = f"the day on which the {kind} profile peaks"
            try:
                series[kind], days[kind] = read_profile(profile, kind, day), day
            except DayError:
                days[kind] = _in_season(error.peaks, day)
                series[kind] = read_profile(profile, kind, days[kind])
    return day, why, series, days


def _metered(meters: Meters, sunniest: date | None) -> date | None:
    """That day if the meters have it, in some year, and else their own busiest."""
    if not (busiest := peak_day(meters)):
        return sunniest
    for years in (0, -1, 1) if sunniest else ():
        with suppress(InputError, ValueError):
            day = (sunniest or busiest).replace(year=busiest.year + years)
            read_meters(meters, day)
            return day
    return busiest


def _in_season(days: Mapping[date, float], wanted: date) -> date:
    def apart(day: date) -> tuple[int, int]:
        between = abs(day - wanted).days
        return round(abs(between - round(between / _YEAR_DAYS) * _YEAR_DAYS)), between

    return min(days, key=apart)


def _put_file(starter: Starter, key: str, table: Profile | Meters) -> None:
    keys = table.model_dump(exclude_defaults=True)
    for name, value in keys.items():
        written = str(value) if isinstance(value, date) else value
        starter.put(f"{key}.{name}" if len(keys) > 1 else key, written)
