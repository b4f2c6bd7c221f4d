"""The sun at each site and the level of each load, against the time of day."""

import math
from array import array
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from edge_controller.base.errors import InputError
from edge_controller.base.tables.profile import Profile
from edge_controller.base.tables.series import Series
from sim_plant.clouds import generate_clouds
from sim_plant.grid.feeder import Feeder
from sim_plant.grid.placement import matching
from sim_plant.grid.topology import bus_of
from sim_plant.meters.matching import Metered, RatedLoad
from sim_plant.scenario import Scenario
from sim_plant.variability import Sky, with_clouds

_BRIGHTEST_PU = 1.1


def common_sun(scenario: Scenario) -> Series:
    pv, time = scenario.pv, scenario.time
    if pv.cloud_s is not None:
        return generate_clouds(time.start, time.end + pv.crossing_s, pv.cloud_s, time.seed)
    assert pv.profile is not None  # the scenario has one of the two
    return _clouded(scenario, scenario.series(pv.profile, "pv"))


def common_load(scenario: Scenario) -> Series:
    profile = scenario.load.profile
    return scenario.series(profile, "load") if profile else Series([0.0], [1.0])


def own_suns(scenario: Scenario, feeder: Feeder) -> dict[int, Series]:
    """They lie under one sky, so added clouds cross them as they do the other sites."""
    records = own_records(scenario, feeder)
    if not (records and scenario.pv.variability):
        return records
    leads = [round(lead_s) for lead_s in leads_s(scenario, feeder)]
    kinds = {(id(record), leads[k]): record for k, record in records.items()}
    clouded = {key: _clouded(scenario, record, key[1]) for key, record in kinds.items()}
    return {k: clouded[id(record), leads[k]] for k, record in records.items()}


def own_records(scenario: Scenario, feeder: Feeder) -> dict[int, Series]:
    """The sites' own suns, as their files have them."""
    names = [[site.name, site.terminal.bus] for site in feeder.sites]
    found = _dealt(scenario, scenario.pv.profiles, names, "pv")
    for k, site in enumerate(feeder.sites):
        if site.profile:
            found[k] = scenario.series(Profile.model_construct(file=site.profile), "pv")
    return found


def own_loads(scenario: Scenario, feeder: Feeder) -> dict[str, Series]:
    customers = feeder.customers
    names = [[*customer.loads, customer.terminals[0].bus] for customer in customers]
    found = _dealt(scenario, scenario.load.profiles, names, "load")
    own = {load: series for k, series in found.items() for load in customers[k].loads}
    if meters := metered(scenario, feeder):
        # The feeder multiplies each level by its scale, and a meter's kW are to stand as they are.
        for load, level in meters.levels.items():
            values_pu = array("d", (level.values / feeder.load_scale).tobytes())
            own[load] = Series(array("d", level.times_s.tobytes()), values_pu)
    return own


def metered(scenario: Scenario, feeder: Feeder) -> Metered | None:
    dss = feeder.engine
    return scenario.metered(
        lambda: [
            RatedLoad(load.Name(), bus_of(dss.CktElement.BusNames()[0]), load.kW())
            for load in dss.Loads
        ]
    )


def leads_s(scenario: Scenario, feeder: Feeder) -> list[float]:
    """How long before the last site each one meets a cloud."""
    if not scenario.pv.crossing_s:
        return [0.0] * len(feeder.sites)
    places, wind = feeder.map[0], math.radians(scenario.pv.crossing_from_deg)
    points = np.array([places[site.terminal.bus] for site in feeder.sites])
    upwind = (points @ (math.sin(wind), math.cos(wind))).round(9)
    shares = (upwind - upwind.min()) / (np.ptp(upwind) or 1)
    return [float(share) * scenario.pv.crossing_s for share in shares]


def _clouded(scenario: Scenario, record: Series, lead_s: float = 0.0) -> Series:
    pv, time = scenario.pv, scenario.time
    if not pv.variability:
        return record
    # Above the inverter's rating, the energy that the clouds take would not be given back.
    top_pu = max(1 / max(pv.scale, 1 / _BRIGHTEST_PU), 1.0)
    sky = Sky(depth=pv.variability, seed=time.seed, top_pu=top_pu, lead_s=lead_s)
    return with_clouds(record, sky, time.start, time.end + pv.crossing_s)


def _dealt(
    scenario: Scenario, profiles: Mapping[str, Profile], names: list[list[str]], kind: str
) -> dict[int, Series]:
    """Several files are dealt out in turn. A later pattern wins."""
    found, key = {}, f"{scenario.path}: {kind}.profiles"
    for pattern, profile in profiles.items():
        files = _files(profile.file)
        if not files:
            raise InputError(f"{key}: there is no file {profile.file}. Correct the path.")
        takers = matching([pattern], names, key, "site or bus" if kind == "pv" else "load or bus")
        for turn, k in enumerate(sorted(takers)):
            own = profile.model_copy(update={"file": files[turn % len(files)]})
            found[k] = scenario.series(own, kind)
    return found


def _files(pattern: Path) -> list[Path]:
    return [pattern] if pattern.is_file() else sorted(pattern.parent.glob(pattern.name or "."))
