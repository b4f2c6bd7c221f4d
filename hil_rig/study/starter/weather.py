"""A first scenario's sun and load."""

from dataclasses import dataclass
from datetime import date
from pathlib import Path

from edge_controller.base.errors import InputError
from edge_controller.base.tables.profile import Profile, SeveralDaysError, read_profile
from edge_controller.base.tables.series import Series
from hil_rig.study.starter.draft import Starter

_MIDDAY_LOAD = 0.3


@dataclass(frozen=True, slots=True, kw_only=True)
class Wanted:
    pv: Path | None
    load: Path | None


def choose_weather(starter: Starter, wanted: Wanted, shapes: str | None) -> Series | None:
    pv, load = wanted.pv, wanted.load
    day: date | None = None
    series = {}
    for kind, file in (("pv", pv), ("load", load)):
        if file is None:
            continue
        starter.put(f"{kind}.profile", file)
        profile = Profile.model_construct(file=file)
        try:
            series[kind] = read_profile(profile, kind, day)
        except SeveralDaysError as error:
            day = error.peak_day
            starter.put("time.date", str(day), f"the day on which the {kind} profile peaks")
            series[kind] = read_profile(profile, kind, day)
        except InputError as error:
            raise InputError(
                f"{error}\nKeys for a profile go into the scenario. Leave out --{kind}, and add "
                f"{kind}.profile there as docs/study/profiles.md shows."
            ) from None
    if not pv:
        starter.put("pv.cloud_s", 60, "generated clouds; or give profile, a CSV file")
    starter.put("pv.scale", 0.95, "assumed: the most available power, in per unit of kVA")
    if load or shapes:
        follows = "the profile" if load else f"the model's {shapes} shapes"
        starter.put("load.scale", 1.0, f"the loads follow {follows}")
    else:
        starter.put("load.scale", _MIDDAY_LOAD, "assumed: the light load of a sunny midday")
    return series.get("pv")
