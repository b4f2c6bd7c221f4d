"""What a study rests on, for JSON and for the page: the bases and the files."""

from typing import Any

from hil_rig.study.coarse import coarse_sun
from hil_rig.study.premises import doubts, premises
from sim_plant import weather
from sim_plant.plant import Plant


def as_document(plant: Plant) -> dict[str, Any]:
    meters = weather.metered(plant.scenario, plant.feeder)
    return {
        "premises": premises(plant),
        "doubts": doubts(plant),
        "coarse_data": coarse_sun(plant),
        "understood": plant.scenario.understood,
        "site_base_v": {site.name: round(site.terminal.base_v, 1) for site in plant.sites},
        "unmatched": meters
        and {"meters": meters.unmatched_meters, "loads": meters.unmatched_loads},
    }
