"""The levels of load and sun at which settings are tried, from the scenario's own profiles."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from edge_controller.base.tables.scan import day_number
from edge_controller.base.tables.series import Series
from sim_plant import weather
from sim_plant.grid.feeder import Feeder
from sim_plant.grid.model import shapes_in
from sim_plant.scenario import Scenario

# What a law can be counted on for. With all its vars it loses watts, and pulls other phases down.
VAR_SHARE = 0.5
_SAMPLE_S = 10.0
_METER_SAMPLE_S = 150.0  # it meets the start and the middle of every five-minute interval
_CLOUD_EDGE_SAMPLES = 6  # a minute, in which a regulator has hardly begun to answer


@dataclass(frozen=True, slots=True)
class Load:
    """Multiples of the model's rated loads: one for all, and others for some loads by name."""

    name: str
    level: float
    own: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True, slots=True, kw_only=True)
class Levels:
    light: Load  # while the scenario runs
    peaks: list[Load]  # the rated load, and whatever the scenario has above it
    sun: float  # the most, as a profile's value
    cloud: float  # what the sharpest cloud edge leaves of it

    @property
    def evenings(self) -> list[Load]:
        """Compensation ties the voltage to the load, so the way up to the peak counts too."""
        on_the_way = self._between("heavy load", 0.8), self._between("medium load", 0.5)
        return [*self.peaks, *on_the_way, self.light]

    def _between(self, name: str, share: float) -> Load:
        """That share of the way from the light load to the rated one."""
        own = {load: level + share * (1 - level) for load, level in self.light.own.items()}
        return Load(name, self.light.level + share * (1 - self.light.level), own)


def levels_of(feeder: Feeder, variations: Iterable[Scenario]) -> Levels:
    """The peak is the highest in any variation. The rest is of the feeder's own scenario."""
    scenario, scale = feeder.scenario, feeder.load_scale
    time = scenario.time
    times_s = np.arange(time.start, time.end, _SAMPLE_S).tolist()

    def light(series: Series) -> float:
        sampled = [series.at(time_s) for time_s in times_s[:: len(times_s) // 100 + 1]]
        return scale * float(np.quantile(sampled, 0.25))

    days = {each.time.date: each for each in (*variations, scenario)}
    loads = {date: load_profiles(each, feeder) for date, each in days.items()}
    common, own = loads[time.date]
    # Every load with no meter at its own peak at once, which is more than the feeder will see.
    highest = scale * max(max(each.values_pu) for each, _ in loads.values())
    metered = _metered_peak(days.values(), feeder)
    own_highest = {
        n: scale * max(max(o[n].values_pu) for _, o in loads.values() if n in o) for n in own
    } | metered
    peaks = [Load("rated load", 1.0, dict.fromkeys(own, 1.0))]
    if scale > 1:  # a profile's 1 may lie on a day that was not read
        peaks.append(Load("scaled load", scale, {n: 1.0 if n in metered else scale for n in own}))
    peak = Load("the profiles' peak", max(highest, 1), {n: max(own_highest[n], 1) for n in own})
    if max([peak.level, *peak.own.values()]) > 1 and not _alike(peak, peaks[-1]):
        peaks.append(peak)

    suns = [weather.common_sun(scenario), *weather.own_suns(scenario, feeder).values()]
    distinct = {id(series): series for series in suns}.values()
    sun = np.array([[series.sun_at(time_s) for time_s in times_s] for series in distinct])
    spans = range(1, min(_CLOUD_EDGE_SAMPLES + 1, len(times_s)))
    edge = max((np.abs(sun[:, k:] - sun[:, :-k]).max() for k in spans), default=0.0)
    return Levels(
        light=Load("midday load", light(common), {name: light(own[name]) for name in own}),
        peaks=peaks,
        sun=float(sun.max()),
        cloud=float(max(sun.max() - edge, 0.0)),
    )


def _metered_peak(days: Iterable[Scenario], feeder: Feeder) -> dict[str, float]:
    """The levels when the meters' sum is highest. Meters show what customers draw at once."""
    most_kw = -np.inf
    levels: dict[str, float] = {}
    times_s = np.arange(0, 86400, _METER_SAMPLE_S)
    for meters in filter(None, (weather.metered(day, feeder) for day in days)):
        total_kw = np.zeros(len(times_s))
        for name, level in meters.levels.items():
            total_kw += meters.rated_kw[name] * level.at(times_s)
        if total_kw.max() > most_kw:
            most_kw, at_s = total_kw.max(), times_s[[total_kw.argmax()]]
            levels |= {name: float(level.at(at_s)[0]) for name, level in meters.levels.items()}
    return levels


def _alike(one: Load, other: Load) -> bool:
    return bool(np.allclose([one.level, *one.own.values()], [other.level, *other.own.values()]))


def load_profiles(scenario: Scenario, feeder: Feeder) -> tuple[Series, dict[str, Series]]:
    """The common profile, and each load's own profile or shape."""
    common, dss = weather.common_load(scenario), feeder.engine
    kind = scenario.load.shapes or (None if scenario.load.profile else shapes_in(dss))
    shaped = {} if kind in (None, "none") else dict(_shapes(scenario, dss, str(kind), common))
    return common, shaped | weather.own_loads(scenario, feeder)


def _shapes(
    scenario: Scenario, dss: Any, kind: str, common: Series
) -> Iterator[tuple[str, Series]]:
    """The model's own. A common profile multiplies them, and is taken at its peak."""
    date, factor = scenario.time.date, max(common.values_pu)
    day_s = 86400 * day_number(date, False) if date and kind == "yearly" else 0
    named = [
        (load.Name(), load.kW(), dss.Properties.Value(kind) or load.Daily()) for load in dss.Loads
    ]
    read: dict[tuple[str, float], Series] = {}
    for name, kw, shape in named:
        if not shape or kw <= 0:
            continue
        dss.LoadShape.Name(shape)
        per_value = factor / kw if dss.LoadShape.UseActual() else factor
        if (shape, per_value) not in read:
            values = per_value * np.array(dss.LoadShape.PMult())
            step_s = dss.LoadShape.SInterval()
            ends_s = step_s * np.arange(1, len(values) + 1)
            ends_s = ends_s if step_s else 3600 * np.array(dss.LoadShape.TimeArray())
            # A shape repeats, so it is laid out from the last time that it began.
            began_s = (day_s + scenario.time.start) // ends_s[-1] * ends_s[-1] - day_s
            read[shape, per_value] = Series((began_s + ends_s).tolist(), values.tolist())
        yield name, read[shape, per_value]
